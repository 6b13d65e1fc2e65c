"""The solvers, which minimise one criterion from one start."""

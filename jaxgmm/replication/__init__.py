"""One batch runner, and the resampling, simulation and checkpoints around it."""

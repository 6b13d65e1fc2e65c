"""Parts for structural models: distances, simulation, fixed points and estimation in stages."""

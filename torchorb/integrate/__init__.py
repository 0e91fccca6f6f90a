"""Time integration of ensembles of trajectories."""

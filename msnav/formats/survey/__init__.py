"""A surveyor's files: point clouds, trajectories, control tables and coordinate systems."""

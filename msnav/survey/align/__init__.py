"""Pulling a run onto a reference, or several runs onto each other, by correcting their trajectories."""

"""Rotations, poses, WGS84, time scales and trajectories. Imports nothing else of msnav."""

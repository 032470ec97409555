"""Mountings, lever arms, clock offsets and the wheels' scale, from ordinary motion."""

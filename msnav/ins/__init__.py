"""Strapdown mechanization, alignment and the inertial error model."""

"""The LiDAR front end: from a raw scan to a velocity with protection levels."""

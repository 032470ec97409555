"""KITTI raw data."""

"""Readers and writers: KITTI, bags, ROS messages, CSV, GNSS logs and results."""

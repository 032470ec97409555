"""ROS messages to measurements and back, with no ROS installed."""

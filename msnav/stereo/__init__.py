"""Stereo odometry, and the bridge for any SLAM system's poses."""

"""Text files: tables, IMU and GNSS logs, and poses."""

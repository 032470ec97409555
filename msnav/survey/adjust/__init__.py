"""One least-squares problem over GNSS, IMU and planes seen by a scanner, on a continuous trajectory."""

# Hesai Pandar, XT, QT and AT sensors with HesaiLidar_ROS_2.0.
input:
  topics:
    points: lidar_points
  point_time_field: timestamp  # absolute seconds
  point_time_unit: s
  # With a sensor that is not on PTP or GPS time, say which point the stamp belongs to:
  # point_time_origin: first_point

# Needed unless /tf_static joins the IMU's frame and the LiDAR's. Check which way the cloud's x points.
# lidar:
#   body_from_lidar: {translation_m: [0.0, 0.0, 0.0], rpy_deg: [0.0, 0.0, 0.0]}

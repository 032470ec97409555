# Velodyne VLP-16, VLP-32C, HDL-32E, HDL-64E and VLS-128 with the velodyne_pointcloud driver.
input:
  topics:
    points: velodyne_points
  # Seconds from the stamp; negative where the driver stamps the last packet.
  # Old drivers have no such field: set it to azimuth for those.
  point_time_field: time
  point_time_unit: s

# Needed unless /tf_static joins the IMU's frame and the LiDAR's:
# lidar:
#   body_from_lidar: {translation_m: [0.0, 0.0, 0.0], rpy_deg: [0.0, 0.0, 0.0]}

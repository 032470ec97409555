# Livox Mid-360 with livox_ros_driver2, and the IMU inside it.
# The driver may publish PointCloud2 or its own CustomMsg.
input:
  topics:
    points: livox/lidar
    imu: livox/imu
  imu_accel_unit: g
  point_time_unit: ns
lidar:
  # The driver gives both one frame id, but in a Mid-360 they are 5 cm apart. Other models differ.
  body_from_lidar: {translation_m: [-0.011, -0.02329, 0.04412], rpy_deg: [0.0, 0.0, 0.0]}

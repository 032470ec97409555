# A starting point for live sensors. Copy it, and uncomment what differs on your vehicle:
#   ros2 launch msnav fusion.launch.py config:=my.yaml sensors:=imu,lidar,gnss
# If you have a bag from the vehicle, `msnav inspect BAG` finds most of this for you.
input:
  topics:  # a name with no leading slash follows the namespace
    imu: imu
    points: points
    gnss_fix: gnss/fix
    wheel_odometry: wheel/odometry
    # stereo_pose: /orb_slam3/pose  # an outside SLAM, in place of stereo_odometry
    # lidar_pose: /kiss/odometry    # an outside LiDAR odometry, in place of lidar_node
  # imu_axes: frd  # a NED device
  # imu_accel_unit: g

# Extrinsics come from /tf_static. Where that lacks them, give them against the IMU:
# lidar:
#   body_from_lidar: {translation_m: [0.8, 0.0, 0.9], rpy_deg: [0.0, 0.0, 0.0]}
# gnss:
#   lever_arm_m: [0.0, 0.0, 1.0]

frames:
  publish_map_to_odom: true
  publish_odom_to_base: true  # false if a wheel controller or another filter publishes it

fusion:
  max_lag_s: 1.0  # above the delay of the slowest sensor; ins/odometry is never delayed by it

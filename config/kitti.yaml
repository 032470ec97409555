# The KITTI car, with an OxTS RT3003. Applied to every KITTI drive; --config overrides single keys.
imu:
  gyro_noise_deg_rt_h: 0.5

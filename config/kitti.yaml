# The KITTI car, with an OxTS RT3003. Applied to every KITTI drive; --config overrides single keys.
input:
  time_offset_s:
    imu: -0.058  # the RT3003's rates and forces come this much later than the LiDAR and the cameras
imu:
  # The unit has already taken out the biases that its own filter found.
  gyro_noise_deg_rt_h: 0.2
  gyro_bias_deg_h: 8.0
  gyro_bias_stability_deg_h: 4.0
  gyro_scale_ppm: 1000.0
  accel_noise_ug_rt_hz: 200.0
  accel_bias_ug: 1000.0
  accel_bias_stability_ug: 500.0
  accel_scale_ppm: 1000.0
  clock_sigma_s: 0.01
vehicle:
  body_from_vehicle: {translation_m: [0.0, 0.0, 0.0], rpy_deg: [0.0, 0.0, 0.0]}
fusion:
  start_sigma: {position_m: 0.3, velocity_m_s: 0.5, tilt_deg: 0.1, heading_deg: 0.5}

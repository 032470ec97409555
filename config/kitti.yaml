# The KITTI car, with an OxTS RT3003. Applied to every KITTI drive; --config overrides single keys.
# The figures were set on the five long drives in docs/kitti.md, the same for all of them.
input:
  time_offset_s:
    imu: -0.058  # the RT3003's rates and forces come this much later than the LiDAR and the cameras
imu:
  # The unit has already taken out the biases and scale errors that its own filter found. Those corrections
  # keep changing, so the gyro's noise is above the data sheet's.
  gyro_noise_deg_rt_h: 0.5
  gyro_bias_deg_h: 1.5
  gyro_bias_stability_deg_h: 1.0
  gyro_scale_ppm: 800.0
  accel_noise_ug_rt_hz: 200.0
  accel_bias_ug: 250.0
  accel_bias_stability_ug: 500.0
  accel_scale_ppm: 1000.0
  gyro_cross_axis_deg: 0.0
  accel_cross_axis_deg: 0.0
  clock_sigma_s: 0.015
vehicle:
  wheeled: true
  # The direction in which the car travels, as the IMU sees it. The pitch changes with the load.
  body_from_vehicle: {translation_m: [0.0, 0.0, 0.0], rpy_deg: [0.0, -0.65, 0.105]}
  mounting_sigma_deg: [0.2, 0.015]
gnss:
  correlated_share: 0.95  # where the OXTS stands in for GNSS, its position is already filtered
fusion:
  # The first OXTS record's velocity is late too, and after a loss of GNSS it can be far off.
  start_sigma: {position_m: 0.3, velocity_m_s: 1.0, tilt_deg: 0.1, heading_deg: 0.6}
  lidar: {mounting_sigma_deg: 0.2, scale_ppm: 1000.0, drift_deg_km: 2.0}
  # The rig is well calibrated. With more freedom, a SLAM system's passing error is taken for a lasting one.
  stereo: {mounting_sigma_deg: 0.6, scale_ppm: 2000.0}

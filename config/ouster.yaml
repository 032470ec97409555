# Ouster OS0, OS1 and OS2 with ouster_ros, and the IMU inside them.
# The driver publishes both frames on /tf_static. Choose one timestamp_mode for IMU and clouds; to use
# GNSS as well, that has to be ROS time or PTP, not the sensor's own oscillator.
input:
  topics:
    points: ouster/points
    imu: ouster/imu  # remove this line to use another IMU
  point_time_field: t  # nanoseconds from the stamp
  point_time_unit: ns

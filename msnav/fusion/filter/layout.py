"""Where each quantity sits in the filter's state, after the inertial ones, and the names of its noises.

To add a state, give it a place here and a prior in the aid that observes it.
"""

from msnav.ins.state import FULL_SIZE

CLOCK = FULL_SIZE  # seconds by which the IMU's stamps are late
MOUNT_PITCH, MOUNT_YAW = CLOCK + 1, CLOCK + 2  # of the vehicle's axes against their nominal ones
AXLE = CLOCK + 3  # metres from the nominal vehicle origin forward to the point that does not slide
WHEEL_SCALE = CLOCK + 4
ROLL_ARM, PITCH_ARM = CLOCK + 5, CLOCK + 6  # metres from there to the axes about which the body sways
SLIP, SQUAT = CLOCK + 7, CLOCK + 8  # radians of sideslip and of pitch for each m/s^2 that the tyres carry
GNSS_ERROR = CLOCK + 9  # (3) the lasting part of a fix's error, in units of its sigma
VELOCITY_DELAY = GNSS_ERROR + 3  # seconds by which a GNSS velocity is older than its stamp
LEVER_ARM = VELOCITY_DELAY + 1  # (3) the antenna in the body, where nothing says where it is
BASE_SIZE = LEVER_ARM + 3

# One block follows for each odometry source.
CLONE_POSITION, CLONE_ATTITUDE = 0, 3  # the body's pose at the source's last stamp
SCALE_WANDER = 6
SCALE = 7
MOUNTING = 8  # (3) rotation vector
DRIFT = 11  # (3) radians a metre, body axes
OFFSET = 14  # seconds by which its stamps are early
SOURCE_SIZE = 15

# Noises whose size is estimated while running. Each name is the first of its groups.
FIXED = 0
IMU_WHITE = 1  # (6) gyro, accelerometer
IMU_VIBRATION = 7  # (6)
GNSS_POSITION = 13  # (2) horizontal, vertical
GNSS_WANDER = 15  # (2)
GNSS_VELOCITY = 17  # (2)
WHEEL_SPEED = 19
SIDESLIP = 20  # (2) sideways, vertical
IMU_MOTION = 22  # (2) accelerometer, gyro
BASE_GROUPS = 24

# And for each source.
WALK = 0  # (6) errors of a step that stay in the pose: translation, rotation
WANDER = 6  # of the scale
JITTER = 7  # (6) errors of one pose alone
STAMP_JITTER = 13
SOURCE_GROUPS = 14

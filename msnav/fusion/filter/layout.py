"""Where each quantity sits in the filter's state, after the inertial ones, and the names of its noises.

To add a state, give it a place here and a prior in the aid that observes it.
"""

from msnav.ins.state import INERTIAL_SIZE

CLOCK = INERTIAL_SIZE  # seconds by which the IMU's stamps are late
MOUNT_PITCH, MOUNT_YAW = CLOCK + 1, CLOCK + 2  # of the vehicle's axes against their nominal ones
AXLE = CLOCK + 3  # metres from the nominal vehicle origin forward to the point that does not slide
WHEEL_SCALE = CLOCK + 4
GNSS_ERROR = CLOCK + 5  # (3) the lasting part of a fix's error, in units of its sigma
VELOCITY_DELAY = GNSS_ERROR + 3  # seconds by which a GNSS velocity is older than its stamp
BASE_SIZE = VELOCITY_DELAY + 1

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
BASE_GROUPS = 22

# And for each source.
WALK = 0  # (6) errors of a step that stay in the pose: translation, rotation
WANDER = 6  # of the scale
JITTER = 7  # (6) errors of one pose alone
STAMP_JITTER = 13
SOURCE_GROUPS = 14

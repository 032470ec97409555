"""The poses that a vehicle may have in the IMU's frame, where the settings give none."""

import math

import numpy as np

from msnav.fusion.filter.inertial import InertialFilter
from msnav.fusion.settings import VehicleSettings
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.ins.alignment import level
from msnav.ins.state import VELOCITY

UNUSUAL_AXIS = 12.0  # log-likelihood against a forward axis other than the IMU's x
CLEAR_MOTION = 5.0  # sigmas that the speed must have for its direction to count


def likely(settings: VehicleSettings, ins: InertialFilter, has_odometer: bool) -> list[tuple[Pose, float]]:
    """Each pose with its penalty. Only an odometer tells forward from backward."""
    if settings.body_from_vehicle:
        return [(settings.body_from_vehicle.pose, 0.0)]
    axes = level(_nearest_axis(ins.pose.rotation[2])).T
    turns = (
        rotations.from_rpy(0.0, 0.0, quarter * math.pi / 2.0) for quarter in range(4 if has_odometer else 2)
    )
    return [(Pose(axes @ turn, np.zeros(3)), UNUSUAL_AXIS * (i > 0)) for i, turn in enumerate(turns)]


def from_motion(ins: InertialFilter) -> Pose | None:
    """The pose of a level vehicle that now drives straight ahead. None while it hardly moves."""
    east, north = ins.kalman.x[VELOCITY : VELOCITY + 2]
    if math.hypot(east, north) < CLEAR_MOTION * math.hypot(*ins.kalman.sigma(VELOCITY, 2)):
        return None
    return Pose(ins.pose.rotation.T @ rotations.from_rpy(0.0, 0.0, math.atan2(north, east)), np.zeros(3))


def _nearest_axis(direction: Array) -> Array:
    """The IMU's own axis if the direction is within 15 degrees of it, and else the direction itself."""
    axis = int(np.argmax(np.abs(direction)))
    near = abs(direction[axis]) > math.cos(math.radians(15.0))
    return np.eye(3)[axis] * np.sign(direction[axis]) if near else direction

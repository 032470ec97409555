"""An IMU at the end of its range, where it reads one value whatever the platform does."""

import numpy as np

from msnav.core.imu_buffer import ImuBuffer
from msnav.fusion.aids.standstill import TICK
from msnav.fusion.filter.inertial import InertialFilter
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.ins.state import ATTITUDE, VELOCITY

LEAST_RANGE = np.repeat((1.7, 19.0), 3)  # rad/s and m/s^2: no device's range is under 100 deg/s or 2 g
EXCESS = 0.3  # one sigma of what is cut off, as a share of the range
_LEAST_RUN = 3  # samples in a row that are exactly alike


@kernel
def clipped_levels(samples: Array, least: Array) -> Array:
    """For each of the six columns, the value at which it sticks, or zero."""
    levels = np.zeros(6)
    for column in range(6):
        run = 1
        for k in range(1, len(samples)):
            run = run + 1 if samples[k, column] == samples[k - 1, column] else 1
            if run >= _LEAST_RUN and abs(samples[k, column]) >= max(least[column], levels[column]):
                levels[column] = abs(samples[k, column])
        for k in range(len(samples)):
            if abs(samples[k, column]) > levels[column]:  # a driver that repeats samples is not saturated
                levels[column] = 0.0
    return levels


class Saturation:
    def __init__(self) -> None:
        self._ticks = np.zeros(6)  # for which each axis has been saturated
        self.sensor = ""  # "gyro" or "accelerometer", while one is

    def allow_for(self, imu: ImuBuffer, ins: InertialFilter) -> None:
        """Call it each tick. What is cut off keeps its sign, so its variance grows with the time squared."""
        levels = clipped_levels(imu.between(ins.stamp - TICK, ins.stamp), LEAST_RANGE)
        if not (self.sensor or levels.any()):
            return
        self._ticks = (self._ticks + 1.0) * (levels > 0.0)
        self.sensor = "gyro" if levels[:3].any() else "accelerometer" if levels.any() else ""
        growth = (EXCESS * levels * TICK * 1e-9) ** 2 * (2.0 * self._ticks - 1.0)
        attitude = ins.pose.rotation
        for first, variances in ((ATTITUDE, growth[:3]), (VELOCITY, growth[3:])):
            ins.kalman.P[first : first + 3, first : first + 3] += (attitude * variances) @ attitude.T

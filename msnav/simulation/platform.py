"""The true drive, as every sensor model sees it."""

from __future__ import annotations

import math

import numpy as np

from msnav.core.schema import Extrinsic
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.simulation.motion import States
from msnav.simulation.noise import nanoseconds
from msnav.simulation.routes import plan
from msnav.simulation.scenario import Scenario


class Platform:
    """The vehicle and the IMU body on it, moving through ``world``. Times are seconds from the start."""

    def __init__(self, scenario: Scenario) -> None:
        origin, imu = scenario.origin, scenario.imu
        self.world = LocalFrame(
            math.radians(origin.latitude_deg), math.radians(origin.longitude_deg), origin.height_m
        )
        self.road, self.motion = plan(scenario.route, self.world, scenario.duration_s)
        self.start = round(scenario.start_time_s * 1000) * (SECOND // 1000)
        self.duration = self.motion.duration
        self.vehicle_from_body = Extrinsic(translation_m=imu.position_m, rpy_deg=imu.mounting_error_deg).pose

    def states(self, times: Array, body_from_part: Pose | None = None) -> States:
        """The motion of the body, or of a part that is fixed to it."""
        return self.motion.at(times).carried(self.vehicle_from_body @ (body_from_part or Pose.identity()))

    def stamps(self, times: Array) -> Array:
        return self.start + nanoseconds(times)

    def seconds(self, stamps: Array) -> Array:
        return (np.atleast_1d(np.asarray(stamps, np.int64)) - self.start) / SECOND

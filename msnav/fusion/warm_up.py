"""Run each kernel once on made-up data, so that none is compiled while real data waits."""

from collections import Counter
from typing import cast

import numpy as np

from msnav.fusion import start
from msnav.fusion.cascade import Cascade
from msnav.fusion.gnss_epochs import Baseline, Position, Velocity
from msnav.fusion.kalman import cholesky
from msnav.fusion.noise import WINDOW
from msnav.fusion.settings import FusionSettings, GnssSettings, VehicleSettings
from msnav.fusion.solution import FilterSettings
from msnav.fusion.standstill import TICK
from msnav.geometry.pose import Pose
from msnav.geometry.wgs84 import LocalFrame
from msnav.imu_buffer import ImuBuffer
from msnav.ins.error_model import earth_rate
from msnav.ins.settings import ImuSettings
from msnav.measurements import SENSORS, InitialState, OdometryUpdate, Source, WheelSpeed


def warm_up(settings: FilterSettings | None = None, sensors: frozenset[str] = frozenset(SENSORS)) -> None:
    """Compile the kernels that these sensors need, or load them from the cache, before real data arrives."""
    sections = settings or _Defaults()
    frame, level = LocalFrame(0.0, 0.0, 0.0), Pose.identity()
    imu, counts = ImuBuffer(), Counter[str]()
    begin = start.given(InitialState(0, frame, level.rotation, np.zeros(3)), sections.fusion.start_sigma, imu)
    cascade = Cascade(begin, sections, sensors, False, counts)
    for stamp in (0, TICK):
        cascade.predict(imu, stamp)
        for source in sensors & {"lidar", "stereo"}:
            update = OdometryUpdate.from_step(cast(Source, source), stamp, level, level, 0.1, None)
            cascade.fuse_odometry(update)
        if "gnss" in sensors:
            cascade.fuse_gnss(Position(stamp, np.zeros(3), cholesky(np.eye(3))))
            cascade.fuse_gnss(Velocity(stamp, np.zeros(3), np.eye(3), np.eye(3)))
            cascade.fuse_gnss(Baseline(stamp, np.zeros(3), np.eye(3), 0.0, np.zeros(3)))
        cascade.add_wheel(WheelSpeed(stamp, 0.0))
        cascade.tick(imu)
        cascade.epoch(imu)
    cascade.final.best.ins.noise.step(WINDOW)
    earth_rate(cascade.final.best.ins.earth)


class _Defaults:
    imu, gnss, vehicle, fusion = ImuSettings(), GnssSettings(), VehicleSettings(), FusionSettings()

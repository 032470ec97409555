"""Run each kernel once on made-up data, so that none is compiled while real data waits."""

from collections import Counter

import numpy as np

from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import SENSORS, InitialState, OdometryUpdate, WheelSpeed
from msnav.fusion import start
from msnav.fusion.aids.gnss_epochs import Baseline, Position, Velocity
from msnav.fusion.aids.odometry_models import measure_pose, measure_velocity
from msnav.fusion.aids.standstill import TICK, rocking
from msnav.fusion.cascade import Cascade
from msnav.fusion.filter.layout import BASE_SIZE
from msnav.fusion.filter.noise import WINDOW
from msnav.fusion.health.verdict import Findings
from msnav.fusion.settings import FusionSettings, GnssSettings, VehicleSettings
from msnav.geometry.matrices import cholesky
from msnav.geometry.pose import Pose
from msnav.geometry.wgs84 import LocalFrame
from msnav.ins.error_model import earth_rate
from msnav.ins.settings import ImuSettings


def warm_up() -> None:
    """Compile every kernel of the filter, or load it from the cache, before real data arrives."""
    frame, level, settings = LocalFrame(0.0, 0.0, 0.0), Pose.identity(), _MadeUp()
    imu, counts = ImuBuffer(), Counter[str]()
    begin = start.given(InitialState(0, frame, level.rotation, np.zeros(3)), settings.fusion.start_sigma, imu)
    cascade = Cascade(begin, settings, frozenset(SENSORS), False, counts, Findings())
    for stamp in (0, TICK):
        cascade.predict(imu, stamp)
        cascade.fuse_odometry(OdometryUpdate.from_step("lidar", stamp, level, level, 0.1, None))
        cascade.fuse_gnss(Position(stamp, np.zeros(3), cholesky(np.eye(3))))
        cascade.fuse_gnss(Velocity(stamp, np.zeros(3), np.eye(3), np.eye(3)))
        cascade.fuse_gnss(Baseline(stamp, np.zeros(3), np.eye(3), 0.0, np.zeros(3)))
        cascade.add_wheel(WheelSpeed(stamp, 0.0))
        cascade.tick(imu)
        cascade.epoch(imu)
    ins = cascade.final.best.ins
    ins.noise.step(WINDOW)
    earth_rate(ins.earth)
    rocking(np.zeros((2, 6)))
    # The other two modes of a source.
    measure_velocity(ins.kalman.x, ins.recent, BASE_SIZE, np.zeros(3), np.zeros((6, 6)), 0.1)
    measure_pose(ins.kalman.x, ins.recent, BASE_SIZE, level.translation, level.rotation)


class _MadeUp:
    imu, gnss, vehicle, fusion = ImuSettings(), GnssSettings(), VehicleSettings(), FusionSettings()

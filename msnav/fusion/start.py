"""The state from which the filter sets out."""

import numpy as np

from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import InitialState, MapMatch
from msnav.fusion.aids.gnss_epochs import Position
from msnav.fusion.filter.inertial import Start
from msnav.fusion.settings import GnssSettings, StartSigma
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.ins.alignment import level

LEVELLING = 3 * SECOND // 10  # the stretch of specific force that a start is levelled on
ANY_SPEED = 20.0  # m/s, one sigma
ANY_TILT = 0.15  # radians, as an acceleration during levelling cannot be told from a tilt
_ODOMETRY_SPEED, _MATCH_ANGLE = 1.0, 0.05  # m/s and rad, one sigma
_NEAR = SECOND // 16  # reaches a sample of a 10 Hz IMU
_FRAME_SIGMA = 1e-4  # of a position or heading that is exact by definition


def given(state: InitialState, sigma: StartSigma, imu: ImuBuffer) -> Start:
    attitude = np.radians((sigma.tilt_deg, sigma.tilt_deg, sigma.heading_deg))
    position = max(sigma.position_m, state.position_sigma or 0.0)
    sigmas = np.array((*[position] * 3, *[sigma.velocity_m_s] * 3, *attitude))
    near = imu.between(state.stamp - _NEAR, state.stamp + _NEAR)
    rate = near[:, :3].mean(axis=0) if len(near) else np.zeros(3)
    return Start(
        state.stamp, state.frame, Pose(state.attitude, np.zeros(3)), state.velocity, sigmas, True, rate
    )


def at_fix(fix: Position, frame: LocalFrame, imu: ImuBuffer, settings: GnssSettings) -> Start | None:
    """Level, at a GNSS fix, with unknown speed and heading. The fix itself is still to be fused."""
    attitude = _levelled(imu, fix.stamp)
    if attitude is None:
        return None
    position = fix.position - attitude @ np.array(settings.lever_arm_m or (0.0, 0.0, 0.0))
    loose = 10.0 * max(float(np.linalg.norm(fix.root)), 0.1)
    sigmas = np.array(
        (loose, loose, loose, ANY_SPEED, ANY_SPEED, 0.2 * ANY_SPEED, ANY_TILT, ANY_TILT, _FRAME_SIGMA)
    )
    return Start(fix.stamp, frame, Pose(attitude, position), np.zeros(3), sigmas, False)


def in_map(match: MapMatch) -> Start:
    """At a match, which is still to be fused."""
    position = np.sqrt(match.covariance.diagonal()[:3]) + 1.0
    sigmas = np.array((*position, *[_ODOMETRY_SPEED] * 3, *[_MATCH_ANGLE] * 3))
    return Start(match.stamp, match.frame, match.pose, match.velocity, sigmas, True)


def anywhere(stamp: int, imu: ImuBuffer, at_rest: bool) -> Start | None:
    """Level, with nothing to say where on Earth: ``map`` begins here, along the body's x axis."""
    attitude = _levelled(imu, stamp)
    if attitude is None:
        return None
    speed = 0.05 if at_rest else ANY_SPEED
    sigmas = np.array((*[_FRAME_SIGMA] * 3, speed, speed, 0.2 * speed, ANY_TILT, ANY_TILT, _FRAME_SIGMA))
    return Start(stamp, None, Pose(attitude, np.zeros(3)), np.zeros(3), sigmas, True)


def _levelled(imu: ImuBuffer, stamp: int) -> Array | None:
    samples = imu.between(stamp - LEVELLING - 1, stamp)
    return level(samples[:, 3:].mean(axis=0)) if len(samples) else None

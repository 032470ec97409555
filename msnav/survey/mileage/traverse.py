"""The survey as a traverse: the corrected mileage laid along the IMU's attitude, to check control against.

The filter bends to each control point, so its residuals cannot show a blunder. The traverse does not bend.
It may be shifted, turned, scaled and sloped as a whole, and beyond that it errs only as its parts do: along
the track by the sleepers' laying, across it by the vehicle's play, and in direction by the gyros.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid

from msnav.cloud.correction import interpolate
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.ins.settings import ImuSettings
from msnav.survey.mileage.blunders import LeftOutMisfits, Verdict, find_blunders
from msnav.survey.mileage.chainage import Chainage
from msnav.survey.mileage.targets import Target, in_body
from msnav.survey.mileage.travel import Travel

_PLAY_M2_M = 0.0005**2  # the variance that the vehicle gains sideways and upward in a metre
_UNKNOWN_ARM_M = 1.0  # from the IMU to the axle, where no mounting is given
_CRAB_RAD = 0.001  # the error of the vehicle's forward axis, which turns the sights against the path
_STEPS = 200  # of the gyros' random walk


def check_control(
    control: Sequence[Target],
    track: Trajectory,
    frame: LocalFrame,
    travel: Travel,
    chainage: Chainage,
    body_from_scanner: Pose,
    imu: ImuSettings,
) -> list[Verdict]:
    """``track`` gives only the attitude and the vehicle's forward axis.

    A miss is scanned minus surveyed: north, east and height.
    """
    seen = np.flatnonzero(track.covers(np.array([target.stamp for target in control], np.int64)))
    verdicts, targets = [Verdict("unchecked")] * len(control), [control[int(i)] for i in seen]
    if not targets:
        return verdicts
    stamps, mount = np.array([target.stamp for target in targets]), travel.body_from_vehicle
    seconds, moments = ((times - track.stamps[0]) / SECOND for times in (track.stamps, stamps))
    driven = travel.sense * chainage.direction * chainage.at(travel.at(track.stamps))
    axis = np.diff(driven) @ track.rotations[1:].inv().apply(np.diff(track.positions, axis=0))
    forward = track.rotations.apply(axis / np.linalg.norm(axis))
    path = cumulative_trapezoid(forward, driven[:, None], axis=0, initial=0.0)
    arms = track.at(stamps).rotations.apply(in_body(targets, body_from_scanner) - mount.translation)
    scanned = interpolate(moments, seconds, path) + arms
    latitude, longitude, height = np.array([target.geodetic for target in targets]).T
    misfits = scanned + track.positions[0] - frame.from_geodetic(latitude, longitude, height)

    along = np.abs(np.diff(chainage.variance_at(travel.at(track.stamps)), prepend=np.nan))[:, None, None]
    ahead, lengths = forward[:, :, None] * forward[:, None, :], np.abs(np.diff(driven, prepend=np.nan))
    gained = np.nancumsum(along * ahead + _PLAY_M2_M * lengths[:, None, None] * (np.eye(3) - ahead), axis=0)
    walk = interpolate(np.minimum.outer(moments, moments).ravel(), seconds, gained.reshape(-1, 9))
    covariance = walk.reshape(len(seen), len(seen), 3, 3).swapaxes(1, 2).reshape(3 * len(seen), -1)
    covariance += np.diag(np.repeat([target.sigma**2 for target in targets], 3))
    covariance += _of_gyros(scanned, moments, seconds, path, imu)
    crab = _CRAB_RAD * np.cross((0.0, 0.0, 1.0), arms).ravel()
    covariance += np.outer(crab, crab)
    if not mount.translation.any():
        swing = _UNKNOWN_ARM_M * interpolate(moments, seconds, forward).ravel()
        covariance += np.outer(swing, swing)

    east, north, zero = scanned[:, 0], scanned[:, 1], np.zeros(len(seen))
    free = np.array(
        [
            *np.eye(3)[:, :, None] + zero,
            (east, north, zero),
            (-north, east, zero),
            (zero, zero, np.interp(moments, seconds, driven)),
        ]
    ).T.reshape(-1, 6)

    def misfits_of(kept: list[int]) -> LeftOutMisfits:
        rows = (3 * np.array(kept)[:, None] + np.arange(3)).ravel()
        return LeftOutMisfits(misfits[kept], covariance[np.ix_(rows, rows)], free[rows])

    levels = frame.from_level(latitude, longitude)
    for i, level, verdict in zip(seen, levels, find_blunders(len(seen), misfits_of), strict=True):
        miss = None if verdict.miss is None else (verdict.miss @ level)[[1, 0, 2]]
        rival = None if verdict.rival is None else int(seen[verdict.rival])
        verdicts[i] = Verdict(verdict.state, miss, verdict.detectable_m, rival)
    return verdicts


def _of_gyros(places: Array, moments: Array, seconds: Array, path: Array, imu: ImuSettings) -> Array:
    """(3 n, 3 n): a small turn at one place of the path swings each later point about that place.

    The turns are white noise, and a bias about the vertical. Gravity shows the filter the other two biases.
    """
    step = seconds[-1] / _STEPS
    times = step * (np.arange(_STEPS) + 0.5)
    arms = (places[:, None] - interpolate(times, seconds, path)) * (moments[:, None] > times)[:, :, None]
    swings = np.cross(np.eye(3), arms[:, :, None]).transpose(0, 3, 1, 2).reshape(-1, _STEPS, 3)
    noise = swings.reshape(len(swings), -1) * np.radians(imu.gyro_noise_deg_rt_h) * np.sqrt(step / 3600.0)
    rate = np.radians(np.hypot(imu.gyro_bias_deg_h, imu.gyro_bias_stability_deg_h)) / 3600.0
    bias = swings[:, :, 2].sum(axis=1) * rate * step
    return noise @ noise.T + np.outer(bias, bias)

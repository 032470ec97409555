"""How far the vehicle has gone by its IMU and odometer alone, which is what the fasteners correct."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from msnav.core.estimates import History
from msnav.errors import InputError
from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND

SIGMA_IN_MAD = 1.4826  # the sigma of a normal distribution, in median absolute deviations

_SHORTEST_M = 1.0
_FEWEST_EPOCHS = 10
_SLIP_SIGMAS = 4.5
_LEAST_SLIP_M_S = 0.02
_SLIP_S = 0.1  # speeds are compared over this time
_BLEND_S = 0.7


@dataclass(frozen=True, eq=False)
class Travel:
    stamps: Array
    distances: Array  # along the track, rising in the direction in which most of it was covered
    slack: Array  # a running sum of the one-sigma error that wheel slips may have left in the distance
    variance: Array  # and of the variance that the wheel's noise adds
    sense: float  # -1 if that direction is the vehicle's reverse
    body_from_vehicle: Pose

    def at(self, stamps: Array) -> Array:
        return np.interp(stamps - self.stamps[0], self.stamps - self.stamps[0], self.distances)

    def covers(self, stamps: Array) -> Array:
        return (stamps >= self.stamps[0]) & (stamps <= self.stamps[-1])

    def errors_between(self, distances: Array) -> tuple[Array, Array]:
        """The slack and the variance from each of some rising distances to the next."""
        reached = np.maximum.accumulate(self.distances)
        slack, variance = (np.diff(np.interp(distances, reached, x)) for x in (self.slack, self.variance))
        return slack, variance

    def stamps_at(self, distances: Array) -> Array:
        """When each distance was first reached."""
        since = np.interp(distances, np.maximum.accumulate(self.distances), self.stamps - self.stamps[0])
        return self.stamps[0] + since.astype(np.int64)

    @property
    def retraced(self) -> float:
        """The longest way that the vehicle went back."""
        return float((np.maximum.accumulate(self.distances) - self.distances).max())


def measure_travel(history: History, wheel_stamps: Array, wheel_speeds: Array, mount: Pose | None) -> Travel:
    """``history`` is smoothed. ``mount`` is body_from_vehicle, where that is known."""
    track = history.trajectory
    if np.abs(wheel_speeds[1:]) @ np.diff(wheel_stamps) / SECOND < _SHORTEST_M or len(track) < _FEWEST_EPOCHS:
        raise InputError(
            f"The odometer shows under {_SHORTEST_M:g} m of travel. Check its topic and its unit."
        )
    # The filter may start a little after the sensors. Until then there is the wheel alone.
    period = int(track.stamps[1] - track.stamps[0])
    early = np.arange(wheel_stamps[0], track.stamps[0] - period // 2, period)
    stamps, fused = np.r_[early, track.stamps], slice(len(early), None)
    seconds = (stamps - stamps[0]) / SECOND
    wheel = np.interp(seconds, (wheel_stamps - stamps[0]) / SECOND, wheel_speeds)

    attitudes = track.rotations.as_matrix()
    velocities = so3.unrotate(attitudes, history.velocities)
    forward = _unit(wheel[fused] @ velocities)
    mount = mount or _mounting(forward, attitudes[:, 2].mean(axis=0))
    inertial = (velocities + np.cross(history.angular_rates, mount.translation)) @ forward
    moving = np.abs(inertial) >= 0.2 * np.abs(inertial).max()
    speeds = wheel / np.median(wheel[fused][moving] / inertial[moving])
    walk = _walk(wheel_stamps, wheel_speeds)
    speeds[fused], slipping = _blend(speeds[fused], inertial, moving, SECOND / period)
    distances = cumulative_trapezoid(speeds, seconds, initial=0.0)

    headings, sigmas = attitudes @ forward, np.zeros(len(stamps))
    sigmas[fused] = slipping * np.sqrt(np.sum(headings * so3.rotate(history.covariances[:, 1], headings), 1))
    sense = 1.0 if distances.max() >= -distances.min() else -1.0
    slack, variance = cumulative_trapezoid((sigmas, walk * (wheel != 0.0)), seconds, initial=0.0)
    return Travel(stamps, sense * distances, slack, variance, sense, mount)


def _walk(stamps: Array, speeds: Array) -> float:
    """The variance that the distance gains in a second, from the white noise of the speed."""
    bends = np.diff(speeds[speeds != 0.0], 2)
    sigma = SIGMA_IN_MAD * np.median(np.abs(bends)) / np.sqrt(6.0) if len(bends) else 0.0
    return float(sigma**2 * np.median(np.diff(stamps)) / SECOND)


def _blend(wheel: Array, inertial: Array, moving: Array, rate: float) -> tuple[Array, Array]:
    """The IMU's speed over short times and through slips, and else the wheel's. Also where it slipped.

    The smoother's speed will not do alone: where nothing holds the heading, that error leaks into it.
    """
    misses = np.abs(gaussian_filter1d(wheel - inertial, _SLIP_S * rate))
    limit = max(_SLIP_SIGMAS * SIGMA_IN_MAD * np.median(misses[moving]), _LEAST_SLIP_M_S)
    slipping = maximum_filter1d(misses > limit, 2 * round(_SLIP_S * rate) + 1)
    gripping = np.flatnonzero(~slipping)
    if not len(gripping):
        return inertial, slipping
    differences = np.array((wheel - inertial, np.ones(len(wheel)))) * ~slipping
    sums, weights = gaussian_filter1d(differences, _BLEND_S * rate)
    return inertial + np.interp(np.arange(len(wheel)), gripping, sums[gripping] / weights[gripping]), slipping


def _mounting(forward: Array, up: Array) -> Pose:
    left = _unit(np.cross(up, forward))
    return Pose(np.column_stack((forward, left, np.cross(forward, left))), np.zeros(3))


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

"""Find north for a filter that started level but with a provisional heading."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from msnav.core.imu_buffer import ImuBuffer
from msnav.fusion.aids.gnss_epochs import Baseline, Position, Velocity
from msnav.fusion.aids.standstill import TICK
from msnav.fusion.filter.inertial import InertialFilter
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.ins.alignment import gyrocompass
from msnav.ins.state import GYRO_BIAS

GOOD_ENOUGH = math.radians(10.0)  # one sigma; the filter refines it from there
LEAST_SPEED = 0.3  # m/s, so that a wandering fix is not taken for motion
TRACK = 20 * SECOND
_LEAST_BLOCKS = 10


class Heading(NamedTuple):
    """A turn about the vertical that makes the provisional heading true."""

    angle: float
    sigma: float


class Course(NamedTuple):
    """The direction of travel, and the body's provisional attitude while it travelled so."""

    angle: float
    sigma: float
    attitude: Array


class HeadingFinder:
    def __init__(self) -> None:
        self._track: deque[tuple[Position, Array]] = deque(maxlen=400)
        self._rates, self._squares, self._blocks = np.zeros(3), np.zeros(3), 0

    def from_velocity(self, measured: Velocity, ins: InertialFilter) -> Course | None:
        east, north, _ = measured.velocity.dot(measured.axes)
        speed = math.hypot(east, north)
        noise = float(np.linalg.norm(measured.root[:2]))
        if speed < LEAST_SPEED or noise > GOOD_ENOUGH * speed:
            return None
        return Course(math.atan2(north, east), noise / speed, ins.pose.rotation)

    def from_track(self, fix: Position, ins: InertialFilter) -> Course | None:
        """The course over the shortest recent stretch that is long against the fixes' noise."""
        self._track.append((fix, ins.pose.rotation))
        attitudes, later = np.zeros((3, 3)), fix
        for earlier, attitude in reversed(self._track):
            elapsed = fix.stamp - earlier.stamp
            if elapsed > TRACK:
                break
            attitudes += attitude * np.linalg.norm((later.position - earlier.position)[:2])
            later = earlier
            east, north, _ = fix.position - earlier.position
            distance = math.hypot(east, north)
            noise = math.sqrt(0.5 * (np.sum(fix.root[:2] ** 2) + np.sum(earlier.root[:2] ** 2)))
            if elapsed >= 0.4 * SECOND and distance > max(
                noise / GOOD_ENOUGH, LEAST_SPEED * elapsed / SECOND
            ):
                return Course(math.atan2(north, east), noise / distance, attitudes)
        return None

    def from_baseline(self, measured: Baseline, in_body: Array, ins: InertialFilter) -> Heading | None:
        east, north, _ = ins.pose.rotation @ rotations.from_rotvec(-measured.turn) @ in_body
        noise, reach = float(np.linalg.norm(measured.root[:2])), math.hypot(east, north)
        if noise >= GOOD_ENOUGH * reach:
            return None
        angle = math.atan2(measured.vector[1], measured.vector[0]) - math.atan2(north, east)
        return Heading(angle, noise / reach)

    def from_earth_rate(self, imu: ImuBuffer, ins: InertialFilter) -> Heading | None:
        """Gyrocompassing. Call once a tick while the vehicle stands."""
        samples = imu.between(ins.stamp - TICK, ins.stamp)
        if ins.frame is None or not len(samples):
            return None
        rate = ins.pose.rotation @ samples[:, :3].mean(axis=0)
        self._rates, self._squares, self._blocks = (
            self._rates + rate,
            self._squares + rate**2,
            self._blocks + 1,
        )
        if self._blocks < _LEAST_BLOCKS:
            return None
        mean = self._rates / self._blocks
        scatter = np.max(self._squares / self._blocks - mean**2) / self._blocks
        found = Heading(
            *gyrocompass(mean, math.sqrt(scatter + ins.errors.prior[GYRO_BIAS]), ins.frame.latitude)
        )
        return found if found.sigma < GOOD_ENOUGH else None

"""The vehicle's pose as a function of time, with analytic derivatives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose

_NEXT, _LAST = np.array((1, 2, 0)), np.array((2, 0, 1))


def cross(a: Array, b: Array) -> Array:
    """As ``np.cross``, without the overhead that it has on the small arrays of one scan."""
    return a[..., _NEXT] * b[..., _LAST] - a[..., _LAST] * b[..., _NEXT]


def rotate(rotations: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", rotations, vectors)


def unrotate(rotations: Array, vectors: Array) -> Array:
    return np.einsum("nji,nj->ni", rotations, vectors)


def continuous(quaternions: Array) -> Array:
    """The same rotations with no change of sign between neighbours, so that a spline can join them."""
    flips = np.where(np.sum(quaternions[1:] * quaternions[:-1], axis=1) < 0, -1.0, 1.0)
    return quaternions * np.concatenate(([1.0], np.cumprod(flips)))[:, None]


@dataclass(frozen=True, eq=False)
class States:
    """A rigid body's motion against an Earth-fixed frame, a row for each instant."""

    positions: Array
    velocities: Array
    accelerations: Array
    rotations: Array  # (n, 3, 3) frame from body
    angular_rates: Array  # in body axes, without the Earth's rate
    angular_accelerations: Array

    def carried(self, body_from_part: Pose) -> States:
        """The motion of a part that is fixed to the body."""
        arm, turn = body_from_part.translation, body_from_part.rotation
        swing = cross(self.angular_rates, arm)
        pull = cross(self.angular_accelerations, arm) + cross(self.angular_rates, swing)
        return States(
            self.positions + self.rotations @ arm,
            self.velocities + rotate(self.rotations, swing),
            self.accelerations + rotate(self.rotations, pull),
            (self.rotations.reshape(-1, 3) @ turn).reshape(-1, 3, 3),
            self.angular_rates @ turn,
            self.angular_accelerations @ turn,
        )

    def seen_from(self, other_from_frame: Pose) -> States:
        """The same motion in another Earth-fixed frame."""
        turn = other_from_frame.rotation
        return States(
            other_from_frame.apply(self.positions),
            self.velocities @ turn.T,
            self.accelerations @ turn.T,
            turn @ self.rotations,
            self.angular_rates,
            self.angular_accelerations,
        )


@dataclass(frozen=True, eq=False)
class Tones:
    """Sums of sine waves in time, a column for each quantity. The fields are (tones, columns)."""

    amplitudes: Array
    frequencies: Array  # rad/s
    phases: Array

    def at(self, times: Array, order: int = 0) -> Array:
        """The values, or a derivative of them."""
        angles = times[:, None, None] * self.frequencies + self.phases + order * np.pi / 2
        return np.sum(self.amplitudes * self.frequencies**order * np.sin(angles), axis=1)


@dataclass(frozen=True, eq=False)
class Motion:
    """A curve of poses in ``world`` and the progress along it. Times are seconds from the start."""

    curve: BSpline  # progress -> position and quaternion
    progress: BSpline  # time -> progress
    distance: BSpline  # time -> distance along the road
    duration: float
    vibration: Tones | None = None  # added to the position and the quaternion

    def at(self, times: Array) -> States:
        """The states of the vehicle frame."""
        progress = self.progress(times)
        pace, push = self.progress(times, 1)[:, None], self.progress(times, 2)[:, None]
        value, slope, bend = (self.curve(progress, order) for order in range(3))
        first, second = slope * pace, bend * pace**2 + slope * push
        if self.vibration:
            value, first, second = (
                part + self.vibration.at(times, order) for order, part in enumerate((value, first, second))
            )

        # The splined quaternion is not quite of unit length, and the formulas allow for that.
        q = value[:, 3:]
        norm = np.sum(q * q, axis=1, keepdims=True)
        rate = 2.0 * _conjugate_times(q, first[:, 3:]) / norm
        growth = 2.0 * np.sum(q * first[:, 3:], axis=1, keepdims=True) / norm
        spin_up = 2.0 * _conjugate_times(q, second[:, 3:]) / norm - rate * growth
        rotations = Rotation.from_quat(q).as_matrix()
        return States(value[:, :3], first[:, :3], second[:, :3], rotations, rate, spin_up)


def _conjugate_times(q: Array, p: Array) -> Array:
    """The vector part of conj(q) p."""
    return q[:, 3:] * p[:, :3] - p[:, 3:] * q[:, :3] - cross(q[:, :3], p[:, :3])

"""One sensor's own account of its motion, which the IMU's is compared with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msnav.core.measurements import OdometryUpdate
from msnav.geometry import rotations, so3
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND

_UNSTATED = np.diag(np.repeat((1e-3, 1e-4), 3) ** 2)  # m and rad of a step; the fit finds the true size
_LEAST = np.diag(np.repeat((1e-5, 1e-6), 3) ** 2)


@dataclass(frozen=True, eq=False)
class SensorPath:
    """n + 1 poses of a sensor in a frame of its own, and the n steps between them.

    An antenna has no attitudes, and its frame is east-north-up. Covariances are in the sensor's axes, or in
    the antenna's frame.
    """

    times: Array  # (n + 1,) seconds, from the same zero as the IMU's
    positions: Array  # (n + 1, 3)
    attitudes: Array | None  # (n + 1, 3, 3)
    covariances: Array  # (n, 6, 6) of a step's shift, then of its turn
    valid: Array  # (n,) bool

    @staticmethod
    def of_odometry(updates: Sequence[OdometryUpdate], zero: int, body_from_sensor: Pose) -> SensorPath:
        """From the updates of a front end that was given this mounting, right or wrong."""
        rotation, arm = body_from_sensor.rotation.T, rotations.skew(body_from_sensor.translation)
        to_sensor = np.block([[rotation, -rotation @ arm], [np.zeros((3, 3)), rotation]])
        kept: list[OdometryUpdate] = []
        for update in updates:
            if not kept or update.stamp > kept[-1].stamp:
                kept.append(update)
        times, poses = (
            np.array([(update.stamp - zero) / SECOND for update in kept]),
            [update.pose @ body_from_sensor for update in kept],
        )
        covariances = [
            _UNSTATED if update.covariance is None else to_sensor @ update.covariance @ to_sensor.T * dt**2
            for update, dt in zip(kept[1:], np.diff(times), strict=True)
        ]
        return SensorPath(
            times,
            np.reshape([pose.translation for pose in poses], (-1, 3)),
            np.reshape([pose.rotation for pose in poses], (-1, 3, 3)),
            np.reshape(covariances, (-1, 6, 6)) + _LEAST,
            np.array([update.valid for update in kept[1:]], bool),
        )

    @staticmethod
    def of_antenna(times: Array, positions: Array, variances: Array) -> SensorPath:
        covariances = np.zeros((len(times[1:]), 6, 6))
        covariances[:, :3, :3] = (variances[1:] + variances[:-1])[:, None] * np.eye(3)
        return SensorPath(times, positions, None, covariances, np.ones(len(covariances), bool))

    def __len__(self) -> int:
        return len(self.valid)

    @cached_property
    def turns(self) -> Array:
        """(n, 3) rotation vectors."""
        assert self.attitudes is not None
        return so3.log(so3.transposed(self.attitudes[:-1]) @ self.attitudes[1:])

    @cached_property
    def shifts(self) -> Array:
        """(n, 3) in the sensor's axes half-way through each step, or east-north-up for an antenna."""
        shifts = np.diff(self.positions, axis=0)
        if self.attitudes is None:
            return shifts
        return so3.unrotate(self.attitudes[:-1] @ so3.exp(0.5 * self.turns), shifts)

    def through(self, poses: Array) -> SensorPath:
        """The path through two or more of its poses, whose indices rise."""
        first, last = poses[:-1], poses[-1]
        return SensorPath(
            self.times[poses],
            self.positions[poses],
            None if self.attitudes is None else self.attitudes[poses],
            np.add.reduceat(self.covariances[:last], first),
            np.logical_and.reduceat(self.valid[:last], first),
        )

    def thinned(self, shortest_s: float) -> SensorPath:
        """With steps joined until they are usually this long."""
        every = int(np.ceil(shortest_s / np.median(np.diff(self.times)))) if len(self) else 1
        return self.through(np.arange(0, len(self) + 1, every)) if 1 < every <= len(self) else self

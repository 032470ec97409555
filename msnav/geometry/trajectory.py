"""Poses over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose

if TYPE_CHECKING:
    from scipy.spatial.transform import Rotation


def _rotation() -> type[Rotation]:
    from scipy.spatial.transform import Rotation  # late: it costs a node 0.3 s at start-up

    return Rotation


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Poses of one body in one frame, at increasing stamps."""

    stamps: Array  # (n,) int64 nanoseconds
    positions: Array  # (n, 3)
    quaternions: Array  # (n, 4), x y z w

    @staticmethod
    def from_matrices(stamps: Array, positions: Array, rotations: Array) -> Trajectory:
        quaternions = _rotation().from_matrix(rotations).as_quat() if len(stamps) else np.empty((0, 4))
        return Trajectory(np.asarray(stamps, np.int64), positions.reshape(-1, 3), quaternions)

    @staticmethod
    def from_poses(stamps: Sequence[int] | Array, poses: Sequence[Pose]) -> Trajectory:
        positions = np.array([pose.translation for pose in poses])
        return Trajectory.from_matrices(np.array(stamps), positions, np.array([p.rotation for p in poses]))

    @staticmethod
    def joined(parts: Sequence[Trajectory]) -> Trajectory:
        return Trajectory(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(Trajectory)))

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def rotations(self) -> Rotation:
        return _rotation().from_quat(self.quaternions)

    def pose(self, index: int) -> Pose:
        return Pose.from_quaternion(self.quaternions[index], self.positions[index])

    def select(self, which: Array | slice) -> Trajectory:
        return Trajectory(self.stamps[which], self.positions[which], self.quaternions[which])

    def covers(self, stamps: Array) -> Array:
        return (stamps >= self.stamps[0]) & (stamps <= self.stamps[-1])

    def at(self, stamps: Array) -> Trajectory:
        """Interpolate positions linearly and rotations by SLERP. Never extrapolates."""
        stamps = np.asarray(stamps, np.int64)
        if not self.covers(stamps).all():
            raise ValueError("stamps lie outside the trajectory")
        if len(self) == 1 or len(stamps) == 0:
            return self.select(np.zeros(len(stamps), int))
        i = np.minimum(np.searchsorted(self.stamps, stamps, "right"), len(self) - 1) - 1
        share = ((stamps - self.stamps[i]) / (self.stamps[i + 1] - self.stamps[i]))[:, None]
        before, after = self.select(i), self.select(i + 1)
        start = before.rotations
        turned = start * _rotation().from_rotvec(share * (start.inv() * after.rotations).as_rotvec())
        positions = before.positions + share * (after.positions - before.positions)
        return Trajectory(stamps, positions, turned.as_quat())

    def transformed(self, left: Pose | None = None, right: Pose | None = None) -> Trajectory:
        """``left @ pose @ right`` for every pose: another frame, another point on the body, or both."""
        left, right = left or Pose.identity(), right or Pose.identity()
        matrices = self.rotations.as_matrix()
        positions = left.apply(self.positions + matrices @ right.translation)
        return Trajectory.from_matrices(self.stamps, positions, left.rotation @ matrices @ right.rotation)

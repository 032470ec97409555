"""Rigid transforms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.geometry import rotations
from msnav.geometry.arrays import Array


@dataclass(frozen=True, slots=True, eq=False)
class Pose:
    """A rigid transform, named for its direction: ``a_from_b @ b_from_c`` is ``a_from_c``."""

    rotation: Array  # (3, 3)
    translation: Array  # (3,)

    @staticmethod
    def identity() -> Pose:
        return Pose(np.eye(3), np.zeros(3))

    @staticmethod
    def from_matrix(matrix: Array) -> Pose:
        """From a 3x4 or 4x4 matrix."""
        return Pose(np.array(matrix[:3, :3], float), np.array(matrix[:3, 3], float))

    @staticmethod
    def from_quaternion(quaternion: Array, translation: Array) -> Pose:
        return Pose(rotations.from_quaternion(quaternion), np.array(translation, float))

    @property
    def quaternion(self) -> Array:
        return rotations.to_quaternion(self.rotation)

    @property
    def matrix(self) -> Array:
        matrix = np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = self.rotation, self.translation
        return matrix

    def inverse(self) -> Pose:
        return Pose(self.rotation.T.copy(), -self.translation.dot(self.rotation))

    def apply(self, points: Array) -> Array:
        """Transform one point (3,) or many (n, 3)."""
        return points @ self.rotation.T + self.translation

    def __matmul__(self, other: Pose) -> Pose:
        rotation = self.rotation
        return Pose(rotation.dot(other.rotation), rotation.dot(other.translation) + self.translation)

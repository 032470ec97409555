"""The local map: small planes (surfels) of two sizes. Coarse ones serve where scan lines lie far apart."""

from __future__ import annotations

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.pose import Pose
from msnav.lidar import surfel_table as table
from msnav.lidar.patches import Patches

LIFETIME = 100  # scans out of sight; after a loop, older surfels would pull the pose by the drift since
CONFIRMATIONS = 3  # scans before a surfel counts for what could be a vehicle: a moving one leaves a trail


class SurfelMap:
    def __init__(self) -> None:
        self._buckets = np.full((1 << table.BUCKET_BITS, 2, table.WAYS), -1, np.int64)
        self._planes = np.full((table.WAYS << table.BUCKET_BITS, 8), 0.0)
        self._moments = np.full((table.WAYS << table.BUCKET_BITS, 13), 0.0)
        self._scan = 0
        self._first_scan = 0

    @property
    def scans(self) -> int:
        """How many scans were added since the map was cleared or cut back."""
        return self._scan - self._first_scan

    def clear(self) -> None:
        self._first_scan = self._scan

    def keep_latest(self) -> None:
        """Forget the surfels that the latest scan did not see."""
        self._first_scan = max(self._first_scan, self._scan - 1)

    def add(self, patches: Patches, pose: Pose, slots: Array | None = None) -> None:
        """Add a scan. ``slots`` are its patches' surfels, from ``nearest`` on the map as it is now."""
        slots = np.full(len(patches), -1) if slots is None else slots.copy()
        touched = np.empty(2 * len(patches) + 1, np.int64)
        placed = _place(patches, pose)
        count = table.merge(
            self._buckets, self._planes, self._moments, self._oldest, self._scan, placed, slots, touched
        )
        table.refit(self._planes, self._moments, touched[:count])
        self._scan += 1

    def nearest(self, patches: Patches, pose: Pose, reach: float) -> tuple[Array, Array]:
        """Each patch's slot, and its surfel's normal, offset (normal . point on it) and variance: (k, 5).

        The variance is infinite where there is no surfel to use. ``reach`` is how far off the plane to look.
        """
        cells = int(reach / table.DEPTH + 0.5)
        slots, planes = np.empty(len(patches), np.int64), np.empty((len(patches), 5))
        candidates = np.empty((len(patches), 2 * cells + 2), np.int32)
        table.find(self._buckets, self._planes, self._oldest, _place(patches, pose), cells, candidates, slots)
        table.read(self._planes, slots, patches.movable, min(CONFIRMATIONS, (self.scans + 1) // 2), planes)
        return slots, planes

    @property
    def _oldest(self) -> int:
        return max(self._first_scan, self._scan - LIFETIME)


def _place(patches: Patches, pose: Pose) -> Array:
    """(k, 6) points and normals in the map."""
    placed = np.empty((len(patches), 6))
    _transform(patches.points, patches.normals, pose.rotation, pose.translation, placed)
    return placed


@kernel
def _transform(points: Array, normals: Array, rotation: Array, shift: Array, placed: Array) -> None:
    for axis in range(3):
        a, b, c, d = rotation[axis, 0], rotation[axis, 1], rotation[axis, 2], shift[axis]
        for i in range(len(points)):
            placed[i, axis] = a * points[i, 0] + b * points[i, 1] + c * points[i, 2] + d
            placed[i, 3 + axis] = a * normals[i, 0] + b * normals[i, 1] + c * normals[i, 2]

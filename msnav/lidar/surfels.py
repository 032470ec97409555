"""The local map: small planes (surfels) of two sizes. Coarse ones serve where scan lines lie far apart."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.pose import Pose
from msnav.lidar import surfel_table as table
from msnav.lidar.patches import Patches

# A surfel expires when it has been out of sight for both so many scans and so many metres of travel. After a
# loop, older surfels would pull the pose by the drift since.
LIFETIME, LIFE_TRAVEL = 100, 100.0
MAX_LIFETIME = 3000  # scans
SMALL_SCALE = 0.6  # of the patches, under which the map's finest level is used
SMALL_CONFIRMATIONS = 2  # scans before any surfel counts there, as people join the walls in one cluster


class SurfelMap:
    def __init__(self) -> None:
        self._buckets = np.full((1 << table.BUCKET_BITS, 2, table.WAYS), -1, np.int64)
        self._planes = np.full((table.WAYS << table.BUCKET_BITS, 8), 0.0)
        self._moments = np.full((table.WAYS << table.BUCKET_BITS, 13), 0.0)
        self._scan = 0
        self._first_scan = 0
        self._position = np.zeros(3)
        self._travel: deque[float] = deque((0.0,), MAX_LIFETIME)  # m up to each scan that is still in the map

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
            self._buckets,
            self._planes,
            self._moments,
            self._oldest,
            self._scan,
            placed,
            _fine(patches),
            slots,
            touched,
        )
        table.refit(self._planes, self._moments, touched[:count])
        self._scan += 1
        self._travel.append(self._travel[-1] + math.dist(pose.translation, self._position))
        self._position = pose.translation
        while len(self._travel) > LIFETIME and self._travel[-1] - self._travel[0] > LIFE_TRAVEL:
            self._travel.popleft()

    def nearest(self, patches: Patches, pose: Pose, reach: float) -> tuple[Array, Array]:
        """Each patch's slot, and its surfel's normal, offset (normal . point on it) and variance: (k, 5).

        The variance is infinite where there is no surfel to use. ``reach`` is how far off the plane to look.
        """
        cells = int(reach / table.DEPTHS[_fine(patches)] + 0.5)
        slots, planes = np.empty(len(patches), np.int64), np.empty((len(patches), 5))
        candidates = np.empty((len(patches), 2 * cells + 2), np.int32)
        table.find(
            self._buckets,
            self._planes,
            self._oldest,
            _place(patches, pose),
            _fine(patches),
            cells,
            candidates,
            slots,
        )
        most = (self.scans + 1) // 2
        least = min(SMALL_CONFIRMATIONS, most) if patches.scale < SMALL_SCALE else 1
        table.read(self._planes, slots, patches.movable, least, min(table.CONFIRMATIONS, most), planes)
        return slots, planes

    @property
    def _oldest(self) -> int:
        return max(self._first_scan, self._scan - len(self._travel))


def _fine(patches: Patches) -> int:
    """The finer of the two levels that these patches use."""
    return int(patches.scale >= SMALL_SCALE)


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

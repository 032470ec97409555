"""A cloud that is thinned as it grows: the mean position and intensity in each voxel."""

from __future__ import annotations

import math

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.pose import Pose

_EVERYWHERE = np.array((-np.inf, -np.inf, np.inf, np.inf))
_MASK = (1 << 21) - 1  # of each axis in a key


class Centroids:
    """Unlike ``cloud.voxels.thin``, it keeps its hash table, so a scan costs its own points and no more."""

    def __init__(self, voxel_m: float) -> None:
        self._voxel, self._used = voxel_m, 0
        self._keys, self._sums = np.empty(0, np.int64), np.empty((0, 5))  # x, y, z, intensity and count
        self._table = np.empty(0, np.int32)

    def __len__(self) -> int:
        return self._used

    def add(self, points: Array, intensities: Array, pose: Pose, box: Array = _EVERYWHERE) -> None:
        """Move (n, 3) points by ``pose``, and add those within the least and greatest x and y of ``box``."""
        if self._used + len(points) > len(self._keys):
            self._grow(1 << (self._used + len(points)).bit_length())
        points, intensities = (np.require(a, np.float32, ("C", "W")) for a in (points, intensities))
        state = self._table, self._keys, self._sums, self._used
        self._used = _add(points, intensities, pose.matrix, box, self._voxel, *state)

    def cloud(self) -> tuple[Array, Array]:
        """(n, 3) points and (n,) intensities."""
        sums = self._sums[: self._used]
        return sums[:, :3] / sums[:, 4:], sums[:, 3] / sums[:, 4]

    def _grow(self, size: int) -> None:
        keys, sums, used = np.empty(size, np.int64), np.zeros((size, 5)), self._used
        keys[:used], sums[:used] = self._keys[:used], self._sums[:used]
        self._keys, self._sums, self._table = keys, sums, np.full(2 * size, -1, np.int32)
        _enter(self._table, keys, used)


@kernel
def _slot_of(key: int, table: Array, keys: Array) -> int:
    """Where a key is, or else where it belongs."""
    last = len(table) - 1
    slot = ((key >> 42) * 73856093 ^ (key >> 21 & _MASK) * 19349663 ^ (key & _MASK) * 83492791) & last
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & last
    return slot


@kernel
def _enter(table: Array, keys: Array, used: int) -> None:
    for row in range(used):
        table[_slot_of(keys[row], table, keys)] = row


@kernel
def _add(
    points: Array,
    shades: Array,
    m: Array,
    box: Array,
    size: float,
    table: Array,
    keys: Array,
    sums: Array,
    used: int,
) -> int:
    row = -1
    for n in range(len(points)):
        a, b, c = points[n, 0], points[n, 1], points[n, 2]
        x = m[0, 0] * a + m[0, 1] * b + m[0, 2] * c + m[0, 3]
        y = m[1, 0] * a + m[1, 1] * b + m[1, 2] * c + m[1, 3]
        if not (box[0] <= x < box[2] and box[1] <= y < box[3]):
            continue
        z = m[2, 0] * a + m[2, 1] * b + m[2, 2] * c + m[2, 3]
        i, j, k = math.floor(x / size), math.floor(y / size), math.floor(z / size)
        key = (i & _MASK) << 42 | (j & _MASK) << 21 | (k & _MASK)
        if row < 0 or keys[row] != key:
            slot = _slot_of(key, table, keys)
            if table[slot] < 0:
                table[slot], keys[used] = used, key
                used += 1
            row = table[slot]
        for column, value in enumerate(
            (x, y, z, np.float64(shades[n]) if math.isfinite(shades[n]) else 0.0, 1.0)
        ):
            sums[row, column] += value
    return used

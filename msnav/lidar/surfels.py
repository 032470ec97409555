"""The local map: small planes (surfels) in a hash table of fixed size.

A surfel's key is its cell and the axis that it faces, so the walls at a corner, the two sides of a sign and
the ground under them never mix. A new surfel takes the place of the one in its bucket that was seen longest
ago. Nothing is ever swept or rehashed, so time and memory do not depend on the length of the drive.
"""

from __future__ import annotations

import math

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.pose import Pose
from msnav.lidar.patches import Patches
from msnav.lidar.scalar import Triple, thinnest_axis

WIDTH = 1.0  # m across a cell
DEPTH = 0.5  # m along the axis that it faces
BUCKET_BITS = 14
WAYS = 4
LIFETIME = 100  # scans out of sight; after a loop, older surfels would pull the pose by the drift since
MERGE_DISTANCE = 0.15  # m from a surfel's plane
MIN_ALIGNMENT = 0.7  # the cosine between a patch's normal and its surfel's
NORMAL_PRIOR = 0.02  # m2 of spread that the patches' own normals count for against the fit to their centres
CONFIRMATIONS = 3  # scans before a surfel counts: what a moving vehicle leaves behind is seen once
SURFACE_VARIANCE = 0.02**2  # m2 that no fit removes
YOUNG_VARIANCE = 0.04**2  # m2, shared out among a surfel's patches

KEY, LAST_SEEN = 0, 1  # rows of a bucket
CENTRE, NORMAL, VARIANCE, SCANS = 0, 3, 6, 7  # columns of `planes`
COUNT, MEAN, SCATTER, NORMAL_SUM = 0, 1, 4, 10  # columns of `moments`


class SurfelMap:
    def __init__(self) -> None:
        self._buckets = np.full((1 << BUCKET_BITS, 2, WAYS), -1, np.int64)
        self._planes = np.full((WAYS << BUCKET_BITS, 8), 0.0)
        self._moments = np.full((WAYS << BUCKET_BITS, 13), 0.0)
        self._scan = 0
        self._first_scan = 0

    @property
    def scans(self) -> int:
        """How many scans were the map reaches back."""
        return self._scan - self._first_scan

    def clear(self) -> None:
        self._first_scan = self._scan

    def keep_latest(self) -> None:
        """Forget the surfels that the latest scan did not see."""
        self._first_scan = max(self._first_scan, self._scan - 1)

    def add(self, patches: Patches, pose: Pose) -> None:
        points, normals = pose.apply(patches.points), patches.normals @ pose.rotation.T
        slots = np.empty(len(patches), np.int64)
        _find(self._buckets, self._planes, self._oldest, points, normals, 0, 0, slots)
        touched = _merge(
            self._buckets, self._planes, self._moments, self._oldest, self._scan, points, normals, slots
        )
        _refit(self._planes, self._moments, slots[:touched])
        self._scan += 1

    def nearest(self, points: Array, normals: Array, pose: Pose, reach: float) -> Array:
        """For each patch, its surfel's normal, offset (normal . point on it) and variance: (k, 5).

        The variance is infinite where no surfel was found. ``reach`` is how far to look along the normal.
        """
        points, normals = pose.apply(points), normals @ pose.rotation.T
        slots, planes = np.empty(len(points), np.int64), np.empty((len(points), 5))
        confirmations = min(CONFIRMATIONS, (self.scans + 1) // 2)
        cells = int(reach / DEPTH + 0.5)
        _find(self._buckets, self._planes, self._oldest, points, normals, cells, confirmations, slots)
        _read(self._planes, slots, planes)
        return planes

    @property
    def _oldest(self) -> int:
        return max(self._first_scan, self._scan - LIFETIME)


@kernel
def _cell(points: Array, normals: Array, i: int) -> tuple[int, float]:
    """A patch's key but for its depth, and that depth in cells. Keys wrap after 500 km."""
    x, y, z = abs(normals[i, 0]), abs(normals[i, 1]), abs(normals[i, 2])
    axis = 2 if z >= max(x, y) else (1 if y >= x else 0)
    u = math.floor(points[i, 1 if axis == 0 else 0] / WIDTH) & 0xFFFFF
    v = math.floor(points[i, 1 if axis == 2 else 2] / WIDTH) & 0xFFFFF
    face = 2 * axis + (normals[i, axis] > 0.0)
    return (face << 60) | (u << 40) | (v << 20), points[i, axis] / DEPTH


@kernel
def _bucket(key: int) -> np.uint64:
    mixed = np.uint64(key ^ (key >> 29)) * np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing
    return mixed >> np.uint64(64 - BUCKET_BITS)


@kernel
def _slot(buckets: Array, key: int, oldest: int) -> int:
    bucket, slot = _bucket(key), -1
    for way in range(WAYS):
        live = (buckets[bucket, KEY, way] == key) & (buckets[bucket, LAST_SEEN, way] >= oldest)
        slot = np.int64(bucket) * WAYS + way if live else slot
    return slot


@kernel
def _height(planes: Array, slot: int, point: Triple) -> float:
    height = 0.0
    for axis in range(3):
        height += planes[slot, NORMAL + axis] * (point[axis] - planes[slot, CENTRE + axis])
    return height


@kernel
def _find(
    buckets: Array,
    planes: Array,
    oldest: int,
    points: Array,
    normals: Array,
    cells: int,
    scans: int,
    out: Array,
) -> None:
    """The nearest aligned surfel in the two nearest cells of depth, and in ``cells`` more to each side."""
    for i in range(len(points)):
        column, depth = _cell(points, normals, i)
        near = math.floor(depth - 0.5)
        out[i], best = -1, np.inf
        for layer in range(near - cells, near + cells + 2):
            slot = _slot(buckets, column | (layer & 0xFFFFF), oldest)
            if slot < 0 or planes[slot, SCANS] < scans:
                continue
            alignment = 0.0
            for axis in range(3):
                alignment += planes[slot, NORMAL + axis] * normals[i, axis]
            distance = abs(_height(planes, slot, (points[i, 0], points[i, 1], points[i, 2])))
            if alignment > MIN_ALIGNMENT and distance < best:
                out[i], best = slot, distance


@kernel
def _read(planes: Array, slots: Array, out: Array) -> None:
    for i in range(len(slots)):
        slot = max(slots[i], 0)
        for axis in range(3):
            out[i, axis] = planes[slot, NORMAL + axis]
        out[i, 3] = -_height(planes, slot, (0.0, 0.0, 0.0))
        out[i, 4] = planes[slot, VARIANCE] if slots[i] >= 0 else np.inf


@kernel
def _merge(
    buckets: Array,
    planes: Array,
    moments: Array,
    oldest: int,
    scan: int,
    points: Array,
    normals: Array,
    slots: Array,
) -> int:
    """Add each patch to its surfel, or to that of its own cell. The changed slots end up first in ``slots``."""
    touched = 0
    for i in range(len(points)):
        slot, point = slots[i], (points[i, 0], points[i, 1], points[i, 2])
        if slot < 0 or abs(_height(planes, slot, point)) > MERGE_DISTANCE:
            column, depth = _cell(points, normals, i)
            key = column | (math.floor(depth) & 0xFFFFF)
            slot = _slot(buckets, key, oldest)
            fresh = slot < 0
            if fresh:
                bucket, way = np.int64(_bucket(key)), 0
                for other in range(1, WAYS):
                    way = (
                        other if buckets[bucket, LAST_SEEN, other] < buckets[bucket, LAST_SEEN, way] else way
                    )
                slot = bucket * WAYS + way
            seen = buckets[slot // WAYS, LAST_SEEN, slot % WAYS]
            if fresh and seen >= max(oldest, scan - 1):
                continue  # the bucket is full of surfels in sight
            if fresh or (seen < scan and planes[slot, SCANS] < 2):
                buckets[slot // WAYS, KEY, slot % WAYS] = key
                planes[slot, SCANS] = 0.0
                for column in range(moments.shape[1]):
                    moments[slot, column] = 0.0
        if buckets[slot // WAYS, LAST_SEEN, slot % WAYS] != scan:
            buckets[slot // WAYS, LAST_SEEN, slot % WAYS] = scan
            planes[slot, SCANS] += 1.0
            slots[touched] = slot
            touched += 1
        _accumulate(moments, slot, point, (normals[i, 0], normals[i, 1], normals[i, 2]))
    return touched


@kernel
def _accumulate(moments: Array, slot: int, point: Triple, normal: Triple) -> None:
    """Welford's update, which keeps its precision far from the origin."""
    moments[slot, COUNT] += 1.0
    share = 1.0 / moments[slot, COUNT]
    x, y, z = (
        point[0] - moments[slot, MEAN],
        point[1] - moments[slot, MEAN + 1],
        point[2] - moments[slot, MEAN + 2],
    )
    offset, products = (x, y, z), (x * x, x * y, x * z, y * y, y * z, z * z)
    for axis in range(3):
        moments[slot, MEAN + axis] += share * offset[axis]
        moments[slot, NORMAL_SUM + axis] += normal[axis]
    for term in range(6):
        moments[slot, SCATTER + term] += (1.0 - share) * products[term]


@kernel
def _refit(planes: Array, moments: Array, slots: Array) -> None:
    for slot in slots:
        count = moments[slot, COUNT]
        a, b, c = moments[slot, NORMAL_SUM], moments[slot, NORMAL_SUM + 1], moments[slot, NORMAL_SUM + 2]
        length = math.sqrt(a * a + b * b + c * c) + 1e-30
        a, b, c = a / length, b / length, c / length
        xx, xy, xz = moments[slot, SCATTER], moments[slot, SCATTER + 1], moments[slot, SCATTER + 2]
        yy, yz, zz = moments[slot, SCATTER + 3], moments[slot, SCATTER + 4], moments[slot, SCATTER + 5]
        prior = NORMAL_PRIOR * math.sqrt(count)
        normal = thinnest_axis(
            xx + prior * (1.0 - a * a),
            xy - prior * a * b,
            xz - prior * a * c,
            yy + prior * (1.0 - b * b),
            yz - prior * b * c,
            zz + prior * (1.0 - c * c),
            (a, b, c),
        )
        x, y, z = normal
        thickness = xx * x * x + yy * y * y + zz * z * z + 2.0 * (xy * x * y + xz * x * z + yz * y * z)
        for axis in range(3):
            planes[slot, CENTRE + axis] = moments[slot, MEAN + axis]
            planes[slot, NORMAL + axis] = normal[axis]
        planes[slot, VARIANCE] = SURFACE_VARIANCE + (4.0 * thickness + YOUNG_VARIANCE) / count

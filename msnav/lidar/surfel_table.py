"""The kernels of the map: surfels in a hash table of fixed size.

A surfel's key is its cell and the axis that it faces, so the walls at a corner, the two sides of a sign and
the ground under them never mix. A new surfel takes the place of the one in its bucket that was seen longest
ago. Nothing is ever swept or rehashed, so time and memory do not depend on the length of the drive.
The key also holds a level and a face, so it is not the plain voxel key of ``cloud``.
"""

from __future__ import annotations

import math

import numpy as np

from msnav.cloud.planes import plane_normal
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

# A scan uses two levels in a row, a fine and a coarse one: the first two in a small space, or the last two.
WIDTHS = (0.4, 1.0, 3.0)  # m across a cell
DEPTHS = (0.25, 0.5, 0.5)  # m along the axis that it faces
BUCKET_BITS = 14
WAYS = 4
MERGE_DISTANCE = 0.3  # depths from a surfel's plane
MIN_ALIGNMENT = 0.7  # the cosine between a patch's normal and its surfel's
NORMAL_PRIOR = 0.02  # m2 of spread that the patches' own normals count for against the fit to their centres
SURFACE_VARIANCES = (0.015**2, 0.02**2, 0.03**2)  # m2 that no fit removes
YOUNG_VARIANCE = 0.04**2  # m2, shared out among a surfel's patches
THICKNESS_WEIGHT = 4.0  # a surfel that is not flat errs alike for all the patches on it
# What could be a vehicle counts once it has been seen in one place by so many scans, none far from the next.
CONFIRMATIONS, MAX_ABSENCE = 3, 2

KEY, LAST_SEEN = 0, 1  # rows of a bucket
NORMAL, OFFSET, VARIANCE, SCANS, LEVEL = 0, 3, 4, 5, 6  # columns of `planes`
COUNT, MEAN, SCATTER, NORMAL_SUM = 0, 1, 4, 10  # columns of `moments`
_PER_WIDTH, _PER_DEPTH = 1.0 / np.array(WIDTHS), 1.0 / np.array(DEPTHS)
_MASK = (1 << 19) - 1  # keys wrap after 260 km, long after a surfel has expired


@kernel
def _cell(placed: Array, i: int, level: int) -> tuple[int, float]:
    """A patch's key but for its depth, and that depth in cells. ``placed`` holds points, then normals."""
    a, b, c = abs(placed[i, 3]), abs(placed[i, 4]), abs(placed[i, 5])
    axis = np.int64(b >= a)
    axis += (2 - axis) * (c >= max(a, b))
    scale = _PER_WIDTH[level]
    u = np.int64(np.floor(placed[i, np.uint8(axis == 0)] * scale)) & _MASK
    v = np.int64(np.floor(placed[i, np.uint8(2 - (axis == 2))] * scale)) & _MASK
    face = 8 * level + 2 * axis + (placed[i, np.uint8(3 + axis)] > 0.0)
    return (face << 57) | (u << 38) | (v << 19), placed[i, np.uint8(axis)] * _PER_DEPTH[level]


@kernel
def _bucket(key: int) -> np.uint64:
    mixed = np.uint64(key ^ (key >> 29)) * np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing
    return mixed >> np.uint64(64 - BUCKET_BITS)


@kernel
def _slot(buckets: Array, key: int, oldest: int) -> int:
    bucket, slot = _bucket(key), -1
    for way in range(WAYS):
        live = (buckets[bucket, KEY, way] == key) & (buckets[bucket, LAST_SEEN, way] >= oldest)
        slot = max(slot, (np.int64(bucket) * WAYS + way + 1) * live - 1)
    return slot


@kernel
def _distance(planes: Array, slot: int, placed: Array, i: int) -> float:
    """Of a patch from a surfel's plane; infinite if they face different ways."""
    a, b, c = planes[slot, NORMAL], planes[slot, NORMAL + 1], planes[slot, NORMAL + 2]
    distance = abs(a * placed[i, 0] + b * placed[i, 1] + c * placed[i, 2] - planes[slot, OFFSET])
    aligned = a * placed[i, 3] + b * placed[i, 4] + c * placed[i, 5] > MIN_ALIGNMENT
    return distance if aligned & (slot >= 0) else np.inf


@kernel
def find(
    buckets: Array,
    planes: Array,
    oldest: int,
    placed: Array,
    fine: int,
    reach: int,
    candidates: Array,
    slots: Array,
) -> None:
    """Each patch's nearest fine surfel, or else its nearest coarse one, or -1.

    It looks in the two nearest cells of depth, and ``reach`` more to each side. Hashing and comparing are
    loops of their own, with no branch on the table's contents, so that their cache misses overlap.
    """
    for i in range(len(placed)):
        slots[i] = -1
    for level in range(fine, fine + 2):
        for i in range(len(placed)):
            if slots[i] < 0:
                column, depth = _cell(placed, i, level)
                nearest = int(np.floor(depth - 0.5)) - reach
                for k in range(2 * reach + 2):
                    candidates[i, k] = _slot(buckets, column | ((nearest + k) & _MASK), oldest)
        for i in range(len(placed)):
            if slots[i] < 0:
                best, slot = np.inf, -1
                for k in range(2 * reach + 2):
                    distance = _distance(planes, candidates[i, k], placed, i)
                    slot += (candidates[i, k] - slot) * (distance < best)
                    best = min(best, distance)
                slots[i] = slot


@kernel
def read(planes: Array, slots: Array, movable: Array, least: int, confirmations: int, out: Array) -> None:
    for i in range(len(slots)):
        slot = slots[i]
        for column in range(VARIANCE):
            out[i, column] = planes[slot, column]
        usable = (slot >= 0) & (planes[slot, SCANS] >= (confirmations if movable[i] else least))
        out[i, VARIANCE] = planes[slot, VARIANCE] if usable else np.inf


@kernel
def merge(
    buckets: Array,
    planes: Array,
    moments: Array,
    oldest: int,
    scan: int,
    placed: Array,
    fine: int,
    slots: Array,
    touched: Array,
) -> int:
    """Add each patch to the surfel in ``slots`` if it lies on it, and to its own cells where it has none.

    Returns how many surfels changed; ``touched`` lists them.
    """
    count = 0
    for i in range(len(placed)):  # these come first, as that shields their surfels from eviction
        if _distance(planes, slots[i], placed, i) < MERGE_DISTANCE * DEPTHS[fine]:
            count = _add(buckets, planes, moments, scan, slots[i], placed, i, touched, count)
            slots[i] = 0 if planes[slots[i], LEVEL] == fine else 1
        else:
            slots[i] = 1 if slots[i] >= 0 and planes[slots[i], LEVEL] == fine else 2
    for i in range(len(placed)):
        for level in range(fine, fine + slots[i]):
            column, depth = _cell(placed, i, level)
            slot = _claim(buckets, planes, moments, oldest, scan, column | (math.floor(depth) & _MASK))
            if slot >= 0:
                planes[slot, LEVEL] = level
                count = _add(buckets, planes, moments, scan, slot, placed, i, touched, count)
    return count


@kernel
def _claim(buckets: Array, planes: Array, moments: Array, oldest: int, scan: int, key: int) -> int:
    """The slot of a cell. It is emptied if it is new, or if it holds what one earlier scan alone saw."""
    slot, bucket = _slot(buckets, key, oldest), np.int64(_bucket(key))
    way = slot % WAYS
    if slot < 0:
        for other in range(WAYS):
            way = other if buckets[bucket, LAST_SEEN, other] < buckets[bucket, LAST_SEEN, way] else way
        if buckets[bucket, LAST_SEEN, way] >= max(oldest, scan - 1):
            return -1  # the bucket is full of surfels in sight
    elif buckets[bucket, LAST_SEEN, way] == scan or planes[slot, SCANS] > 1.0:
        return slot
    slot = int(bucket * WAYS + way)
    buckets[bucket, KEY, way], planes[slot, SCANS] = key, 0.0
    for column in range(moments.shape[1]):
        moments[slot, column] = 0.0
    return slot


@kernel
def _add(
    buckets: Array,
    planes: Array,
    moments: Array,
    scan: int,
    slot: int,
    placed: Array,
    i: int,
    touched: Array,
    count: int,
) -> int:
    """Welford's update, which keeps its precision far from the origin."""
    at = np.uint32(slot)
    gap = scan - buckets[at // WAYS, LAST_SEEN, at % WAYS]
    first = gap != 0
    if gap > MAX_ABSENCE and planes[at, SCANS] < CONFIRMATIONS:  # it may be another thing in the same place
        planes[at, SCANS] = 0.0
    buckets[at // WAYS, LAST_SEEN, at % WAYS], touched[count] = scan, slot
    planes[at, SCANS] += first
    moments[at, COUNT] += 1.0
    share = 1.0 / moments[at, COUNT]
    x, y = placed[i, 0] - moments[at, MEAN], placed[i, 1] - moments[at, MEAN + 1]
    z = placed[i, 2] - moments[at, MEAN + 2]
    offset, products = (x, y, z), (x * x, x * y, x * z, y * y, y * z, z * z)
    for axis in range(3):
        moments[at, MEAN + axis] += share * offset[axis]
        moments[at, NORMAL_SUM + axis] += placed[i, 3 + axis]
    for term in range(6):
        moments[at, SCATTER + term] += (1.0 - share) * products[term]
    return count + first


@kernel
def refit(planes: Array, moments: Array, slots: Array) -> None:
    """Fit each plane to its patches' centres. Their mean normal decides what the centres leave open."""
    for slot in slots:
        count = moments[slot, COUNT]
        a, b, c = moments[slot, NORMAL_SUM], moments[slot, NORMAL_SUM + 1], moments[slot, NORMAL_SUM + 2]
        scale = 1.0 / (math.sqrt(a * a + b * b + c * c) + 1e-30)
        a, b, c = a * scale, b * scale, c * scale
        xx, xy, xz = moments[slot, SCATTER], moments[slot, SCATTER + 1], moments[slot, SCATTER + 2]
        yy, yz, zz = moments[slot, SCATTER + 3], moments[slot, SCATTER + 4], moments[slot, SCATTER + 5]
        prior = NORMAL_PRIOR * math.sqrt(count) * min(WIDTHS[int(planes[slot, LEVEL])], 1.0)
        x, y, z = plane_normal(
            (
                xx + prior * (1.0 - a * a),
                xy - prior * a * b,
                xz - prior * a * c,
                yy + prior * (1.0 - b * b),
                yz - prior * b * c,
                zz + prior * (1.0 - c * c),
            ),
            (a, b, c),
        )
        thickness = xx * x * x + yy * y * y + zz * z * z + 2.0 * (xy * x * y + xz * x * z + yz * y * z)
        floor = SURFACE_VARIANCES[int(planes[slot, LEVEL])]
        planes[slot, NORMAL], planes[slot, NORMAL + 1], planes[slot, NORMAL + 2] = x, y, z
        planes[slot, OFFSET] = (
            x * moments[slot, MEAN] + y * moments[slot, MEAN + 1] + z * moments[slot, MEAN + 2]
        )
        planes[slot, VARIANCE] = floor + (THICKNESS_WEIGHT * thickness + YOUNG_VARIANCE) / count

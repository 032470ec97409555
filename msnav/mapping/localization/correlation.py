"""Where a levelled cloud's upright surfaces fall on the map's, tried at every place and heading.

Seen from above, the map is a raster whose cells say which ways their upright surfaces face. The score of a
pose is the number of the cloud's cells that land on a cell that faces the same way.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from msnav.cloud.store import TILE_M, TileIndex
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.mapping.localization.prior_map import PriorMap
from msnav.mapping.localization.registration import OrientedPoints
from msnav.mapping.localization.surfels import IS_POST, NORMAL

FACINGS = 8  # over half a turn, as a map's normals have no sign: one bit each
MIN_UPRIGHT = 0.87  # the level part of an upright surface's normal
MIN_FACING_SHARE = 0.2
REACH = 60  # cells from the sensor
BLOCK = 160  # cells along the side of the area that is scored at once, which then stays in the cache
MOST_CELLS, MIN_CELLS = 250, 5  # of the cloud; a score is one byte
SECTORS = 8  # of heading. Each keeps its own peaks, as one place may fit at several headings
_POOL = 4  # cells along the side of the square that gives one peak
_AT_ONCE = 5

_rasters: WeakKeyDictionary[PriorMap, dict[tuple[int, TileIndex], Array]] = WeakKeyDictionary()


@dataclass(frozen=True, slots=True, eq=False)
class Region:
    """Where the sensor is known to be, seen from above, and perhaps how the cloud is turned."""

    centre: Array  # (2,)
    radius: float
    heading: float = 0.0
    heading_range: float = math.pi  # either way


class Peak(NamedTuple):
    score: float  # the share of the cloud's cells
    x: float
    y: float
    heading: float


def cell_size(level: int) -> float:
    return 2.0 ** (level - 3)


def find_peaks(
    cloud: OrientedPoints, prior: PriorMap, level: int, region: Region | None, most: int
) -> list[Peak]:
    """The best poses, no two of them alike, best first."""
    size = cell_size(level)
    cells, facings = _upright_cells(cloud, size)
    if len(cells) < MIN_CELLS:
        return []
    count = SECTORS * math.ceil(math.tau * max(np.percentile(np.hypot(*cells.T), 75), 8.0) / SECTORS / 1.2)
    steps = np.arange(count)
    low, high = prior.low[:2] / size - REACH / 2, prior.high[:2] / size + REACH / 2
    if region:
        off = np.abs((steps * math.tau / count - region.heading + math.pi) % math.tau - math.pi)
        steps = steps[off <= region.heading_range + math.tau / count]
        low = np.maximum(low, (region.centre - region.radius) / size - 1)
        high = np.minimum(high, (region.centre + region.radius) / size + 1)
    headings, sectors = steps * math.tau / count, steps * SECTORS // count
    turned = np.exp(1j * headings)[:, None] * (cells[:, 0] + 1j * cells[:, 1])
    planes = ((facings + headings[:, None]) * (FACINGS / math.pi)).astype(np.int64) % FACINGS
    places = np.stack((planes, np.rint(turned.real) + REACH, np.rint(turned.imag) + REACH)).astype(np.int64)
    peaks = [np.empty((0, 4))]
    for corner, shape in _blocks(prior, size, np.floor(low).astype(int), np.ceil(high).astype(int)):
        raster = _raster(prior, level, corner - REACH, shape + 2 * REACH)
        if raster.any():
            allowed = _allowed(region, corner, shape, size)
            peaks.append(_block_peaks(raster, places, sectors, allowed, most) + np.r_[0.0, corner, 0.0])
    score, i, j, step = np.concatenate(peaks).T
    rows = np.column_stack(
        (score / len(cells), (i + 0.5) * size, (j + 0.5) * size, headings[step.astype(int)])
    )
    return _distinct(rows[np.argsort(-rows[:, 0], kind="stable")], size, most)


def _upright_cells(cloud: OrientedPoints, size: float) -> tuple[Array, Array]:
    """(m, 2) places in cells, and (m,) azimuths of their normals. Rare facings are taken first."""
    usable = (np.hypot(*cloud.normals[:, :2].T) > MIN_UPRIGHT) & (
        np.hypot(*cloud.points[:, :2].T) < (REACH - 1) * size
    )
    places, normals = cloud.points[usable, :2] / size, cloud.normals[usable]
    azimuths = np.arctan2(normals[:, 1], normals[:, 0]) % math.pi
    bins = (azimuths * (FACINGS / math.pi)).astype(int) % FACINGS
    keys = np.floor(places) @ (4.0 * REACH * FACINGS, FACINGS) + bins
    keys, first, counts = np.unique(keys, return_index=True, return_counts=True)
    # A facing that most of its cell's points agree on is no stray normal.
    cell = np.unique(keys // FACINGS, return_inverse=True)[1]
    agreement = counts / (np.bincount(cell, counts)[cell] + 2.0)
    priority = np.sqrt(np.bincount(bins[first], minlength=FACINGS))[bins[first]] / agreement**2
    chosen = first[np.argsort(priority * (np.arange(1, len(first) + 1) * 0.6180339887 % 1.0))[:MOST_CELLS]]
    chosen = chosen[: len(chosen) // _AT_ONCE * _AT_ONCE]
    return places[chosen], azimuths[chosen]


def _blocks(prior: PriorMap, size: float, low: Array, high: Array) -> list[tuple[Array, Array]]:
    """The first cell and the shape of each block between two cells that has some of the map in or near it."""
    corners = np.array(sorted(prior.tiles)) * (TILE_M / size) - low
    reached = (-REACH / 2, TILE_M / size / 2, TILE_M / size + REACH / 2)
    numbers = np.concatenate([(corners + offset) // BLOCK for offset in product(reached, reached)])
    firsts = low + BLOCK * np.unique(numbers.astype(int), axis=0)
    firsts = firsts[((firsts >= low) & (firsts < high)).all(axis=1)]
    return [(first, np.minimum(-((first - high) // _POOL) * _POOL, BLOCK)) for first in firsts]


def _allowed(region: Region | None, corner: Array, shape: Array, size: float) -> Array:
    """Which cells of a block lie in the region."""
    if region is None:
        return np.ones(shape, bool)
    east, north = (corner[k] + 0.5 + np.arange(shape[k]) - region.centre[k] / size for k in (0, 1))
    return np.hypot(east[:, None], north) <= region.radius / size + 1.0


def _raster(prior: PriorMap, level: int, corner: Array, shape: Array) -> Array:
    """The facings of a rectangle of cells, as bits."""
    across, raster = round(TILE_M / cell_size(level)), np.zeros(shape, np.uint8)
    made = _rasters.setdefault(prior, {})
    first, last = corner // across, (corner + shape - 1) // across
    for index in product(range(first[0], last[0] + 1), range(first[1], last[1] + 1)):
        if index in prior.tiles:
            if (level, index) not in made:
                made[level, index] = _tile_raster(prior.tile(level, index).surfels, across)
            start = np.multiply(index, across) - 1 - corner
            (a, b), (c, d) = np.maximum(start, 0), np.minimum(start + across + 2, shape)
            raster[a:c, b:d] |= made[level, index][a - start[0] : c - start[0], b - start[1] : d - start[1]]
    return raster


def _tile_raster(surfels: Array, across: int) -> Array:
    """With a rim of one cell. A surfel counts for its two nearest facings in its four nearest cells.

    A facing needs a good share of all that stands in its cell, or foliage would fit anything.
    """
    standing = surfels[np.abs(surfels[:, NORMAL + 2]) < 0.5]
    east, north = standing[:, NORMAL], standing[:, NORMAL + 1]
    lower = np.floor(np.arctan2(north, east) * (FACINGS / math.pi) - 0.5).astype(int)
    i, j = np.clip(standing[:, :2] * (across / TILE_M) + 0.5, 0, across).astype(int).T
    cells, size = i * (across + 1) + j, (across + 1) ** 2
    flat = np.bincount(cells * FACINGS + lower % FACINGS, (east != 0.0) | (north != 0.0), size * FACINGS)
    flat = flat.reshape(size, FACINGS)
    counts = flat + np.roll(flat, 1, axis=1) + np.bincount(cells, standing[:, IS_POST], size)[:, None]
    bits = np.packbits(
        counts > MIN_FACING_SHARE * np.bincount(cells, None, size)[:, None], 1, bitorder="little"
    )
    raster = np.zeros((across + 2, across + 2), np.uint8)
    for right, up in product((0, 1), (0, 1)):
        raster[right : right + across + 1, up : up + across + 1] |= bits.reshape(across + 1, across + 1)
    return raster


def _block_peaks(raster: Array, places: Array, sectors: Array, allowed: Array, most: int) -> Array:
    """Rows of score, the two cell numbers, and the heading's number."""
    planes = (raster >> np.arange(FACINGS, dtype=np.uint8)[:, None, None]) & 1
    offsets = np.ravel_multi_index(tuple(places), planes.shape)
    rows, width = raster.shape[0] - 2 * REACH, raster.shape[1]
    best = np.zeros((SECTORS, rows * width), np.uint16)
    _correlate(planes.ravel(), offsets, sectors, rows * width - 2 * REACH, best)
    best = best.reshape(SECTORS, rows, width)[:, :, : -2 * REACH] * allowed
    best = best.reshape(SECTORS, rows // _POOL, _POOL, -1, _POOL)
    squares = best.transpose(0, 1, 3, 2, 4).reshape(-1, _POOL**2)
    top = np.argsort(squares.max(axis=1), kind="stable")[-4 * most :]
    sector, i, j = np.unravel_index(top, (SECTORS, best.shape[1], best.shape[3]))
    within, values = squares[top].argmax(axis=1), squares[top].max(axis=1)
    steps = np.searchsorted(sectors, sector) + (values & 255)
    found = np.column_stack((values >> 8, i * _POOL + within // _POOL, j * _POOL + within % _POOL, steps))
    return found[values >> 8 > 0]


@kernel
def _correlate(planes: Array, offsets: Array, sectors: Array, length: int, best: Array) -> None:
    """Sum shifted copies of the planes. ``best`` gets 256 x the score + the heading's step in its sector."""
    scores, step = np.empty(length, np.uint8), 0
    for heading in range(len(offsets)):
        scores[:], at = 0, offsets[heading]
        for k in range(0, len(at), _AT_ONCE):
            a, b, c = planes[at[k] :], planes[at[k + 1] :], planes[at[k + 2] :]
            d, e = planes[at[k + 3] :], planes[at[k + 4] :]
            for i in range(length):
                scores[i] += a[i] + b[i] + c[i] + d[i] + e[i]
        step = step + 1 if heading and sectors[heading] == sectors[heading - 1] else 0
        own = best[sectors[heading]]
        for i in range(length):
            own[i] = max(own[i], np.uint16(256 * scores[i] + step))


def _distinct(rows: Array, size: float, most: int) -> list[Peak]:
    peaks: list[Peak] = []
    while len(rows) and len(peaks) < most:
        peaks.append(peak := Peak(*rows[0].tolist()))
        near = np.hypot(rows[:, 1] - peak.x, rows[:, 2] - peak.y) < 2.5 * size
        rows = rows[~(near & (np.cos(rows[:, 3] - peak.heading) > math.cos(0.3)))]
    return peaks

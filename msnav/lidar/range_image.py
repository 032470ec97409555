"""The range image: a scan thinned to one point a cell of azimuth and elevation, with its neighbours known.

The rows come from the elevations in the scan itself. Ring numbers are never needed, so any number and
spacing of beams works, and so does a pattern that has no beams.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.scalar import f32, fast_atan2

ELEVATION_STEPS = 1800  # of 0.1 degrees
SECTORS = 64  # to measure how much of the circle the sensor covers
MIN_ROW_HEIGHT_DEG = 0.4  # finer cells cost time, and add nothing at the map's resolution
MAX_COLUMNS = 900  # 0.4 degrees each
MAX_GAPS = (4, 24)  # cells between neighbours: to bridge drop-outs, and for patterns of loose curves
MIN_LINKED = 0.75  # the share of pixels with both neighbours, under which the wider gap is used
NEARER = 0.9  # a later point takes a cell only if it is clearly in front; taking the nearest biases ranges


@dataclass(frozen=True, slots=True, eq=False)
class RangeImage:
    """The filled cells ("pixels"), row by row from the lowest, and by azimuth within a row."""

    points: Array  # (m, 3) float32 in the LiDAR's frame, as measured
    ranges: Array  # (m,) float32
    source: Array  # (m,) int32 index into the scan
    cells: Array  # (m,) int32: row x columns + column
    counts: Array  # (m,) int32 points of the scan in the cell
    left: Array  # (m,) int32 neighbouring pixel, or -1. It is the previous pixel but at the start of a row
    below: Array  # (m,) int32 neighbouring pixel, or -1
    row_starts: Array  # (rows + 1,) int32
    columns: int  # in a full turn

    def __len__(self) -> int:
        return len(self.ranges)

    @property
    def fill(self) -> float:
        """The share of the pixels whose next cell is filled too."""
        return float(np.count_nonzero(self.cells[1::7] == self.cells[:-1:7] + 1) / (len(self) // 7 + 1))


def project(points: Array, min_range: float, max_range: float) -> RangeImage:
    """Build the range image of (n, 3) float32 points. NaN points and those out of range are left out."""
    ranges, cells, rows, columns = _cells(points, min_range, max_range)
    grid = np.zeros((rows * columns, 2), np.int32)
    size = _fill(cells, ranges, grid)
    source, filled, counts, left, below = np.empty((5, size), np.int32)
    image = RangeImage(
        np.empty((size, 3), f32),
        np.empty(size, f32),
        source,
        filled,
        counts,
        left,
        below,
        np.empty(rows + 1, np.int32),
        columns,
    )
    for gap in MAX_GAPS:
        _link(grid, gap, np.full((columns, 2), -1, np.int32), source, counts, left, below, image.row_starts)
        if np.count_nonzero((left | below) >= 0) >= MIN_LINKED * size:
            break
    _gather(points, ranges, source, image.points, image.ranges)
    cells.take(source, out=filled, mode="clip")
    return image


def pixel_of_each_point(points: Array, min_range: float, max_range: float, image: RangeImage) -> Array:
    """For each point of the scan that gave ``image``, the pixel that stands for it, or -1."""
    ranges, cells, rows, columns = _cells(points, min_range, max_range)
    pixel_of_cell = np.full(rows * columns + 1, -1, np.int32)
    pixel_of_cell[image.cells] = np.arange(len(image))
    pixels = pixel_of_cell[cells]
    if len(image):
        pixels[image.ranges[pixels] < NEARER * ranges] = -1
    return pixels


def _cells(points: Array, min_range: float, max_range: float) -> tuple[Array, Array, int, int]:
    """Each point's range and cell (-1 if it is unusable), and the numbers of rows and columns."""
    ranges, turns = np.empty((2, len(points)), f32)
    cells = np.empty(len(points), np.int32)
    _to_polar(points.reshape(-1), f32(min_range), f32(max_range), ranges, turns, cells)
    histogram, sectors = np.zeros(ELEVATION_STEPS, np.int32), np.zeros(SECTORS, np.int32)
    _count_directions(cells, turns, histogram, sectors)
    used = np.flatnonzero(histogram)
    if len(used) == 0:
        return ranges, cells, 0, 1
    steps_per_degree = ELEVATION_STEPS / 180.0
    full_circle_count = histogram.sum() * SECTORS / np.count_nonzero(sectors)
    square_cell = math.sqrt(360.0 * (used[-1] - used[0] + 1) / steps_per_degree / full_circle_count)
    row_of_step = np.empty(ELEVATION_STEPS, np.int32)
    height = round(max(MIN_ROW_HEIGHT_DEG, square_cell) * steps_per_degree)
    rows, fullest = _choose_rows(histogram, height, row_of_step)
    columns = int(min(MAX_COLUMNS, max(SECTORS, fullest * SECTORS / np.count_nonzero(sectors))))
    _number_cells(cells, turns, row_of_step, columns)
    return ranges, cells, rows, columns


@kernel
def _to_polar(
    flat: Array, near: np.float32, far: np.float32, ranges: Array, turns: Array, steps: Array
) -> None:
    """Range, azimuth as a share of a turn from the rear, and the step of elevation (-1 if unusable)."""
    for i in range(len(ranges)):
        x, y, z = flat[3 * i], flat[3 * i + 1], flat[3 * i + 2]
        level = x * x + y * y
        distance = np.sqrt(level + z * z)
        usable = (distance >= near) & (distance <= far)
        step = (fast_atan2(z, np.sqrt(level)) * f32(1 / math.pi) + f32(0.5)) * f32(ELEVATION_STEPS - 1)
        ranges[i] = distance
        turns[i] = fast_atan2(y, x) * f32(0.49999 / math.pi) + f32(0.5) if usable else f32(0.0)
        steps[i] = np.int32(step if usable else f32(-1.0))


@kernel
def _count_directions(steps: Array, turns: Array, histogram: Array, sectors: Array) -> None:
    for i in range(len(steps)):
        if steps[i] >= 0:
            histogram[np.uint32(steps[i])] += 1
            sectors[np.uint32(turns[i] * f32(SECTORS))] = 1


@kernel
def _choose_rows(histogram: Array, height: int, row_of_step: Array) -> tuple[int, int]:
    """Open a row at each occupied elevation past the last row. Returns the rows and the fullest's count."""
    rows, end, count, fullest = 0, 0, 0, 0
    for step in range(len(histogram)):
        if histogram[step] > 0 and step >= end:
            rows, end, count = rows + 1, step + height, 0
        count += histogram[step]
        fullest = max(fullest, count)
        row_of_step[step] = rows - 1
    return rows, fullest


@kernel
def _number_cells(steps: Array, turns: Array, row_of_step: Array, columns: int) -> None:
    for i in range(len(steps)):
        if steps[i] >= 0:
            steps[i] = row_of_step[np.uint32(steps[i])] * columns + np.int32(turns[i] * f32(columns))


@kernel
def _fill(cells: Array, ranges: Array, grid: Array) -> int:
    """Give each cell its point and its count. Returns the number of filled cells."""
    filled = 0
    for i in range(len(cells)):
        if cells[i] >= 0:
            cell = np.uint32(cells[i])
            empty = grid[cell, 1] == 0
            held = np.uint32(grid[cell, 0])
            grid[cell, 0] = np.uint32(i) if empty | (ranges[i] < f32(NEARER) * ranges[held]) else held
            grid[cell, 1] += 1
            filled += empty
    return filled


@kernel
def _link(
    grid: Array,
    gap: int,
    last: Array,
    source: Array,
    counts: Array,
    left: Array,
    below: Array,
    row_starts: Array,
) -> None:
    """List the filled cells with their neighbours. ``last`` holds each column's latest pixel and its row."""
    columns, pixel = len(last), np.uint32(0)
    for row in range(len(row_starts) - 1):
        row_starts[row] = pixel
        first, previous = -1, -columns
        for column in range(columns):
            cell = np.uint32(row * columns + column)
            if grid[cell, 1] == 0:
                continue
            source[pixel], counts[pixel] = grid[cell, 0], grid[cell, 1]
            left[pixel] = np.int32(pixel) - 1 if column - previous <= gap else -1
            below[pixel] = last[column, 0] if row - last[column, 1] <= gap else -1
            last[column, 0], last[column, 1] = pixel, row
            first, previous = column if first < 0 else first, column
            pixel = np.uint32(pixel + 1)
        if first >= 0 and first + columns - previous <= gap:
            left[row_starts[row]] = np.int32(pixel) - 1
    row_starts[-1] = pixel


@kernel
def _gather(points: Array, ranges: Array, source: Array, out_points: Array, out_ranges: Array) -> None:
    for pixel in range(len(source)):
        i = np.uint32(source[pixel])
        out_ranges[pixel] = ranges[i]
        for axis in range(3):
            out_points[pixel, axis] = points[i, axis]

"""Normals for a pattern with no rows, such as a Livox's: a plane through each pixel's neighbours."""

from __future__ import annotations

import math

import numpy as np

from msnav.cloud.planes import apply, plane_normal
from msnav.geometry.algebra import Vec, dot, plus, store, times
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.segmentation import Segmentation

MAX_PATCHES = 2500
SPACING = 0.05  # m between the pixels that are taken, where they lie closer
REACH = 0.3  # m to each side of a pixel
MIN_CELLS, MAX_CELLS = 2, 16  # the same, in the image
STEPS = 4  # cells to each side that are looked at, at the most
MAX_DISTANCE = 1.5  # m
MAX_STRETCH = 8.0  # of a distance over its part across the ray: a surface that is seen at 7 degrees
GROUND_DISTANCE = 0.3  # of the range; the ground is seen at any slant
MIN_NEIGHBOURS = 6
MIN_WIDTH = 0.04  # m RMS in the plane's narrower direction
MAX_THICKNESS = 0.7  # of that width


def fit_neighbourhoods(parts: Segmentation) -> tuple[Array, Array]:
    """The pixels whose surroundings are flat, and their (n, 3) unit normals, which face the sensor."""
    image, scale = parts.image, parts.extent.scale
    grid = np.full((len(image.row_starts) - 1) * image.columns, -1, np.int32)
    grid[image.cells] = np.arange(len(image))
    widths = image.ranges * (2.0 * math.pi / image.columns)  # m across a cell
    shares = np.minimum((widths / (scale * SPACING)) ** 2, 1.0)
    shares *= min(MAX_PATCHES / max(shares.sum(), 1.0), 1.0)
    pixels = np.flatnonzero(np.diff(np.cumsum(shares, dtype=float).astype(int), prepend=0))
    normals = np.zeros((len(pixels), 3))
    reaches = np.clip(scale * REACH / widths[pixels], MIN_CELLS, MAX_CELLS).astype(np.int64)
    _fit(
        parts.points,
        parts.ground,
        grid.reshape(-1, image.columns),
        image.cells,
        pixels,
        reaches,
        parts.sweep.origin,
        normals,
    )
    flat = normals.any(axis=1)
    return pixels[flat], normals[flat]


@kernel
def _point(points: Array, i: int) -> Vec:
    return np.float64(points[i, 0]), np.float64(points[i, 1]), np.float64(points[i, 2])


@kernel
def _fit(
    points: Array,
    ground: Array,
    grid: Array,
    cells: Array,
    pixels: Array,
    reaches: Array,
    origin: Array,
    normals: Array,
) -> None:
    """A window that holds too few points, or one line of them, is doubled once."""
    rows, columns = grid.shape
    for k in range(len(pixels)):
        centre, (row, column) = _point(points, pixels[k]), divmod(np.int64(cells[pixels[k]]), columns)
        back = plus(_point(origin[None], 0), centre, -1.0)
        distance, on_ground = math.sqrt(dot(back, back)), ground[pixels[k]]
        back = times(back, 1.0 / distance)
        for reach in (reaches[k], 2 * reaches[k]):
            n, stride = 1e-9, (reach + STEPS - 1) // STEPS
            sx = sy = sz = xx = xy = xz = yy = yz = zz = 0.0
            for i in range(max(row - reach, 0), min(row + reach + 1, rows), stride):
                for j in range(column - reach, column + reach + 1, stride):
                    other = grid[i, j - columns * (j >= columns)]
                    if other < 0:
                        continue
                    x, y, z = offset = plus(_point(points, other), centre, -1.0)
                    squared = dot(offset, offset)
                    across = squared - dot(offset, back) ** 2
                    near = squared <= min(MAX_STRETCH**2 * across, MAX_DISTANCE**2)
                    if ground[other] and squared < (GROUND_DISTANCE * distance) ** 2 if on_ground else near:
                        n, sx, sy, sz = n + 1.0, sx + x, sy + y, sz + z
                        xx, xy, xz, yy, yz, zz = (
                            xx + x * x,
                            xy + x * y,
                            xz + x * z,
                            yy + y * y,
                            yz + y * z,
                            zz + z * z,
                        )
            x, y, z = sx / n, sy / n, sz / n
            xx, xy, xz = xx / n - x * x, xy / n - x * y, xz / n - x * z
            yy, yz, zz = yy / n - y * y, yz / n - y * z, zz / n - z * z
            normal = plane_normal((xx, xy, xz, yy, yz, zz), back)
            # The other two eigenvalues follow from the trace and the sum of the principal minors.
            least = dot(normal, apply((xx, xy, xz, yy, yz, zz), normal))
            rest = xx + yy + zz - least
            product = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz - least * rest
            middle = 0.5 * (rest - math.sqrt(max(rest * rest - 4.0 * product, 0.0)))
            if n >= MIN_NEIGHBOURS and middle > MIN_WIDTH**2:
                if least < MAX_THICKNESS**2 * middle and dot(normal, back) > (
                    0.0 if on_ground else 0.5 / MAX_STRETCH
                ):
                    store(normals[k], 0, normal)
                break

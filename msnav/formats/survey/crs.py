"""Between a local east-north-up frame, where all is computed, and the coordinates of a CRS."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable
from itertools import combinations_with_replacement, product

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError
from pyproj.transformer import AreaOfInterest, TransformerGroup

from msnav.errors import InputError, quoted
from msnav.geometry import wgs84
from msnav.geometry.arrays import Array

log = logging.getLogger("msnav.crs")

GEODETIC, ECEF = "EPSG:4979", "EPSG:4978"
_TOLERANCE_M = 2e-5  # of the polynomial that stands in for PROJ over one block
_FEWEST_FITTED = 2000  # points; PROJ itself is as quick for fewer
_CHECKED = 200
_PAIRS = list(combinations_with_replacement(range(3), 2))
_NODES = np.array(list(product((-1.0, 0.0, 1.0), repeat=3)))
_PIECE = 16_384  # rows at a time, which stay in the cache


def parse_crs(text: str) -> CRS:
    try:
        crs = CRS.from_user_input(text)
    except ProjError:
        raise InputError(
            f"--crs {quoted(text)} is no CRS that PROJ knows. Give one like EPSG:32631."
        ) from None
    if not (crs.is_projected or crs.is_geographic or crs.is_geocentric):
        raise InputError(
            f"--crs: {crs.name} gives no place on Earth. Give one like EPSG:32631 or 25831+5709."
        )
    return crs


def utm_at(frame: wgs84.LocalFrame) -> CRS:
    zone = int((math.degrees(frame.longitude) + 180.0) % 360.0 // 6.0) + 1
    return CRS.from_epsg((32600 if frame.latitude >= 0 else 32700) + zone)


def metres_per_unit(crs: CRS | None) -> Array:
    """Of x, y and z. Where a CRS says nothing of heights, they have the unit of its other axes."""
    if crs is None:
        return np.ones(3)
    sizes = [axis.unit_conversion_factor for axis in crs.axis_info]
    if crs.is_geographic:
        return np.array([sizes[0] * wgs84.SEMI_MAJOR_AXIS] * 2 + [sizes[2] if len(sizes) > 2 else 1.0])
    return np.array([sizes[0], sizes[1], sizes[-1]])


def frame_at(crs: CRS, coordinates: Array) -> wgs84.LocalFrame:
    """A local frame near a point of a CRS. Its height is zero."""
    flat = crs if crs.is_geocentric else crs.to_2d()
    longitude, latitude = Transformer.from_crs(flat, GEODETIC, always_xy=True).transform(*coordinates)[:2]
    if not math.isfinite(longitude + latitude):
        raise InputError(f"{np.round(coordinates, 1)} is no place in {crs.name}. Correct the file's CRS.")
    return wgs84.LocalFrame(math.radians(latitude), math.radians(longitude), 0.0)


def _covers(crs: CRS, east: float, north: float) -> bool:
    """Whether a longitude and latitude lie in the CRS's area of use, or a few degrees outside."""
    area = crs.area_of_use
    if not area or area.east - area.west > 350:
        return True
    between = (east - area.west + 3) % 360 <= (area.east - area.west) % 360.001 + 6
    return area.south - 1 <= north <= area.north + 1 and between


def lies_in(crs: CRS, easting: float, northing: float) -> bool:
    flat = crs.sub_crs_list[0] if crs.is_compound else crs
    east, north = Transformer.from_crs(flat, flat.geodetic_crs, always_xy=True).transform(easting, northing)
    return math.isfinite(east + north) and _covers(flat, east, north)


def _transformer(crs: CRS, frame: wgs84.LocalFrame) -> Transformer:
    """The best operation for this place. One that would pass heights through unchanged is refused."""
    east, north = (math.degrees(frame.longitude) + 180.0) % 360.0 - 180.0, math.degrees(frame.latitude)
    if not _covers(crs, east, north):
        log.warning("The survey, at %.2f, %.2f deg, lies outside the area of %s.", north, east, crs.name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about missing grids, which are named below
        # Up to pyproj 3.7.0, an area of zero size finds no operation.
        here = AreaOfInterest(
            east, max(north - 1e-6, -90.0), min(east + 1e-6, 180.0), min(north + 1e-6, 90.0)
        )
        group = TransformerGroup(GEODETIC, crs, always_xy=True, area_of_interest=here)
    wanted = [] if group.best_available else group.unavailable_operations[0].grids
    grids = " and ".join(grid.short_name for grid in wanted if not grid.available)
    usable = [t for t in group.transformers if "ballpark vertical" not in t.description.lower()]
    if not usable:
        cause = f"needs the grid {grids}, which is not installed" if grids else "has no geoid model here"
        remedy = "Install it with `pyproj sync --file NAME`, or choose" if grids else "Choose"
        raise InputError(
            f"{crs.name} {cause}, so heights would be wrong by tens of metres. "
            f"{remedy} a CRS with no vertical datum, for ellipsoidal heights."
        )
    if grids or "ballpark" in usable[0].description.lower():
        good_to = f"{usable[0].accuracy:g} m" if usable[0].accuracy >= 0 else "an unknown amount"
        remedy = f" Install {grids} with `pyproj sync --file NAME` for better." if grids else ""
        log.warning("The datum shift to %s may be off by %s.%s", crs.name, good_to, remedy)
    return usable[0]


def _terms(unit: Array) -> Array:
    """(10, n): the terms of a quadratic in (3, n) coordinates."""
    terms = np.empty((10, unit.shape[1]))
    terms[0], terms[1:4] = 1.0, unit
    for row, (i, j) in enumerate(_PAIRS, 4):
        np.multiply(unit[i], unit[j], out=terms[row])
    return terms


def _fitted(exact: Callable[[Array], Array], points: Array, metres_in: Array, metres_out: Array) -> Array:
    """A projection is all but quadratic over one block, and that is several times faster than PROJ.

    The quadratic is checked against PROJ on the block's box and on a sample, and used only if it agrees.
    """
    if len(points) < _FEWEST_FITTED:
        return exact(points)
    low, high = (np.array([extreme(points[:, i]) for i in range(3)]) for extreme in (np.min, np.max))
    centre, half = 0.5 * (low + high), np.maximum(0.5 * (high - low), 1.0 / metres_in)
    known = np.r_[_NODES, 0.5 * _NODES, (points[:: len(points) // _CHECKED] - centre) / half]
    values, terms = exact(centre + known * half), _terms(known.T).T
    if not np.isfinite(values).all():
        return exact(points)
    weights = np.linalg.lstsq(terms, values - values[0], rcond=None)[0]
    if np.abs((terms @ weights + values[0] - values) * metres_out).max() > _TOLERANCE_M:
        return exact(points)
    weights[0] += values[0]
    out = np.empty((len(points), 3))
    for start in range(0, len(points), _PIECE):
        unit = (points[start : start + _PIECE].T.copy() - centre[:, None]) / half[:, None]
        np.matmul(_terms(unit).T, weights, out=out[start : start + _PIECE])
    return out


class Projection:
    """Coordinates are easting or longitude first. With no vertical datum, heights are ellipsoidal."""

    def __init__(self, frame: wgs84.LocalFrame, crs: CRS) -> None:
        self.frame, self.crs, self.metres = frame, crs, metres_per_unit(crs)
        self._transformer = _transformer(crs, frame)
        self._height_unit = self.metres[2] if len(crs.axis_info) == 2 else 1.0  # PROJ leaves those in metres

    def to_crs(self, positions: Array) -> Array:
        return _fitted(self._to_crs, positions, np.ones(3), self.metres)

    def to_local(self, coordinates: Array) -> Array:
        return _fitted(self._to_local, coordinates, self.metres, np.ones(3))

    def _to_crs(self, positions: Array) -> Array:
        latitude, longitude, height = self.frame.to_geodetic(positions)
        x, y, z = self._transformer.transform(np.degrees(longitude), np.degrees(latitude), height)
        return np.column_stack([x, y, z / self._height_unit])

    def _to_local(self, coordinates: Array) -> Array:
        x, y, z = coordinates.T
        east, north, height = self._transformer.transform(x, y, z * self._height_unit, direction="INVERSE")
        return self.frame.from_geodetic(np.radians(north), np.radians(east), height)

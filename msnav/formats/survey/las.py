"""LAS and LAZ files, read and written a block at a time."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import laspy
import numpy as np
from laspy.header import GpsTimeType
from lazrs import LazrsError
from pyproj import CRS
from pyproj.crs import CompoundCRS
from pyproj.exceptions import ProjError

from msnav import __version__
from msnav.errors import InputError
from msnav.formats.output import atomic_file
from msnav.formats.survey.clocks import ADJUSTED_GPS
from msnav.formats.survey.crs import ECEF, Projection, metres_per_unit, utm_at
from msnav.formats.text.files import require_file
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND, WEEK, gps_from_utc
from msnav.geometry.wgs84 import LocalFrame

log = logging.getLogger("msnav.las")

Record = Any  # laspy's ScaleAwarePointRecord
SUFFIXES = (".las", ".laz")
BLOCK_POINTS = 500_000  # ten LAZ chunks, which are packed in parallel
RESOLUTION_M = 0.00025  # 32 bits then reach 536 km each way
_DECIBEL_ZERO = 32_768  # signed intensities are reflectances, stored in thousandths of a decibel about this
_DAMAGE = (laspy.LaspyException, LazrsError, ValueError, EOFError, OverflowError, IndexError)
# GeoTIFF keys that laspy does not read, and their values.
_MODEL, _PROJECTION, _LINEAR_UNIT, _VERTICAL_CRS, _VERTICAL_UNIT = 1024, 3074, 3076, 4096, 4099
_PROJECTED, _GEOCENTRIC = 1, 3
_ELLIPSOIDS = range(5001, 5100)  # GeoTIFF 1.0 named a vertical CRS by its ellipsoid, or by its datum:
_OF_DATUM = {5101: 5701, 5102: 5702, 5103: 5703, 5104: 5736, 5105: 5705, 5106: 5611}
_UNITS_M = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}


def _geo_keys(header: laspy.LasHeader) -> dict[int, int]:
    directories = header.vlrs.get("GeoKeyDirectoryVlr")
    keys = [key for directory in directories for key in directory.geo_keys]
    return {key.id: key.value_offset for key in keys if key.tiff_tag_location == 0}


def _with_heights(crs: CRS, code: int, path: Path) -> CRS:
    """Add the vertical CRS that a GeoTIFF key names."""
    if not code or code in _ELLIPSOIDS or len(crs.axis_info) > 2:
        return crs
    with suppress(ProjError):
        vertical = CRS.from_epsg(_OF_DATUM.get(code, code))
        if vertical.is_vertical:
            return CRS(CompoundCRS(f"{crs.name} + {vertical.name}", [crs, vertical]).to_wkt())
        if vertical.is_geographic or vertical.is_geocentric:  # GeoTIFF 1.1's way to say ellipsoidal
            return crs
    log.warning("%s: its vertical CRS, code %d, is not known. Heights are taken as ellipsoidal.", path, code)
    return crs


def _crs_of(header: laspy.LasHeader, path: Path) -> CRS | None:
    keys = _geo_keys(header)
    try:
        crs = header.parse_crs()
        if any(vlr.record_id == 2112 for vlr in (*header.vlrs, *(header.evlrs or ()))) and crs:  # WKT
            return _with_heights(crs, keys.get(_VERTICAL_CRS, 0), path) if crs.geodetic_crs else None
        if keys.get(_MODEL) == _GEOCENTRIC:
            return CRS(ECEF)
        if keys.get(_MODEL) == _PROJECTED and not (crs and crs.is_projected):
            hemisphere, zone = divmod(keys.get(_PROJECTION, 0) - 16000, 100)
            utm = hemisphere in (0, 1) and 1 <= zone <= 60 and keys.get(_LINEAR_UNIT, 9001) == 9001
            crs = CRS.from_epsg(32600 + 100 * hemisphere + zone) if utm else None
        return _with_heights(crs, keys.get(_VERTICAL_CRS, 0), path) if crs else None
    except ProjError:
        log.warning("%s names a CRS that PROJ cannot read. It is taken to have none.", path)
        return None


class LasFile:
    """A LAS or LAZ file. It holds no open handle, so it can go to another process."""

    def __init__(self, path: Path) -> None:
        require_file(path)
        self.path = path.resolve()
        with self._reader() as reader:
            self.header = header = reader.header
        self.count = int(header.point_count)
        whole = header.offset_to_point_data + self.count * header.point_format.size
        if not header.are_points_compressed and path.stat().st_size < whole:
            raise InputError(f"{path} is cut short: it lacks some of its {self.count} points. Copy it again.")
        if not self.count:
            raise InputError(f"{path} holds no points. Check the export.")
        self.crs = _crs_of(header, path)
        self.metres = metres_per_unit(self.crs)  # in a unit of x, y and z
        keys = _geo_keys(header)
        if self.crs is None:
            self.metres[:] = _UNITS_M.get(keys.get(_LINEAR_UNIT, 0), 1.0)
        self.metres[2] = _UNITS_M.get(keys.get(_VERTICAL_UNIT, 0), self.metres[2])
        if self.metres[2] != 1.0 and _VERTICAL_UNIT not in keys and self.crs and len(self.crs.axis_info) == 2:
            log.info("%s states no unit of height. It is taken to be that of its CRS.", path.name)

    @contextmanager
    def _reader(self) -> Iterator[laspy.LasReader]:
        try:
            with laspy.open(self.path) as reader:
                yield reader
        except _DAMAGE as error:
            raise InputError(
                f"{self.path} is not a whole LAS or LAZ file ({error}). Copy or export it again."
            ) from None

    def require_times(self) -> None:
        if "gps_time" not in self.header.point_format.dimension_names:
            raise InputError(
                f"{self.path} has no point times: its point format is {self.header.point_format.id}. "
                "Export it with GPS time, in format 1, 3 or 6 and above."
            )

    def read(self, first: int, count: int) -> Record:
        with self._reader() as reader:
            if first:
                reader.seek(first)
            return reader.read_points(count)

    def records(self, size: int = BLOCK_POINTS) -> Iterator[Record]:
        with self._reader() as reader:
            yield from reader.chunk_iterator(size)


def coordinates(record: Record) -> Array:
    """(n, 3) in the file's units."""
    out = np.empty((len(record), 3))
    for i, axis in enumerate("XYZ"):
        out[:, i] = record.array[axis] * record.scales[i] + record.offsets[i]
    return out


def set_coordinates(array: Array, values: Array, header: laspy.LasHeader) -> None:
    for i, axis in enumerate("XYZ"):
        steps = np.rint((values[:, i] - header.offsets[i]) / header.scales[i])
        if len(steps) and not -(2**31) < steps.min() <= steps.max() < 2**31:
            raise InputError(
                "Some points lie outside the CRS's grids, or hundreds of kilometres from the others. "
                "Check the CRS, or split the survey."
            )
        array[axis] = steps


def gps_seconds(stamp: int, dated: bool = True) -> float:
    """A stamp as LAS counts it: adjusted standard time, or week time where the week is not known."""
    gps = gps_from_utc(stamp)
    return (gps - ADJUSTED_GPS if dated else gps % WEEK) / SECOND


def _new_header(crs: CRS | None, near: Array, dated: bool, like: laspy.LasHeader | None) -> laspy.LasHeader:
    header = laspy.LasHeader(version="1.4", point_format=deepcopy(like.point_format) if like else 6)
    header.generating_software = f"msnav {__version__}"
    header.global_encoding.gps_time_type = GpsTimeType.STANDARD if dated else GpsTimeType.WEEK_TIME
    header.global_encoding.wkt = True
    header.scales = np.array([float(f"{step:.2g}") for step in RESOLUTION_M / metres_per_unit(crs)])
    header.offsets = np.round(near)
    if crs is not None:
        try:
            text = crs.to_wkt("WKT1_GDAL")  # the version that the LAS standard names
        except ProjError:
            text = None
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(text or crs.to_wkt()))
    return header


def _joined(arrays: list[Array]) -> Array:
    """A copy of records, made as bytes: NumPy would copy them field by field."""
    return np.concatenate([np.ascontiguousarray(a).view(np.uint8) for a in arrays]).view(arrays[0].dtype)


class CloudWriter:
    """Writes points of a local frame as LAS 1.4, or as LAZ by the suffix. A context manager; atomic.

    With no ``crs`` that is the frame's UTM zone; with no ``frame`` the points are written as they are.
    ``like`` is the header of the records that will be passed to ``write``, whose attributes are kept.
    """

    def __init__(
        self,
        path: Path,
        frame: LocalFrame | None,
        crs: CRS | None = None,
        dated: bool = True,
        like: laspy.LasHeader | None = None,
    ) -> None:
        if path.suffix.lower() not in SUFFIXES:
            raise InputError(f"{path.name}: a cloud is written as LAS or LAZ. End its name in .las or .laz.")
        self.crs = crs if crs or frame is None else utm_at(frame)
        self.count = 0
        self._projection = Projection(frame, self.crs) if frame and self.crs else None
        self._target, self._dated, self._like = atomic_file(path), dated, like
        self._stack, self._writer = ExitStack(), None
        self._waiting: list[Array] = []
        self._intensity_map: tuple[float, float] | None = None

    def __enter__(self) -> CloudWriter:
        self._path = self._stack.enter_context(self._target)
        return self

    def __exit__(self, *error: Any) -> None:
        if error[0] is not None:
            self._stack.__exit__(*error)
            return
        with self._stack:
            self._flush()

    def write(
        self,
        positions: Array,
        gps_times: Array,
        intensities: Array | None = None,
        record: Array | None = None,
    ) -> None:
        """Finite (n, 3) positions, times as ``gps_seconds`` gives them, and any LAS records as an array."""
        if not len(positions):
            return
        values = self._projection.to_crs(positions) if self._projection else positions
        header = self._opened(values[0]).header
        array = np.zeros(len(values), header.point_format.dtype()) if record is None else _joined([record])
        if record is None:
            array["bit_fields"] = 0x11  # the first of one return
            if intensities is not None:
                array["intensity"] = self._as_counts(intensities)
        set_coordinates(array, values, header)
        array["gps_time"] = gps_times
        self._waiting.append(array)
        self.count += len(array)
        if sum(map(len, self._waiting)) >= BLOCK_POINTS:
            self._flush()

    def _opened(self, near: Array) -> laspy.LasWriter:
        if self._writer is None:
            header = _new_header(self.crs, np.nan_to_num(near, posinf=0.0), self._dated, self._like)
            self._writer = self._stack.enter_context(laspy.open(self._path, "w", header=header))
        return self._writer

    def _flush(self) -> None:
        writer = self._opened(np.zeros(3))
        if self._waiting:
            array = _joined(self._waiting)
            writer.write_points(laspy.PackedPointRecord(array, writer.header.point_format))
        self._waiting = []

    def _as_counts(self, intensities: Array) -> Array:
        """The first block decides: shares of 1 fill the 16 bits, and counts stay as they are."""
        values = np.nan_to_num(intensities)
        if self._intensity_map is None and values.any():
            signed, shares = values.min() < 0, values.max() <= 1
            self._intensity_map = (1000.0, _DECIBEL_ZERO) if signed else (65535.0 if shares else 1.0, 0.0)
        gain, zero = self._intensity_map or (1.0, 0.0)
        return np.clip(values * gain + (zero + 0.5), 0, 65535)

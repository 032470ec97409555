"""A folder of scans as the input of a run."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from msnav.core.measurements import Measurement
from msnav.errors import InputError
from msnav.formats.bags.bag import bag_files
from msnav.formats.config import load_settings, sidecar_layer
from msnav.formats.drop_log import DropLog
from msnav.formats.messages.decode import Decoder
from msnav.formats.messages.serialization import as_cloud
from msnav.formats.messages.transforms import LIDAR_FRAME
from msnav.formats.scans import point_files
from msnav.formats.scans.timing import scan_stamps
from msnav.formats.source import Source
from msnav.formats.text import times
from msnav.formats.text.files import in_natural_order
from msnav.geometry.arrays import Array
from msnav.settings import Settings, updated

log = logging.getLogger("msnav.input")

_FIRST_LOOK = 5  # files, of which one has to be whole


def _scans_in(folder: Path) -> list[Path]:
    """The files of the commonest kind. Where most are numbered, one that is not is something else: a map."""
    paths = [path for path in folder.glob("[!.]*") if path.is_file()]
    files = max(
        ([p for p in paths if p.suffix.lower() == suffix] for suffix in point_files.SUFFIXES), key=len
    )
    numbered = [path for path in files if any(map(str.isdigit, path.stem))]
    return in_natural_order(numbered if 2 * len(numbered) > len(files) else files)


def scan_files(path: Path) -> list[Path]:
    """The scans in a folder, or in its one subfolder that has some. Empty for anything else, as for a bag."""
    if not path.is_dir() or bag_files(path) or (path / "bag").is_dir():
        return []
    if len(own := _scans_in(path)) > 1:
        return own
    below = [files for child in sorted(path.glob("[!.]*")) if child.is_dir() and (files := _scans_in(child))]
    if len(below) > 1:
        raise InputError(f"{path} holds several folders of scans. Give one, such as {below[0][0].parent}.")
    return below[0] if below else own


class ScanFolder(Source):
    offered = frozenset({"lidar"})

    def __init__(self, folder: Path, files: list[Path], config: Path | None, drops: DropLog) -> None:
        self.folder, self._drops, self.layer = folder, drops, sidecar_layer(folder)
        self.settings = load_settings(config, self.layer)
        sizes = np.array([point_files.check_size(path) for path in files])
        if files[0].suffix.lower() == ".bin":
            self._take_as_kitti(sizes % point_files.KITTI_POINT.itemsize != 0)
        stamps, self.timed_by = scan_stamps(files, self.settings.input.scan_rate_hz)
        order = times.in_order(stamps, folder, "lidar", drops.counts)
        self.files = [files[index] for index in order]
        self.stamps = np.maximum(stamps[order], 1)  # zero would mean no stamp
        self.span = int(self.stamps[0]), int(self.stamps[-1])
        log.info("%d scans in %s, timed by %s.", len(self.files), files[0].parent, self.timed_by)

    def _take_as_kitti(self, odd_size: Array) -> None:
        """A .bin file has no header, and the order of KITTI's points is not that of their times."""
        if odd_size.sum() > max(1, len(odd_size) / 10):
            raise InputError(
                f"{self.folder}: the .bin files are not rows of x, y, z and intensity in float32, as KITTI's "
                "are. Convert them to PCD."
            )
        if self.settings.input.point_time_field is None:
            self.settings = updated(self.settings, {"input": {"point_time_field": "none"}})
            log.info("The .bin files are taken as compensated for motion, as in KITTI's odometry benchmark.")

    def lacks(self, sensor: str) -> str | None:
        return None if sensor == "lidar" else "it is a folder of scans"

    def frame_stamps(self, sensor: str) -> Array:
        return self.stamps

    def select(self, own: frozenset[str], used: frozenset[str]) -> Settings:
        if "lidar" in own:
            offset = self.settings.input.time_offset_s.nanoseconds("lidar")
            self.spans = {"lidar": (int(self.stamps[0]) + offset, int(self.stamps[-1]) + offset)}
            self.first_cloud()
        return self.settings

    def first_cloud(self) -> Any:
        drops = DropLog(quiet=True)
        for cloud in self._clouds(drops, slice(_FIRST_LOOK)):
            return cloud
        raise InputError(f"{drops.first_reason}. Check that {self.folder} was copied completely.")

    def _clouds(self, drops: DropLog, part: slice = slice(None)) -> Iterator[Any]:
        for path, stamp in zip(self.files[part], self.stamps[part].tolist(), strict=True):
            try:
                yield as_cloud(stamp, LIDAR_FRAME, point_files.read_points(path))
            except point_files.DamagedScan as error:
                drops.drop("lidar.damaged", str(error))

    def measurements(self) -> Iterator[Measurement]:
        """Through the decoder of a bag's clouds, so that point times are found in the same way."""
        named = updated(self.settings, {"input": {"topics": {"points": self.folder.resolve().name}}})
        clouds = self._clouds(self._drops) if self.spans else ()
        return filter(None, map(Decoder(named, self._drops).scan, clouds))

    def excerpt(self, sensor: str, start: int = 0) -> Iterator[Measurement]:
        first = np.searchsorted(self.stamps, start - self.settings.input.time_offset_s.nanoseconds("lidar"))
        drops = DropLog(quiet=True)
        clouds = self._clouds(drops, slice(first, None)) if sensor in self.spans else ()
        return filter(None, map(Decoder(self.settings, drops).scan, clouds))

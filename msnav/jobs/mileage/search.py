"""Stream the scanner's lines through the detector."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from msnav.formats.survey.yolo import write_image
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.survey.fasteners.detector import Detector
from msnav.survey.mileage.lines import LineCutter, Lines
from msnav.survey.mileage.tiles import ImageTile, Tiler
from msnav.survey.mileage.travel import Travel

log = logging.getLogger("msnav.mileage")


class Search:
    """Scan lines in, fasteners out."""

    def __init__(self, travel: Travel, body_from_scanner: Pose, detector: Detector, folder: Path | None):
        self.cutter = LineCutter(travel.body_from_vehicle.inverse() @ body_from_scanner)
        self._travel, self._detector, self._folder, self._tiler = travel, detector, folder, Tiler()
        self._fasteners, self._stamps = [np.empty((0, 2))], [np.empty(0, np.int64)]

    def add(self, lines: Lines) -> None:
        inside, skew = self._travel.covers(lines.stamps), self._travel.sense * (self.cutter.skew or 0.0)
        self._stamps.append(lines.stamps[inside])
        self._detect(self._tiler.push(self._travel.at(self._stamps[-1]), lines.cells[inside], skew))

    def finish(self) -> tuple[Array, Array]:
        """The fasteners, and the stamp of every line."""
        self.add(self.cutter.flush())
        self._detect(self._tiler.flush())
        stamps = np.concatenate(self._stamps)
        if not len(stamps):
            log.warning(
                "No scan line shows the track bed while the IMU ran. Check lidar.body_from_lidar, "
                "and the scanner's clock."
            )
        return np.concatenate(self._fasteners), stamps

    def _detect(self, tiles: Iterable[ImageTile]) -> None:
        for tile in tiles:
            if self._folder:
                write_image(self._folder / f"{len(self._fasteners):06d}.png", tile.image)
            self._fasteners.append(tile.places(self._detector.detect(tile.image)))

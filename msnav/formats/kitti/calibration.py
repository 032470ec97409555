"""The calibration files of a day of KITTI raw data."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import numpy as np

from msnav.core.measurements import Camera
from msnav.errors import InputError
from msnav.formats.text.files import read_lines
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose

_CAMERAS = "calib_cam_to_cam.txt"


class Calibration:
    """Looks in the drive's folder and in the day's folder above it, and only when asked for something."""

    def __init__(self, drive: Path) -> None:
        self._folders = (drive, drive.absolute().parent, drive.resolve().parent)

    def _values(self, name: str, key: str, *shape: int) -> Array:
        path = next((folder / name for folder in self._folders if (folder / name).exists()), None)
        if path is None:
            raise InputError(
                f"{self._folders[2] / name} is missing. Unpack that day's calibration beside the drive."
            )
        for _, line in read_lines(path):
            label, _, numbers = line.partition(":")
            with suppress(ValueError):
                if label.strip() == key:
                    values = np.array(numbers.split(), float).reshape(shape)
                    turns = key.startswith("R")
                    if (np.abs(values) < 1e5).all() and (not turns or abs(np.linalg.det(values) - 1) < 0.01):
                        return values
        raise InputError(f"{path} has no valid line for {key}. Fetch the calibration again.")

    def _rigid(self, name: str) -> Pose:
        return Pose(self._values(name, "R", 3, 3), self._values(name, "T", 3))

    def body_from_lidar(self) -> Pose:
        return self._rigid("calib_imu_to_velo.txt").inverse()

    def body_from_camera(self) -> Pose:
        """Of rectified camera 0."""
        rectified_from_raw = Pose(self._values(_CAMERAS, "R_rect_00", 3, 3), np.zeros(3))
        return self.body_from_lidar() @ (rectified_from_raw @ self._rigid("calib_velo_to_cam.txt")).inverse()

    def camera(self, index: int, shape: tuple[int, ...]) -> Camera:
        """The model for images of this shape: those of `_extract` drives are larger, and not rectified."""

        def values(key: str, *shape: int) -> Array:
            return self._values(_CAMERAS, f"{key}_{index:02d}", *shape)

        height, width = shape
        projection = values("P_rect", 3, 4)
        if (width, height) == tuple(values("S", 2)):
            return Camera(
                width, height, values("K", 3, 3), values("D", 5), values("R_rect", 3, 3), projection
            )
        return Camera(width, height, projection[:, :3].copy(), np.zeros(5), np.eye(3), projection)

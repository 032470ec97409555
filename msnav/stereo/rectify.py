"""Make any calibrated pair look like two ideal cameras side by side."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import cv2
import numpy as np

from msnav.core.measurements import Camera, StereoPair
from msnav.errors import InputError
from msnav.geometry.arrays import Array

log = logging.getLogger("msnav.stereo")

MAX_PIXELS = 700_000  # larger images are shrunk by a whole factor, which bounds the time a pair
MIN_SIDE = 64  # px
MAX_BASELINE = 10.0  # m: a longer one was given in millimetres
EDGE = 8  # px: corners keep this far from where the image ends
_COEFFICIENTS = {"plumb_bob": 5, "rational_polynomial": 8, "equidistant": 4}
_REMEDY = "Calibrate the two cameras as a stereo pair, and publish each one's CameraInfo."


@dataclass(frozen=True)
class Rig:
    """The ideal pair. A view of a point is its column and row in the left image, and its disparity."""

    focal: float
    centre_x: float
    centre_y: float
    baseline: float

    def landmarks(self, views: Array) -> Array:
        """(n, 3) x/z, y/z and 1/z, which stay well behaved out to infinity."""
        return (views - (self.centre_x, self.centre_y, 0.0)) / (self.focal * np.array([1, 1, self.baseline]))

    def views(self, landmarks: Array) -> Array:
        return landmarks * (self.focal * np.array([1, 1, self.baseline])) + (
            self.centre_x,
            self.centre_y,
            0.0,
        )


def calibration_key(pair: StereoPair) -> bytes:
    """Equal for pairs that one Rectifier can serve."""
    return b"".join(
        np.asarray(part, float).tobytes()
        for c in (pair.left_camera, pair.right_camera)
        for part in ((c.width, c.height), c.intrinsics, c.distortion, c.rectification, c.projection)
    )


class Rectifier:
    def __init__(self, left: Camera, right: Camera) -> None:
        self._cameras = {"left": left, "right": right}
        for side, camera in self._cameras.items():
            _check(side, camera)
        self._shrink = math.ceil(math.sqrt(left.width * left.height / MAX_PIXELS))
        if self._shrink > 1:
            log.info("Stereo images are shrunk by a factor of %d.", self._shrink)
        ideal = self._shrunk(left.projection[:, :3])
        ideal[1, 1] = ideal[0, 0]
        self.rig = Rig(ideal[0, 0], ideal[0, 2], ideal[1, 2], _baseline(left, right))
        size = (left.width // self._shrink, left.height // self._shrink)
        self._maps = {side: self._map(camera, ideal, size) for side, camera in self._cameras.items()}
        seen = self._warp("left", np.full(size[::-1], 255, np.uint8), cv2.BORDER_CONSTANT)
        kernel = np.ones((2 * EDGE + 1, 2 * EDGE + 1), np.uint8)
        self.usable: Array = cv2.erode(seen, kernel, borderType=cv2.BORDER_CONSTANT, borderValue=(0,)) == 255

    def rectify(self, side: str, image: Array) -> Array:
        camera, factor = self._cameras[side], self._shrink
        if image.shape != (camera.height, camera.width) or image.dtype != np.uint8:
            raise InputError(
                f"The {side} stereo image is {image.dtype} of shape {image.shape}, but its calibration is "
                f"for 8-bit grey images of {camera.width} x {camera.height}. "
                "Calibrate at the size that you record."
            )
        if factor > 1:
            rows, columns = camera.height // factor, camera.width // factor
            whole = image[: rows * factor, : columns * factor]
            image = cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)
        return self._warp(side, image, cv2.BORDER_REPLICATE)

    def _warp(self, side: str, image: Array, border: int) -> Array:
        maps = self._maps[side]
        return (
            image if maps is None else cv2.remap(image, maps[0], maps[1], cv2.INTER_LINEAR, borderMode=border)
        )

    def _shrunk(self, matrix: Array) -> Array:
        scale = 1.0 / self._shrink
        shift = 0.5 * (scale - 1.0)  # pixel centres move
        return np.array([[scale, 0.0, shift], [0.0, scale, shift], [0.0, 0.0, 1.0]]) @ matrix

    def _map(self, camera: Camera, ideal: Array, size: tuple[int, int]) -> tuple[Array, Array] | None:
        """None where the image is ideal as it comes."""
        intrinsics = self._shrunk(camera.intrinsics)
        model = camera.distortion_model
        distortion = np.zeros(_COEFFICIENTS.get(model, 5))
        given = np.ravel(camera.distortion)[: len(distortion)]
        distortion[: len(given)] = given
        rotation = np.array(camera.rectification, float)
        if model == "equidistant":
            return cv2.fisheye.initUndistortRectifyMap(
                intrinsics, distortion, rotation, ideal, size, cv2.CV_32FC1
            )
        same_size = size == (camera.width // self._shrink, camera.height // self._shrink)
        if same_size and not distortion.any() and np.allclose([rotation, intrinsics], [np.eye(3), ideal]):
            return None
        return cv2.initUndistortRectifyMap(intrinsics, distortion, rotation, ideal, size, cv2.CV_32FC1)


def _check(side: str, camera: Camera) -> None:
    matrices = camera.intrinsics, camera.rectification, camera.projection
    finite = all(np.isfinite(part).all() for part in (*matrices, camera.distortion))
    focals = [matrix[i, i] for matrix in (camera.intrinsics, camera.projection) for i in (0, 1)]
    if not finite or min(focals) <= 0.0 or abs(np.linalg.det(camera.rectification) - 1.0) > 0.01:
        raise InputError(
            f"The {side} stereo camera is not calibrated: its K, R or P is empty or NaN. {_REMEDY}"
        )
    if min(camera.width, camera.height) < MIN_SIDE:
        raise InputError(
            f"The {side} stereo camera is calibrated for {camera.width} x {camera.height} pixels. "
            f"Stereo odometry needs at least {MIN_SIDE} on each side."
        )
    used = _COEFFICIENTS.get(camera.distortion_model, 0)
    if np.ravel(camera.distortion)[used:].any():
        known = ", ".join(f"{model} ({count} numbers)" for model, count in _COEFFICIENTS.items())
        raise InputError(
            f"The {side} stereo camera's distortion, {camera.distortion_model!r} with "
            f"{np.size(camera.distortion)} numbers, is not known here. Calibrate with one of: {known}."
        )


def _baseline(left: Camera, right: Camera) -> float:
    baseline = float(
        left.projection[0, 3] / left.projection[0, 0] - right.projection[0, 3] / right.projection[0, 0]
    )
    if baseline < 0.0:
        raise InputError(
            "The right stereo camera is calibrated as lying to the left of the left one. Swap their "
            "topics, or mend the right camera's P[0, 3], which is -focal length x baseline."
        )
    if not 0.0 < baseline <= MAX_BASELINE:
        raise InputError(
            f"The stereo calibration gives a baseline of {baseline:g} m. The cameras must be side by "
            f"side, with the right one's P[0, 3] = -focal length x baseline in metres. {_REMEDY}"
        )
    return baseline

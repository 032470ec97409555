"""Grey images from files and messages, camera models, and the pairing of left with right."""

from __future__ import annotations

import struct
from collections import deque
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from msnav.core.limits import MAX_IMAGE_PIXELS, MAX_MESSAGE_BYTES
from msnav.core.measurements import Camera, StereoPair
from msnav.errors import InputError, quoted
from msnav.formats.drop_log import DropLog
from msnav.formats.text.files import require_file
from msnav.geometry.arrays import Array

PAIRING_TOLERANCE = 5_000_000  # ns; at 20 m/s the car moves 10 cm in this time
_WAITING_IMAGES = 10  # of one side, for their partners

# Encoding -> bytes a value, channels, and OpenCV's conversion, which names a Bayer pattern by its 2nd row.
_ENCODINGS = {
    **dict.fromkeys(("mono8", "8uc1"), (1, 1, None)),
    "mono16": (2, 1, None),
    **dict.fromkeys(("bgr8", "8uc3"), (1, 3, "BGR2GRAY")),
    "rgb8": (1, 3, "RGB2GRAY"),
    **dict.fromkeys(("bgra8", "8uc4"), (1, 4, "BGRA2GRAY")),
    "rgba8": (1, 4, "RGBA2GRAY"),
    **dict.fromkeys(("yuv422", "uyvy"), (1, 2, "YUV2GRAY_UYVY")),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), (1, 2, "YUV2GRAY_YUY2")),
    "bayer_rggb8": (1, 1, "BayerBG2GRAY"),
    "bayer_bggr8": (1, 1, "BayerRG2GRAY"),
    "bayer_gbrg8": (1, 1, "BayerGR2GRAY"),
    "bayer_grbg8": (1, 1, "BayerGB2GRAY"),
}


def _check_pixels(origin: object, width: int, height: int) -> None:
    if width * height > MAX_IMAGE_PIXELS:
        raise InputError(
            f"{origin}: an image of {width} x {height} is past the limit of {MAX_IMAGE_PIXELS} pixels. "
            "Scale the images down."
        )


def _declared_size(data: memoryview) -> tuple[int, int] | None:
    """Width and height from a PNG or JPEG header, so that the limit holds before anything is unpacked."""
    if data[:4] == b"\x89PNG" and len(data) > 24:
        return struct.unpack_from(">II", data, 16)
    at = 2 if data[:2] == b"\xff\xd8" else len(data)
    while at + 9 < len(data) and data[at] == 0xFF:
        if data[at + 1] in (0xC0, 0xC1, 0xC2):  # start of frame
            return struct.unpack_from(">HH", data, at + 5)[::-1]
        at += 2 + struct.unpack_from(">H", data, at + 2)[0]
    return None


def _unpack(origin: object, data: Any) -> Array | None:
    import cv2

    size = _declared_size(memoryview(data))
    if size is None:
        return None
    _check_pixels(origin, *size)
    try:
        return cv2.imdecode(
            np.frombuffer(data, np.uint8), cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION
        )
    except cv2.error:
        return None


def read_grey(path: Path, shape: tuple[int, ...] | None = None) -> Array:
    image = _unpack(path, path.read_bytes()) if require_file(path) <= MAX_MESSAGE_BYTES else None
    if image is None or image.shape != (shape or image.shape):
        raise InputError(
            f"{path} is damaged, or not the size of the other images. Fetch it again, or remove it."
        )
    return image


def _eight_bits(pixels: Array) -> Array:
    """Cameras put 10, 12, 14 or 16 bits in a 16-bit word, and do not say which."""
    depth = (int(pixels.max()).bit_length() + 1) // 2 * 2
    return (pixels >> max(depth - 8, 0)).astype(np.uint8)


def grey_of(message: Any, origin: str) -> Array | None:
    """The pixels of an Image or CompressedImage; None if they are damaged."""
    if not hasattr(message, "encoding"):
        return _unpack(origin, message.data)
    if message.encoding.lower() not in _ENCODINGS:
        raise InputError(
            f"{origin}: images encoded as {quoted(message.encoding)} cannot be used. "
            "Choose a topic of grey, colour or Bayer images in input.topics."
        )
    size, channels, conversion = _ENCODINGS[message.encoding.lower()]
    height, width, step = message.height, message.width, message.step
    _check_pixels(origin, width, height)
    if min(height, width) < 2 or step < width * size * channels or len(message.data) < height * step:
        return None
    kind = (">u2" if message.is_bigendian else "<u2") if size == 2 else "u1"
    pixels: Array = np.ndarray(
        (height, width, channels), kind, message.data, 0, (step, size * channels, size)
    )
    if conversion is None:
        return _eight_bits(pixels[..., 0]) if size == 2 else np.array(pixels[..., 0])
    import cv2

    return cv2.cvtColor(np.ascontiguousarray(pixels), getattr(cv2, "COLOR_" + conversion))


def camera_of(message: Any, origin: str, rectified: bool) -> Camera:
    """A CameraInfo describes the raw images; of ``rectified`` ones only its projection holds."""
    d, k, r, p = (np.array(getattr(message, n if hasattr(message, n) else n.upper()), float) for n in "dkrp")
    if not np.isfinite(np.r_[d, k, r, p]).all() or min(k[0], k[4], p[0], p[5]) <= 0:
        raise InputError(
            f"{origin}: the camera is not calibrated. Calibrate the pair, and publish the result."
        )
    k, p, r = k.reshape(3, 3), p.reshape(3, 4), r.reshape(3, 3) if r.any() else np.eye(3)
    if rectified:
        return Camera(message.width, message.height, p[:, :3].copy(), np.zeros(5), np.eye(3), p)
    model = message.distortion_model or "plumb_bob"
    return Camera(message.width, message.height, k, d if len(d) else np.zeros(5), r, p, model)


class Pairing:
    """Matches left and right images by stamp, in whichever order they come."""

    def __init__(self, drops: DropLog) -> None:
        self.cameras: dict[str, Camera] = {}
        self._waiting: dict[str, deque[tuple[int, Array]]] = {"left": deque(), "right": deque()}
        self._drops = drops

    def set_camera(self, side: str, camera: Camera) -> None:
        """An unchanged model stays the same object, so that what was computed from it can be kept."""
        known = self.cameras.get(side)
        names = (field.name for field in fields(Camera))
        if known is None or not all(np.array_equal(getattr(known, n), getattr(camera, n)) for n in names):
            self.cameras[side] = camera

    def push(self, side: str, stamp: int, pixels: Array) -> StereoPair | None:
        own, others = self._waiting[side], self._waiting["right" if side == "left" else "left"]
        index = next((i for i, (t, _) in enumerate(others) if abs(t - stamp) <= PAIRING_TOLERANCE), None)
        if index is None:
            own.append((stamp, pixels))
            if len(own) > _WAITING_IMAGES:
                own.popleft()
                self._unpaired(1)
            return None
        self._unpaired(index)
        partner = [others.popleft() for _ in range(index + 1)][-1]
        (stamp, left), (_, right) = (
            ((stamp, pixels), partner) if side == "left" else (partner, (stamp, pixels))
        )
        if len(self.cameras) < 2:
            self._drops.drop("stereo.no_camera_info", "Images came before both CameraInfo messages had")
            return None
        for name, image in (("left", left), ("right", right)):
            camera = self.cameras[name]
            if image.shape != (camera.height, camera.width):
                raise InputError(
                    f"The {name} images are {image.shape[1]} x {image.shape[0]}, but their CameraInfo is for "
                    f"{camera.width} x {camera.height}. Set input.topics.{name}_camera_info to match."
                )
        return StereoPair(stamp, left, right, self.cameras["left"], self.cameras["right"])

    def _unpaired(self, count: int) -> None:
        why = "An image has no partner within 5 ms: the cameras must be triggered together"
        self._drops.drop("stereo.unpaired", why, count)

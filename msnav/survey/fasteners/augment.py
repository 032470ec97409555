"""Random crops for training, changed in every way that another day, camera or track might change them."""

import cv2
import numpy as np

from msnav.geometry.arrays import Array
from msnav.survey.fasteners.boxes import Labelled, centres, from_centres, sizes

CROP = 160
_THINNEST = 2.0  # pixels of a box that must be left inside the crop


def camera_crop(source: Labelled, scale: float, rng: np.random.Generator) -> Labelled:
    """``scale`` takes the source to the size at which the detector will see it."""
    angle = rng.uniform(-0.28, 0.28) * (rng.random() < 0.55) + np.pi / 2 * rng.integers(4)
    stretch = scale * np.exp(rng.uniform(-0.3, 0.3) + rng.uniform(-0.15, 0.15, 2))
    crop = _cut(source, stretch, angle, rng)
    image = _relit(crop.image.astype(np.float32) / 255.0, rng)
    for _ in range(rng.poisson(0.7)):  # a patch from elsewhere, too small to hide a fastening
        size = rng.integers(5, 16, 2)
        (top, left), (row, column) = rng.integers(0, CROP - size, (2, 2))
        patch = image[row : row + size[0], column : column + size[1]] * rng.uniform(0.3, 1.8)
        image[top : top + size[0], left : left + size[1]] = patch
    return Labelled(np.clip(image, 0.0, 1.0), crop.boxes)


def laser_crop(source: Labelled, rng: np.random.Generator) -> Labelled:
    """The track keeps its direction, and depth its scale."""
    stretch = np.exp(rng.uniform(-1.0, 1.0, 2) * (0.1, 0.25))
    crop = _cut(source, stretch, rng.normal(0.0, 0.015) + np.pi * rng.integers(2), rng)
    image = crop.image.astype(np.float32) / 255.0
    image[..., ::2] **= np.float32(np.exp(rng.uniform(-0.5, 0.5)))
    image[..., 1] += rng.uniform(-0.06, 0.06)
    return Labelled(image, crop.boxes)


def _cut(source: Labelled, stretch: Array, angle: float, rng: np.random.Generator) -> Labelled:
    cos, sin = np.cos(angle), np.sin(angle)
    linear = np.array(((cos, -sin), (sin, cos))) * stretch * (rng.choice((-1, 1)), 1)
    extent = np.array(source.image.shape[1::-1])
    margin = np.minimum(0.42 * CROP / stretch, extent / 2)
    shift = CROP / 2 - linear @ rng.uniform(margin, extent - margin)
    # OpenCV counts from the middle of the first pixel, and boxes from its corner.
    warp = np.column_stack((linear, shift + linear @ (0.5, 0.5) - 0.5))
    image = cv2.warpAffine(source.image, warp, (CROP, CROP))
    # The box around a turned box is too large, as a fastening does not fill its corners.
    around, inside = sizes(source.boxes) @ np.abs(linear).T, np.sqrt(sizes(source.boxes) ** 2 @ linear.T**2)
    moved = from_centres(np.hstack((centres(source.boxes) @ linear.T + shift, 0.6 * around + 0.4 * inside)))
    boxes = np.clip(moved, 0.0, CROP)
    return Labelled(image, boxes[sizes(boxes).min(axis=1, initial=CROP) >= _THINNEST])


def _relit(image: Array, rng: np.random.Generator) -> Array:
    if rng.random() < 0.25:
        image = cv2.GaussianBlur(image, (0, 0), rng.uniform(0.4, 1.2))
    shade = cv2.resize(np.exp(rng.normal(0.0, 0.2, (3, 3))).astype(np.float32), (CROP, CROP))
    image = cv2.pow(image, np.exp(rng.uniform(-0.45, 0.45))) * shade[..., None]
    image = image * np.float32(np.exp(rng.uniform(-0.5, 0.5))) + np.float32(rng.uniform(-0.12, 0.12))
    if rng.random() < 0.2:
        image *= rng.uniform(0.8, 1.2, 3).astype(np.float32)
    if rng.random() < 0.5:
        image += rng.uniform(0.0, 0.06) * rng.standard_normal((CROP, CROP, 1), np.float32)
    if rng.random() < 0.3:
        specks = rng.integers(0, CROP, (2, rng.integers(1500)))
        image[specks[0], specks[1]] += rng.uniform(-0.3, 0.3, (specks.shape[1], 1)).astype(np.float32)
    return image

"""Turn a scanner's intensities and heights into the picture that the detector reads."""

import cv2
import numpy as np

from msnav.geometry.arrays import Array

CELL_M = 0.0125  # a pixel's side
COLUMNS = 224  # 2.8 m: both rails of any gauge, seen by a scanner somewhat off the centre

_RARE_PERCENT = 1.0  # at each end of the histogram: glints off the rail, reflectors, puddles
_HEIGHTS_M = (-0.12, 0.28)  # over the bed, shown as black and white; a rail's top is near 0.2
_SPIKE_M = 0.05  # from the median of the neighbours
_NOISE_M = 0.004


def picture(intensities: Array, heights: Array) -> Array:
    """(rows, columns, 3) uint8: intensity as red and blue, depth as green. NaN marks cells with no return."""
    grey = stretch(intensities)
    return np.dstack((grey, relief(heights), grey))


def stretch(intensities: Array) -> Array:
    """Spread the common intensities over 0 to 255, whatever the scanner's unit."""
    seen = intensities[np.isfinite(intensities)]
    if not seen.size:
        return np.zeros(intensities.shape, np.uint8)
    low, high = np.percentile(seen[::3], (_RARE_PERCENT, 100.0 - _RARE_PERCENT))
    return _to_bytes(intensities, low, high)


def relief(heights: Array) -> Array:
    """Height over the bed, smoothed where it is flat and left sharp at edges."""
    seen = np.isfinite(heights)
    if not seen.any():
        return np.zeros(heights.shape, np.uint8)
    level = np.clip(np.where(seen, heights - np.median(heights[seen][::3]), 0.0), -1.0, 1.0)
    level = level.astype(np.float32)
    median = cv2.medianBlur(level, 3)
    level = np.where(np.abs(level - median) > _SPIKE_M, median, level)
    mean = cv2.blur(level, (3, 3))
    variance = np.maximum(cv2.blur(level * level, (3, 3)) - mean * mean, _NOISE_M**2)
    return _to_bytes(mean + (1.0 - _NOISE_M**2 / variance) * (level - mean), *_HEIGHTS_M)


def _to_bytes(values: Array, low: float, high: float) -> Array:
    shares = np.nan_to_num((values - low) / (high - low or 1.0))
    return (255.0 * np.clip(shares, 0.0, 1.0) + 0.5).astype(np.uint8)

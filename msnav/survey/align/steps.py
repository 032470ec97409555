"""Jumps that a trajectory shows by itself: no vehicle moves centimetres sideways between two samples."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import label, median_filter

from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import STANDARD_GRAVITY

_WINDOW_S = 1.0  # over which the usual velocity is taken
_SLOWEST_M_S = 0.1
_SMALLEST_M = 0.01


def find_steps(seconds: Array, positions: Array) -> Array:
    """(n, 3): the sum of the jumps up to each sample.

    A jump is a burst of velocity, far above the trajectory's own unevenness, that would take more than 1 g.
    """
    durations = np.diff(seconds)
    velocities = np.diff(positions, axis=0) / durations[:, None]
    window = 2 * max(round(0.5 * _WINDOW_S / np.median(durations)), 2) + 1
    steps = np.zeros_like(positions)
    if len(durations) < window:
        return steps
    excess = velocities - np.column_stack([median_filter(v, window, mode="mirror") for v in velocities.T])
    speeds = np.linalg.norm(excess, axis=1)
    bursts, count = label(speeds > max(_SLOWEST_M_S, 4.0 * np.percentile(speeds, 90)))
    moves = excess * durations[:, None]
    sizes = np.linalg.norm([np.bincount(bursts, move, count + 1) for move in moves.T], axis=0)
    lasting = np.bincount(bursts, durations, count + 1)
    real = (bursts > 0) & ((sizes > _SMALLEST_M) & (4.0 * sizes > STANDARD_GRAVITY * lasting**2))[bursts]
    steps[1:] = np.cumsum(moves * real[:, None], axis=0)
    return steps

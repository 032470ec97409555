"""Jumps that a trajectory shows by itself: no vehicle moves centimetres sideways between two samples."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import binary_dilation, label, maximum_filter1d, median_filter

from msnav.cloud.correction import interpolate
from msnav.geometry.arrays import Array

_WINDOW_S = 1.2  # over which the usual velocity is taken; a jump may last for under half of it
_SLOWEST_M_S = 0.1
# A jump is at least this large, and would take at least this acceleration and braking: small and sudden, or
# large and spread over some tenths of a second, as when a filter takes up GNSS again.
_KINDS_M_AND_M_S2 = ((0.01, 10.0), (0.06, 1.2))
_OF_PEAK = 0.15  # a burst lasts for as long as it has this share of its highest speed


def find_steps(seconds: Array, positions: Array) -> Array:
    """(n, 3): the sum of the jumps up to each sample.

    A jump is a burst of velocity, far above the trajectory's own unevenness.
    """
    durations = np.diff(seconds)
    velocities = np.diff(positions, axis=0) / durations[:, None]
    window = 2 * max(round(0.5 * _WINDOW_S / np.median(durations)), 2) + 1
    steps = np.zeros_like(positions)
    if len(durations) < window:
        return steps
    excess = velocities - np.column_stack([median_filter(v, window, mode="nearest") for v in velocities.T])
    speeds = np.linalg.norm(excess, axis=1)
    unusual = speeds > max(_SLOWEST_M_S, 4.0 * np.percentile(speeds, 90))
    unusual &= speeds > _OF_PEAK * maximum_filter1d(speeds, window)
    bursts, count = label(unusual)
    calm = ~binary_dilation(unusual)  # a burst drags the median of a changing speed, so it is measured anew
    moves = (velocities - interpolate(seconds[1:], seconds[1:][calm], velocities[calm])) * durations[:, None]
    sizes = np.linalg.norm([np.bincount(bursts, move, count + 1) for move in moves.T], axis=0)
    lasting = np.bincount(bursts, durations, count + 1)
    kinds = [(sizes > size) & (4.0 * sizes > push * lasting**2) for size, push in _KINDS_M_AND_M_S2]
    real = (bursts > 0) & np.any(kinds, axis=0)[bursts]
    steps[1:] = np.cumsum(moves * real[:, None], axis=0)
    return steps

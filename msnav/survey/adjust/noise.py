"""Variance components: scale each kind of measurement's sigma until its residuals are as large as expected.

What is expected comes from passing made-up unit noise through the same linear system, which spares the
traces of the textbook method.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msnav.geometry.arrays import Array
from msnav.survey.adjust.solver import Factorisation
from msnav.survey.adjust.spline import ORDER, basis_at
from msnav.survey.adjust.system import OUTLIER_WEIGHT, System


class Limits(NamedTuple):
    lowest: float
    highest: float
    slow: bool = False  # judge by the slow part alone: vibration averages out, and lasting errors do not


LIMITS = {
    "gyro": Limits(0.05, 300.0, slow=True),
    "accel": Limits(0.05, 300.0, slow=True),
    "gyro drift": Limits(1.0, 100.0),
    "accel drift": Limits(1.0, 100.0),
    "clock drift": Limits(1.0, 100.0),
    "gnss": Limits(0.3, 30.0),
    "gnss drift": Limits(1.0, 30.0),
    "wheels": Limits(0.5, 100.0, slow=True),
    "planes": Limits(0.5, 1000.0),
}
_PROBES = 6
_SLOW_S = 1.0
_INERTIA = 1.0  # degrees of freedom that speak for leaving a sigma as it is
_ROBUST_SHRINKAGE = 0.76  # what the Cauchy weights leave of Gaussian noise's variance
_LARGEST_CHANGE = 5.0


def estimate_gains(system: System, factors: Factorisation, gains: Mapping[str, Array]) -> dict[str, Array]:
    """One round of the fixed-point iteration."""
    noise = np.random.default_rng(0).choice((-1.0, 1.0), (len(system.residuals), _PROBES))
    both = np.column_stack((system.residuals, factors.leftover(noise)))
    updated = dict(gains)
    for name, group in system.groups.items():
        if name not in LIMITS or not len(group.misses):
            continue
        limits, residuals = LIMITS[name], both[group.rows].reshape(*group.misses.shape, -1)
        residuals = residuals * (group.weights > OUTLIER_WEIGHT)[:, None, None]
        if limits.slow and group.times is not None:
            residuals = _slow_part(residuals, group.times)
        squares = np.sum(residuals**2, axis=0)
        seen = squares[:, 0] / (_ROBUST_SHRINKAGE if group.weights.min() < 1.0 else 1.0)
        change = np.sqrt((seen + _INERTIA) / (squares[:, 1:].mean(axis=1) + _INERTIA))
        change = np.clip(change, 1.0 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        lowest = np.maximum(limits.lowest, group.least_gain)
        updated[name] = np.clip(gains.get(name, 1.0) * change, lowest, limits.highest)
    return updated


def _slow_part(residuals: Array, times: Array) -> Array:
    """Sums under smooth bumps, scaled so that white noise keeps its variance."""
    places = (times - times[0]) / _SLOW_S
    count = int(places[-1]) + 1
    first, weights = basis_at(places, count)
    columns = (first[:, None] + np.arange(ORDER)).ravel()
    starts = ORDER * np.arange(len(times) + 1)
    bumps = sparse.csr_matrix((weights[0].ravel(), columns, starts), (len(times), count + ORDER - 1))
    sums = bumps.T @ residuals.reshape(len(times), -1) * np.sqrt(count / np.sum(weights[0] ** 2))
    return sums.reshape(-1, *residuals.shape[1:])

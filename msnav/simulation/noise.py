"""Seeded random processes and sampling times."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND

_GRID_S = 0.1  # slow errors are drawn this often, well inside the shortest correlation time allowed


def generator(seed: int, purpose: str, *indices: int) -> np.random.Generator:
    """A stream for one purpose, so that adding a sensor changes no other sensor's noise."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), *(int(i) % 2**32 for i in indices)])


def nanoseconds(seconds: Array | float) -> Array:
    return np.rint(np.multiply(seconds, SECOND)).astype(np.int64)


def sample_times(duration: float, rate: float) -> Array:
    """Seconds from zero to ``duration``, each a whole number of nanoseconds."""
    return nanoseconds(np.arange(int(duration * rate + 1e-6) + 1) / rate) / SECOND


def within(values: Array, spans: Sequence[tuple[float, float]]) -> Array:
    inside = np.zeros(np.shape(values), bool)
    for first, last in spans:
        inside |= (values >= first) & (values < last)
    return inside


def scale_error(rng: np.random.Generator, sigma_percent: float, fixed_percent: float | None) -> float:
    drawn = sigma_percent * rng.standard_normal()
    return 0.01 * (drawn if fixed_percent is None else fixed_percent)


class GaussMarkov:
    """Three stationary first-order processes of unit variance, which can be read at any time."""

    def __init__(self, rng: np.random.Generator, duration: float, correlation_s: float) -> None:
        self._times = np.arange(0.0, duration + 2 * _GRID_S, _GRID_S)
        decay = np.exp(-_GRID_S / correlation_s)
        values = rng.standard_normal((len(self._times), 3))
        values[1:] *= np.sqrt(1.0 - decay**2)
        shift = 1
        while shift < len(values):  # x[k] += decay x[k - 1], as a scan of doubling strides
            values[shift:] += decay**shift * values[:-shift]
            shift *= 2
        self._axes = np.ascontiguousarray(values.T)

    def at(self, times: Array) -> Array:
        return np.stack([np.interp(times, self._times, axis) for axis in self._axes], axis=-1)


class Waves:
    """A smooth random field of unit variance over the plane: a sum of sine waves."""

    def __init__(self, rng: np.random.Generator, shortest_m: float, longest_m: float, count: int = 8) -> None:
        numbers = 2 * np.pi / np.geomspace(shortest_m, longest_m, count)
        bearings = rng.uniform(0, 2 * np.pi, count)
        self._vectors = numbers * np.array((np.cos(bearings), np.sin(bearings)))
        self._phases = rng.uniform(0, 2 * np.pi, count)

    def at(self, points: Array) -> Array:
        return np.sin(points[..., :2] @ self._vectors + self._phases).sum(-1) * np.sqrt(2 / len(self._phases))

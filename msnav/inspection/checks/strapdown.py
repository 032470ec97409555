"""The IMU integrated on an even grid, for many ways of reading its gyro at once.

With R the attitude relative to the first, and f the specific force, the track is x = double integral of R f.
Over any span, the true position is p = p0 + v0 t + g t^2 / 2 + C x for one rotation C. The Earth's rotation
and the biases are left out, so the spans have to be short.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.inspection.sample import Excerpt

_LARGEST_BIAS = math.radians(2.0)


def gyro_bias(rates: Array, step: float) -> Array:
    """The median rate of the seconds that hardly turn; zero if there are too few."""
    count = max(round(1 / step), 1)
    seconds = rates[: len(rates) // count * count].reshape(-1, count, 3)
    quiet = seconds[np.linalg.norm(seconds, axis=2).max(axis=1) < _LARGEST_BIAS]
    return np.median(quiet.mean(axis=1), axis=0) if len(quiet) >= 2 else np.zeros(3)


def _running_product(steps: Array) -> Array:
    """(n, c, 3, 3) to the products of the first 0, 1, ..., n, in about 2 sqrt(n) array operations."""
    count, size = len(steps) + 1, math.isqrt(len(steps)) + 1
    blocks = np.empty((size * size, *steps.shape[1:]))
    blocks[:], blocks[1:count] = np.eye(3), steps
    blocks = blocks.reshape(size, size, *steps.shape[1:])
    for index in range(1, size):
        blocks[:, index] = blocks[:, index - 1] @ blocks[:, index]
    for index in range(1, size):
        blocks[index] = blocks[index - 1, -1] @ blocks[index]
    return blocks.reshape(-1, *steps.shape[1:])[:count]


@dataclass(frozen=True, eq=False)
class Strapdown:
    step: float
    times: Array  # (n + 1,)
    rates: Array  # (n, 3) means between those times, less the gyro's bias
    forces: Array
    gaps: Array  # (n + 1,) how many steps before each time had no samples

    @staticmethod
    def of(sample: Excerpt, step: float) -> Strapdown:
        times = np.arange(sample.rates.times[0], sample.rates.times[-1], step)
        rates, forces = (series.mean(times[:-1], times[1:]) for series in (sample.rates, sample.forces))
        lost = np.isnan(rates[:, 0])
        rates = np.nan_to_num(rates - gyro_bias(rates, step))
        return Strapdown(step, times, rates, np.nan_to_num(forces), np.cumsum(np.insert(lost, 0, False)))

    def during(self, start: float, end: float) -> Strapdown:
        first, last = np.searchsorted(self.times, (start - self.step, end))
        edges, steps = slice(first, last + 1), slice(first, last)
        return Strapdown(
            self.step, self.times[edges], self.rates[steps], self.forces[steps], self.gaps[edges]
        )

    @property
    def up(self) -> Array:
        """The body's axis that points up for most of the time."""
        mean = self.forces.sum(axis=0)
        return mean / max(np.linalg.norm(mean), 1e-9)

    def attitudes(self, gyros: Array) -> Array:
        """(n + 1, c, 3, 3), for each of the matrices (c, 3, 3) applied to the rates."""
        turns = np.einsum("cij,nj->nci", gyros, self.rates * self.step)
        return _running_product(so3.exp(turns.reshape(-1, 3)).reshape(*turns.shape, 3))

    def integral(self, means: Array) -> Array:
        """(n + 1, ...) from the means (n, ...) between the times."""
        return np.cumsum(np.insert(means, 0, 0.0, axis=0), axis=0) * self.step

    def twice_integrated(self, means: Array) -> Array:
        return self.integral(between(self.integral(means)))

    def track(self, attitudes: Array) -> Array:
        """(n + 1, c, 3)."""
        return self.twice_integrated(np.einsum("ncij,nj->nci", between(attitudes), self.forces))

    def at(self, values: Array, times: Array) -> Array:
        """Values (n + 1, ...) at times of any shape, by a parabola through the three nearest."""
        place = np.clip((times - self.times[0]) / self.step, 0, len(self.times) - 1)
        index = np.clip(np.rint(place).astype(int), 1, len(self.times) - 2)
        u = (place - index).reshape(*times.shape, *[1] * (values.ndim - 1))
        return (
            0.5 * u * ((u - 1) * values[index - 1] + (u + 1) * values[index + 1])
            + (1 - u * u) * values[index]
        )

    def covers(self, starts: Array, ends: Array) -> Array:
        return np.interp(starts, self.times, self.gaps, -1, -1) == np.interp(
            ends, self.times, self.gaps, -2, -2
        )


def between(values: Array) -> Array:
    return 0.5 * (values[1:] + values[:-1])


def windows(times: Array, length: float, least: int, overlap: int = 2) -> Array:
    """Indices (w, k) of runs of times that last about so long, ``overlap`` deep, and have no long gap."""
    usual = float(np.median(np.diff(times))) if len(times) > 1 else math.inf
    count = round(length / usual) + 1
    if count < least:
        return np.empty((0, least), int)
    index = np.arange(0, len(times) - count + 1, max(count // overlap, 1))[:, None] + np.arange(count)
    return index[times[index[:, -1]] - times[index[:, 0]] < 1.3 * length]


def best_rotation(targets: Array, sources: Array) -> Array:
    """The rotations (..., 3, 3) that bring vectors (..., k, 3) nearest to their targets."""
    left, _, right = np.linalg.svd(so3.transposed(targets) @ sources)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def polynomials(times: Array) -> Array:
    """Orthonormal columns (w, k, 3) of degree 0, 1 and 2 for each row of times. The last opens upwards."""
    basis, triangle = np.linalg.qr((times - times.mean(axis=-1, keepdims=True))[..., None] ** np.arange(3))
    return basis * np.sign(np.diagonal(triangle, axis1=-2, axis2=-1))[..., None, :]

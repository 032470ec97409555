"""The covariance of a segment's step errors, and how its size and its wrong steps are found from the data.

For the shifts, and again for the turns, it is a sum of known shapes K with unknown factors:

    drift    each step errs by itself, as the sensor states
    jitter   each pose errs by itself, so neighbouring steps err in opposite directions
    white    the accelerometer's or the gyro's noise, integrated
    tilt     the gyro's noise, which lets gravity into the shifts

With P the inverse covariance once a segment's own unknowns are eliminated, and u = P r, restricted maximum
likelihood multiplies each factor by u' K u / trace(P K).
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag, lapack

from msnav.calibration.model import Segment
from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import STANDARD_GRAVITY

DRIFT, JITTER, WHITE, TILT = range(4)

_LEAST_FACTORS = np.array((0.01, 0.01, 0.1, 0.1))
_GATE = 25.0  # chi-squared for three degrees of freedom. Real errors have long tails, so it is wide
_MEDIAN = 2.37  # of that chi-squared
_IGNORED = np.array((100.0, 1.0))  # m^2 and rad^2: the variances of a step that is not valid
_DISTRUST = 10.0  # a wrong step's variance, by the square of its error


class StepNoise:
    """Arrays are indexed by the part (shift, turn), the step and the axis, as in ``StepErrors``."""

    def __init__(
        self, segments: list[Segment], white: Array, least_drift: float, suspects: list[Array]
    ) -> None:
        """``white`` is the accelerometer's and the gyro's density. ``suspects`` start out as wrong steps."""
        self._segments, self._white = segments, white
        parts = 1 if segments[0].path.attitudes is None else 2
        self._least = np.r_[least_drift, _LEAST_FACTORS[1:]] if parts == 1 else _LEAST_FACTORS
        self.factors = np.maximum(np.ones((parts, 4)), self._least)
        self._added = [
            np.outer(_IGNORED[:parts], suspect | ~segment.path.valid)
            for segment, suspect in zip(segments, suspects, strict=True)
        ]

    @property
    def left_out(self) -> int:
        return sum(int(added.any(axis=0).sum()) for added in self._added)

    def shapes(self, index: int, axes: Array, up: Array) -> list[list[Array]]:
        """For each part, the (3 n, 3 n) shapes in the gyro frame."""
        path = self._segments[index].path
        s = path.times - path.times[0]
        low, high = np.minimum.outer(s, s), np.maximum.outer(s, s)
        accel, gyro = self._white**2
        twice = accel * low**2 * (3.0 * high - low) / 6.0
        thrice = gyro * low**3 * (10.0 * high**2 - 5.0 * high * low + low**2) / 120.0
        tilt = STANDARD_GRAVITY**2 * (np.eye(3) - np.outer(up, up))
        integrated = ([(twice, np.eye(3)), (thrice, tilt)], [(gyro * low, np.eye(3))])
        shapes = []
        for part in range(len(self.factors)):
            block = slice(3 * part, 3 * part + 3)
            stated = axes @ path.covariances[:, block, block] @ so3.transposed(axes)
            inertial = [np.kron(np.diff(np.diff(k), axis=0), across) for k, across in integrated[part]]
            shapes.append([*_own_shapes(stated, path.valid), *inertial])
        return shapes

    def weights(self, index: int, shapes: list[list[Array]]) -> Array:
        """The inverse covariance of all the segment's errors."""
        inverses = []
        for factors, own, added in zip(self.factors, shapes, self._added[index], strict=True):
            covariance = np.diag(added.repeat(3))
            for factor, shape in zip(factors, own, strict=False):
                covariance += factor * shape
            covariance.flat[:: len(covariance) + 1] *= 1.0 + 1e-12  # so that rounding leaves it positive
            upper = lapack.dpotri(lapack.dpotrf(covariance)[0])[0]
            inverses.append(upper + np.triu(upper, 1).T)
        return block_diag(*inverses)

    def learn(self, shapes: list[list[list[Array]]], projectors: list[Array], residuals: list[Array]) -> None:
        """One round, from each segment's shapes, its P, and its residuals after the shared unknowns' step."""
        found, expected = np.zeros((2, *self.factors.shape))
        misses, surprises = [], []
        for own, projector, residual, added in zip(shapes, projectors, residuals, self._added, strict=True):
            parts, n = added.shape
            weighted = (projector @ residual).reshape(parts, -1)
            for part, (u, kinds) in enumerate(zip(weighted, own, strict=True)):
                block = projector.reshape(parts, 3 * n, parts, 3 * n)[part, :, part].copy()
                found[part, : len(kinds)] += [u @ shape @ u for shape in kinds]
                expected[part, : len(kinds)] += [np.vdot(block, shape) for shape in kinds]
            # Each step against what all the others predict of it.
            diagonal = np.einsum("kikj->kij", projector.reshape(parts * n, 3, parts * n, 3))
            information, axes = np.linalg.eigh(diagonal)
            variances = 1.0 / np.maximum(information, 1e-30)
            miss = so3.unrotate(axes, weighted.reshape(-1, 3)) * variances
            variances = np.maximum(variances - added.reshape(-1, 1), 1e-12 * variances)
            misses.append((miss**2).sum(axis=1).reshape(parts, n))
            surprises.append((miss**2 / variances).sum(axis=1).reshape(parts, n))
        valid = [segment.path.valid for segment in self._segments]
        usual = np.median(np.hstack(surprises)[:, np.hstack(valid)], axis=1, keepdims=True) / _MEDIAN
        gate = _GATE * np.maximum(usual, 0.25)  # wrong steps swell the factors, but not the median
        for added, miss, surprise, good in zip(self._added, misses, surprises, valid, strict=True):
            wrong = (surprise > gate).any(axis=0)
            added[:, good] = (_DISTRUST * miss * wrong)[:, good]
        ratios = np.clip(found / np.maximum(expected, 1e-300), 0.01, 100.0)
        self.factors = np.maximum(self.factors * np.where(expected > 0, ratios, 1.0), self._least)


def _own_shapes(stated: Array, valid: Array) -> tuple[Array, Array]:
    """Drift and jitter, from (n, 3, 3) covariances. A pose is about as good as its better step."""
    n, steps = len(stated), np.arange(len(stated))
    usual = np.linalg.inv(stated[valid]).mean(axis=0)
    information = np.where(valid[:, None, None], np.linalg.inv(stated), usual)
    poses = np.linalg.inv(information[np.r_[0, steps]] + information[np.r_[steps, n - 1]])
    drift, jitter = np.zeros((2, n, 3, n, 3))
    drift[steps, :, steps] = stated
    jitter[steps, :, steps] = poses[:-1] + poses[1:]
    jitter[steps[1:], :, steps[:-1]] = jitter[steps[:-1], :, steps[1:]] = -poses[1:-1]
    return drift.reshape(3 * n, 3 * n), jitter.reshape(3 * n, 3 * n)

"""A sensor's rotation and clock offset from its turns alone, with no first guess.

A turn has the same angle in any axes, so the angles give the offset. The axes of the turns then give the
rotation R (body from sensor), as in hand-eye calibration:

    R turn(t0, t1) = gyro's turn(t0 + offset, t1 + offset) - bias (t1 - t0)

Up to about half of the sensor's steps may be wrong.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import argrelmin

from msnav.calibration.inertial import GyroFrame, covered
from msnav.calibration.path import SensorPath
from msnav.geometry import rotations, so3
from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.inertial import ImuSeries

MAX_OFFSET_S = 1.0

_OFFSETS = np.linspace(-MAX_OFFSET_S, MAX_OFFSET_S, 201)
_OFFSETS_TRIED = 4
_PAIRS_TRIED = 200
_MOST_STEPS, _FEWEST_STEPS = 600, 10
_TOLERANCE = 0.1  # of a turn, beside the noise
_LEAST_NOISE = 2e-5  # rad
_LEAST_AGREEING = 0.3  # of the steps that turn
_PRIORS = np.array((3.0, 3.0, 3.0, MAX_OFFSET_S, 0.02, 0.02, 0.02))  # rotation, offset, gyro bias
_QUARTILE = 1.10  # of the length of a standard normal vector in three dimensions


@dataclass(frozen=True, eq=False)
class TurnAlignment:
    rotation: Array  # (3, 3) body from sensor
    offset: float  # seconds to add to the sensor's stamps
    free_axis: Array | None  # in the body. All turns were about it, so the rotation about it is arbitrary
    rotation_sigma: float  # rad, about the worst of the other axes. Both sigmas count noise alone
    offset_sigma: float
    gyro_bias: Array
    agrees: Array  # (n,) whether each of the path's steps fits


def align_turns(imu: ImuSeries, path: SensorPath) -> TurnAlignment | None:
    """None if the sensor hardly turned, or if no rotation and offset make its turns the gyro's."""
    usable = np.flatnonzero(path.valid & covered(imu, path.times[:-1], path.times[1:]))
    if len(usable) < _FEWEST_STEPS:
        return None
    frame, some = GyroFrame(imu), usable[:: len(usable) // _MOST_STEPS + 1]

    def felt(offset: float, steps: Array = some) -> Array:
        before, after = (frame.attitudes(path.times[ends] + offset) for ends in (steps, steps + 1))
        return so3.log(so3.transposed(before) @ after)

    seen, spans = path.turns[some], np.diff(path.times)[:, None]
    scale = _TOLERANCE * np.percentile(_lengths(felt(0.0)), 75) + _LEAST_NOISE
    costs = np.array([_cost(_lengths(felt(offset)) - _lengths(seen), scale) for offset in _OFFSETS])
    likeliest = sorted(argrelmin(costs)[0], key=costs.__getitem__)[:_OFFSETS_TRIED]
    trials = [(*_consensus(seen, felt(offset), scale), offset) for offset in (0.0, *_OFFSETS[likeliest])]
    _, start, offset = min(trials, key=lambda trial: trial[0])

    def misses(x: Array, steps: Array = some) -> Array:
        turned = path.turns[steps] @ (rotations.from_rotvec(x[:3]) @ start).T
        return felt(x[3], steps) - x[4:] * spans[steps] - turned

    x = np.r_[np.zeros(3), offset, np.zeros(3)]
    for _ in range(2):
        fit = least_squares(
            lambda x, noise: np.r_[misses(x).ravel() / noise, x / _PRIORS],
            x,
            args=(_noise(misses(x)),),
            loss="cauchy",
            f_scale=3.0,
            x_scale=_PRIORS,
            max_nfev=20,
        )
        x = fit.x
    noise, turns = _noise(misses(x)), felt(x[3], usable) - x[4:] * spans[usable]
    fits = _lengths(misses(x, usable)) < 5.0 * noise + _TOLERANCE * _lengths(turns)
    turning = _lengths(turns) > 6.0 * noise
    if (fits & turning).sum() < max(_FEWEST_STEPS, _LEAST_AGREEING * turning.sum()):
        return None
    _, spreads, axes = np.linalg.svd(turns[fits] / np.sqrt(fits.sum()), full_matrices=False)
    planar = spreads[1] < 3.0 * noise or spreads[1] < _TOLERANCE * spreads[0]
    covariance = np.linalg.pinv(fit.jac.T @ fit.jac, 1e-15, hermitian=True)
    shown = axes[int(planar) :]
    return TurnAlignment(
        rotations.from_rotvec(x[:3]) @ start,
        float(x[3]),
        axes[0] if planar else None,
        float(np.sqrt(np.linalg.eigvalsh(shown @ covariance[:3, :3] @ shown.T)[-1])),
        float(np.sqrt(covariance[3, 3])),
        x[4:],
        np.isin(np.arange(len(path)), usable[fits]),
    )


def _lengths(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=-1)


def _cost(misses: Array, scale: float) -> Array:
    """Geman and McClure's: a wrong step costs at most one."""
    return (misses**2 / (misses**2 + scale**2)).sum(axis=-1)


def _noise(misses: Array) -> float:
    return max(float(np.percentile(_lengths(misses), 25)) / _QUARTILE, _LEAST_NOISE)


def _consensus(seen: Array, felt: Array, scale: float) -> tuple[float, Array]:
    """The cost and the rotation of the best of many pairs of steps, drawn from those with the right angle."""
    odds = _lengths(felt) / (1.0 + ((_lengths(felt) - _lengths(seen)) / scale) ** 2) + 1e-12
    pairs = np.random.default_rng(0).choice(len(seen), (_PAIRS_TRIED, 2), p=odds / odds.sum())
    candidates = so3.nearest(so3.transposed(felt[pairs]) @ seen[pairs])
    costs = _cost(_lengths(seen @ so3.transposed(candidates) - felt), scale)
    return float(costs.min()), candidates[costs.argmin()]

"""Leave each of a few surveyed points out, and see how well the others predict it: Baarda's data snooping.

The misfits d (n, k) of n points have the covariance C, and an unknown part B x that says nothing against any
of them, such as a shift of the whole survey. With

    W = C^-1 - C^-1 B (B' C^-1 B)^+ B' C^-1        g = W d

point i lies W_ii^-1 g_i from where the others put it, with the covariance W_ii^-1. Leaving it out lowers the
chi-square d' W d by T_i = g_i' W_ii^-1 g_i. Where the others agree worse than C says, C is widened to them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtri

from msnav.geometry.arrays import Array

_FALSE_ALARMS = 0.01  # the share of sound surveys that raise one
_LEAST_REDUNDANCY = 1e-6
# How much better a point must explain the misfits than the next, in chi-square: to be named, and to be sure.
_LIKELIER, _SURE = 1.5, 9.0


class LeftOutMisfits(NamedTuple):
    values: Array  # (n, k) d
    covariance: Array  # (n k, n k) C
    free: Array  # (n k, m) B


@dataclass(frozen=True, eq=False)
class Verdict:
    """On one point. A ``suspect`` is one of several that disagree, with too few to tell which is wrong."""

    state: Literal["checked", "unchecked", "suspect", "blunder"]
    miss: Array | None = None  # (k,) its misfit when it is left out
    detectable_m: float | None = None  # a blunder of this size would show more often than not
    rival: int | None = None  # another point that would explain a blunder almost as well


def find_blunders(count: int, misfits_of: Callable[[list[int]], LeftOutMisfits]) -> list[Verdict]:
    """Drop the worst point for as long as one can be named. ``misfits_of`` takes the points that are left."""
    kept, verdicts = list(range(count)), dict[int, Verdict]()
    while kept:
        found = _snoop(misfits_of(kept), kept)
        verdicts |= dict(zip(kept, found, strict=True))
        if all(verdict.state != "blunder" for verdict in found):
            break
        kept = [i for i in kept if verdicts[i].state != "blunder"]
    return [verdicts[i] for i in range(count)]


def _snoop(misfits: LeftOutMisfits, numbers: list[int]) -> list[Verdict]:
    count, size = misfits.values.shape
    whiten = np.linalg.inv(np.linalg.cholesky(misfits.covariance))
    basis, strengths, _ = np.linalg.svd(whiten @ misfits.free)
    leftover = basis[:, np.sum(strengths > 1e-9 * strengths[0]) :].T @ whiten  # its square is W
    residuals, columns = leftover @ misfits.values.ravel(), leftover.reshape(-1, count, size)
    W, g = np.einsum("ria,rib->iab", columns, columns), np.einsum("ria,r->ia", columns, residuals)
    weakest = np.linalg.eigvalsh(W)[:, 0]
    seen = weakest * np.diag(misfits.covariance).reshape(count, size).min(axis=1) > _LEAST_REDUNDANCY
    misses = (np.linalg.pinv(W, 1e-9) @ g[:, :, None])[:, :, 0]
    tests, total, freedom = np.sum(misses * g, axis=1) * seen, residuals @ residuals, len(residuals)

    worst, next_worst = np.argsort(-tests)[[0, min(1, count - 1)]]
    factor = max((total - tests[worst]) / (freedom - size), 1.0) if freedom > size else 1.0
    limit, margin = chdtri(size, _FALSE_ALARMS / count), (tests[worst] - tests[next_worst]) / factor
    stands_out = tests[worst] > limit * factor
    disagree = stands_out or (freedom > 0 and total > chdtri(freedom, 0.1 * _FALSE_ALARMS))
    verdicts = []
    for i in range(count):
        if not seen[i]:
            verdicts.append(Verdict("unchecked"))
            continue
        detectable = float(np.sqrt(limit * factor / weakest[i]))
        if i == worst and stands_out and margin > _LIKELIER:
            verdicts.append(
                Verdict("blunder", misses[i], detectable, numbers[next_worst] if margin < _SURE else None)
            )
        else:
            suspect = disagree and tests[i] > min(limit, tests[worst] - _SURE * factor)
            verdicts.append(Verdict("suspect" if suspect else "checked", misses[i], detectable))
    return verdicts

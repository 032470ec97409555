"""GNSS positions: each antenna at its own time, with errors that last from one fix to the next.

The residual (n, 3) is in metres east, north and up. With p and R the body's position and attitude in ``map``,
l the antenna's lever arm, L the rotation to the level at the fix, and d Gauss-Markov errors of unit variance,

    r = L (p(t) + R(t) l - fix) + sigma_shared d_shared(t) + sigma_own d_own(t)
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.residuals import (
    Jacobian,
    Residuals,
    by_attitude,
    by_clock,
    by_drift,
    by_position,
)
from msnav.survey.adjust.state import LEVER_ARMS, OWN_GNSS_DRIFT, SHARED_GNSS_DRIFT, State

_OWN_SHARE = 0.05  # of the lasting variance: multipath is each antenna's own, the atmosphere is shared


@dataclass(frozen=True, eq=False)
class Fixes:
    times: Array
    positions: Array  # (n, 3) in `map`
    levels: Array  # (n, 3, 3) east-north-up at the fix, from `map`
    variances: Array  # (n, 3) east, north and up, as stated
    antennas: Array  # (n,) 0 or 1

    def select(self, which: Array) -> Fixes:
        return Fixes(*(column[which] for column in vars(self).values()))


class Antennas:
    """The lasting error of a usual fix is shared. What a fix states beyond that is its antenna's own."""

    def __init__(self, fixes: Fixes, correlated_share: float) -> None:
        self._fixes = fixes
        usual = np.median(fixes.variances, axis=0) if len(fixes.times) else np.ones(3)
        shared = (1.0 - _OWN_SHARE) * np.minimum(fixes.variances, usual)
        self._shared = np.sqrt(correlated_share * shared)
        self._own = np.sqrt(correlated_share * (fixes.variances - shared))
        self._white = np.sqrt((1.0 - correlated_share) * fixes.variances)

    def rows(self, state: State) -> Iterator[Residuals]:
        fixes, levels = self._fixes, self._fixes.levels
        basis, nodes = state.basis(fixes.times), state.nodes(fixes.times)
        attitude = state.spline.attitude(basis)
        positions, velocities, _ = state.spline.translation(basis)
        in_body = state.constants[LEVER_ARMS].reshape(2, 3)[fixes.antennas]
        arms = so3.rotate(attitude.rotations, in_body)
        swing = so3.rotate(attitude.rotations, np.cross(attitude.rates, in_body))
        own = OWN_GNSS_DRIFT + 3 * fixes.antennas
        lasting = self._shared * nodes.values[:, SHARED_GNSS_DRIFT : SHARED_GNSS_DRIFT + 3]
        lasting += self._own * np.take_along_axis(nodes.values, own[:, None] + np.arange(3), axis=1)
        blocks = [
            by_position(basis, levels),
            by_attitude(basis, -levels @ so3.skew(arms), attitude.turn_jacobians),
            Jacobian(state.columns(LEVER_ARMS).reshape(2, 1, 3)[fixes.antennas], levels @ attitude.rotations),
            by_clock(nodes, so3.rotate(levels, velocities + swing)),
            by_drift(nodes, SHARED_GNSS_DRIFT, self._shared),
            by_drift(nodes, own, self._own),
        ]
        misses = so3.rotate(levels, positions + arms - fixes.positions) + lasting
        yield Residuals("gnss", misses, blocks, self._white, robust=True, times=fixes.times)

"""Levenberg-Marquardt on SuperLU's sparse factorisation.

With J and r the whitened Jacobian and residuals, a step solves (J' J + damping I) step = -J' r.
Factorising is the dear part, so a factorisation is kept, and serves the following steps as the
preconditioner of conjugate gradients for as long as those converge in a few rounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from msnav.geometry.arrays import Array
from msnav.survey.adjust.spline import KNOT_SIZE
from msnav.survey.adjust.state import CONSTANTS, NODE_SIZE, State
from msnav.survey.adjust.system import System

# Damping is in the unknowns' scales. By the normal matrix's diagonal, which the IMU makes huge, it would
# freeze the slow corrections that matter most.
_LEAST_DAMPING = 1e-6
_FIRST_DAMPING = 1.0
_DAMPING_GROWTH = 30.0
_MOST_STEPS = 25
_NEGLIGIBLE = 0.1  # a step that gains this moves nothing by more than a third of its sigma
_MOST_CG_ROUNDS = 12
_CG_TOLERANCE = 1e-3  # of the fall in cost that a step gives
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Factorisation:
    """Of a system's damped normal matrix."""

    def __init__(self, system: System, state: State, damping: float = _LEAST_DAMPING) -> None:
        self._jacobian, transposed = system.jacobian, system.jacobian.T.tocsr()
        normal = transposed @ system.jacobian + damping * sparse.identity(state.size, format="csr")
        del transposed
        self._order = _elimination_order(normal, state)
        self._lu = splu(normal[self._order][:, self._order].T, permc_spec="NATURAL", **_SYMMETRIC)

    def solve(self, right: Array) -> Array:
        solution = np.empty_like(right)
        solution[self._order] = self._lu.solve(right[self._order])
        return solution

    def leftover(self, noise: Array) -> Array:
        """The residuals that a fit to this noise would leave."""
        return noise - self._jacobian @ self.solve(self._jacobian.T @ noise)

    def covariance(self, columns: Array) -> Array:
        """Of some unknowns, in units of their scales."""
        units = np.zeros((len(self._order), len(columns)))
        units[columns, np.arange(len(columns))] = 1.0
        block = self.solve(units)[columns]
        return 0.5 * (block + block.T)


class Minimum(NamedTuple):
    state: State
    system: System
    factors: Factorisation  # from near that state
    converged: bool


def minimise(linearise: Callable[[State], System], state: State, scales: Array, enough: float) -> Minimum:
    """Step until a step would lower the cost by less than the share ``enough`` of it."""
    system, damping, settled = linearise(state), _LEAST_DAMPING, False
    factors = Factorisation(system, state)
    for _ in range(_MOST_STEPS):
        descent = -(system.jacobian.T @ system.residuals)
        step = _refined(system, descent, damping, factors)
        if step is None:
            del factors  # free it before the next is made
            factors = Factorisation(system, state, damping)
            step = factors.solve(descent)
        trial = state.moved(scales * step)
        tried, settled = linearise(trial), abs(step @ descent) < max(enough * system.cost, _NEGLIGIBLE)
        if tried.cost < system.cost:
            state, system, damping = trial, tried, max(damping / _DAMPING_GROWTH, _LEAST_DAMPING)
        else:
            damping = max(damping * _DAMPING_GROWTH, _FIRST_DAMPING)
        if settled:
            break
    return Minimum(state, system, factors, settled)


def _refined(system: System, descent: Array, damping: float, factors: Factorisation) -> Array | None:
    """The step by preconditioned conjugate gradients, or None if the factorisation is too stale for it."""
    step, residual = np.zeros_like(descent), descent.copy()
    direction, before = np.zeros_like(descent), 1.0
    for _ in range(_MOST_CG_ROUNDS):
        preconditioned = factors.solve(residual)
        energy = float(residual @ preconditioned)
        if energy <= _CG_TOLERANCE * (step @ descent):
            return step
        direction, before = preconditioned + energy / before * direction, energy
        product = system.jacobian.T @ (system.jacobian @ direction) + damping * direction
        length = energy / (direction @ product)
        step, residual = step + length * direction, residual - length * product
    return None


def _elimination_order(normal: sparse.csr_matrix, state: State) -> Array:
    """Minimum degree over whole knots, nodes and planes, and then the constants, which touch everything."""
    sizes = np.repeat((KNOT_SIZE, NODE_SIZE, 3), (len(state.spline), len(state.drifts), len(state.planes)))
    constants = np.arange(state.first_constant, state.first_constant + CONSTANTS)
    others = np.delete(np.arange(state.size), constants)
    blocks = np.repeat(np.arange(len(sizes)), sizes)
    member = sparse.csr_matrix((np.ones(len(others)), (others, blocks)), (state.size, len(sizes)))
    graph = (member.T.tocsr() @ (abs(normal) @ member)).tocsc()
    graph.data[:] = 1.0
    graph = graph + len(sizes) * sparse.identity(len(sizes), format="csc")
    ranks = splu(graph, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC).perm_c
    return np.concatenate((others[np.argsort(ranks[blocks], kind="stable")], constants))

"""The continuous trajectory: uniform cubic B-splines, Euclidean for position and cumulative for attitude.

With B_j the four basis functions at t, and C_j the sum of those from j on,

    p(t) = sum B_j p_j,    R(t) = R_0 prod Exp(C_j Log(R_(j-1)' R_j))

Times are in seconds. A control point has six unknowns: a shift, then a turn about the axes of ``map``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.geometry import so3
from msnav.geometry.arrays import Array

ORDER = 4  # control points that bear on one instant
KNOT_SIZE = 6
_BASIS = np.array(((1, 4, 1, 0), (-3, 0, 3, 0), (3, -6, 3, 0), (-1, 3, -3, 1))) / 6.0  # a row a power


class Basis(NamedTuple):
    first: Array  # (n,) the first of each instant's four control points
    weights: Array  # (3, n, 4) of those points in the value, and in its first and second derivative

    @property
    def position_columns(self) -> Array:
        """(n, 4, 3) places of the control points' shifts among the unknowns."""
        knots = self.first[:, None, None] + np.arange(ORDER)[:, None]
        return (KNOT_SIZE * knots + np.arange(3)).astype(np.int32)

    @property
    def attitude_columns(self) -> Array:
        return self.position_columns + 3


class Attitude(NamedTuple):
    rotations: Array  # (n, 3, 3) map from body
    rates: Array  # (n, 3) in body axes
    accelerations: Array  # (n, 3) the rates' derivatives
    turn_jacobians: Array  # (n, 3, 4, 3) the turn in `map`, by each control point's turn
    rate_jacobians: Array  # (n, 3, 4, 3)


def basis_at(knots: Array, segments: int) -> Basis:
    """At places counted in knot intervals. Outside the span, the end pieces go on."""
    first = np.clip(np.floor(knots), 0, segments - 1).astype(np.int32)
    u = knots - first
    zero, one = np.zeros_like(u), np.ones_like(u)
    powers = np.array(((one, u, u * u, u**3), (zero, one, 2 * u, 3 * u * u), (zero, zero, 2 * one, 6 * u)))
    return Basis(first, so3.transposed(powers) @ _BASIS)


@dataclass(frozen=True, eq=False)
class Spline:
    start: float
    spacing: float
    positions: Array  # (k, 3); control point i belongs to start + (i - 1) * spacing
    quaternions: Array  # (k, 4)

    def __len__(self) -> int:
        return len(self.positions)

    def moved(self, step: Array) -> Spline:
        step = step.reshape(-1, KNOT_SIZE)
        turned = Rotation.from_rotvec(step[:, 3:]) * Rotation.from_quat(self.quaternions)
        return Spline(self.start, self.spacing, self.positions + step[:, :3], turned.as_quat())

    def basis(self, times: Array) -> Basis:
        first, weights = basis_at((times - self.start) / self.spacing, len(self) - ORDER + 1)
        return Basis(first, weights / self.spacing ** np.arange(3)[:, None, None])

    def translation(self, basis: Basis) -> Array:
        """(3, n, 3) positions, velocities and accelerations."""
        points = self.positions[basis.first[:, None] + np.arange(ORDER)]
        near = points[:, 0]  # taken out first, as the derivatives' large weights would lose digits
        motion = np.einsum("dnk,nkx->dnx", basis.weights, points - near[:, None])
        motion[0] += near
        return motion

    def rotations(self, basis: Basis) -> Array:
        rotations, shares = self._matrices[basis.first], _cumulative(basis.weights[0])
        for j in range(ORDER - 1):
            rotations = rotations @ so3.exp(shares[:, j, None] * self.steps[basis.first + j])
        return rotations

    def attitude(self, basis: Basis) -> Attitude:
        """By the recursion of Sommer et al. (CVPR 2020), with the turns taken in ``map``."""
        shares, share_rates, share_accels = map(_cumulative, basis.weights)
        rotations = self._matrices[basis.first]
        rates, accelerations = np.zeros((2, len(rotations), 3))
        turns, spins = np.zeros((2, ORDER, len(rates), 3, 3))
        turns[0] = np.eye(3)
        for j in range(ORDER - 1):
            steps, by_knot = self.steps[basis.first + j], self.step_jacobians[basis.first + j]
            part = shares[:, j, None] * steps
            factor = so3.exp(part)
            rotations, rates = rotations @ factor, so3.unrotate(factor, rates)
            local = shares[:, j, None, None] * so3.right_jacobian(part) @ by_knot
            turn = rotations @ local
            spin = rotations @ (so3.skew(rates) @ local + share_rates[:, j, None, None] * by_knot)
            gained = share_rates[:, j, None] * steps
            accelerations = so3.unrotate(factor, accelerations) + share_accels[:, j, None] * steps
            rates, accelerations = rates + gained, accelerations + np.cross(rates, gained)
            for jacobians, change in ((turns, turn), (spins, spin)):
                jacobians[j] -= change
                jacobians[j + 1] += change
        spins = so3.transposed(rotations) @ spins
        return Attitude(rotations, rates, accelerations, np.moveaxis(turns, 0, 2), np.moveaxis(spins, 0, 2))

    @cached_property
    def steps(self) -> Array:
        """(k - 1, 3) the turn from each control point to the next, in body axes."""
        knots = Rotation.from_quat(self.quaternions)
        return (knots[:-1].inv() * knots[1:]).as_rotvec()

    @cached_property
    def step_jacobians(self) -> Array:
        """Of each step by its later control point's turn. That by the earlier one's is its negative."""
        return so3.inverse_right_jacobian(self.steps) @ so3.transposed(self._matrices[1:])

    @cached_property
    def _matrices(self) -> Array:
        return Rotation.from_quat(self.quaternions).as_matrix()


def _cumulative(weights: Array) -> Array:
    """(n, 3) the sum of the weights from the second, third and fourth control point on."""
    return np.cumsum(weights[:, :0:-1], axis=1)[:, ::-1]

"""What a factor gives the solver: residuals, their sigmas, and their Jacobians by the unknowns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from msnav.geometry.arrays import Array
from msnav.survey.adjust.spline import Basis
from msnav.survey.adjust.state import CLOCK, Nodes, State


class Jacobian(NamedTuple):
    """Derivatives by some unknowns. Both arrays broadcast to (measurements, components, unknowns)."""

    columns: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Residuals:
    name: str
    residuals: Array  # (measurements, components), predicted minus measured
    blocks: list[Jacobian]
    sigmas: Array | float  # of each residual; broadcasts to their shape
    robust: bool = False  # a measurement may be plain wrong
    times: Array | None = None
    least_sigma: float = 0.0  # whatever factor is estimated for the sigmas


class Factor(Protocol):
    def rows(self, state: State) -> Iterator[Residuals]: ...


def by_position(basis: Basis, chain: Array, derivative: int = 0) -> Jacobian:
    """``chain`` (n, components, 3) is the residual's derivative by the position, velocity or acceleration."""
    values = chain[:, :, None, :] * basis.weights[derivative][:, None, :, None]
    return Jacobian(basis.position_columns.reshape(-1, 1, 12), values.reshape(*chain.shape[:2], 12))


def by_attitude(basis: Basis, chain: Array, jacobians: Array) -> Jacobian:
    return Jacobian(basis.attitude_columns.reshape(-1, 1, 12), chain @ jacobians.reshape(-1, 3, 12))


def by_axis(columns: Array, values: Array) -> Jacobian:
    """Each component depends on one unknown of its own."""
    return Jacobian(columns[..., None], values[..., None])


def by_clock(nodes: Nodes, speeds: Array) -> Jacobian:
    """``speeds`` (n, components) is the residual's derivative by time."""
    return Jacobian(nodes.columns[:, None, :] + CLOCK, speeds[..., None] * nodes.weights[:, None, :])


def by_drift(nodes: Nodes, first: Array | int, sizes: Array | float) -> Jacobian:
    """Three components, each of which holds one drift times its size."""
    columns = nodes.columns[:, None, :] + np.reshape(first, (-1, 1, 1)) + np.arange(3)[:, None]
    return Jacobian(columns, np.asarray(sizes)[..., None] * nodes.weights[:, None, :])

"""All factors at one state, as a weighted sparse linear system."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.residuals import Factor, Residuals
from msnav.survey.adjust.state import State

CAUCHY_SIGMAS = 4.0  # a measurement that misses by this, over all its components, has half its weight
OUTLIER_WEIGHT = 0.25


class Group(NamedTuple):
    """One kind of measurement within the system."""

    rows: slice
    misses: Array  # (measurements, components) in their own units
    weights: Array  # (measurements,) left to each by the robust loss
    times: Array | None
    sigmas: Array  # (components,) the mean of those that were used
    least_gain: Array  # (components,) a smaller one would leave most sigmas at their least


@dataclass(frozen=True, eq=False)
class System:
    jacobian: sparse.csr_matrix  # by the unknowns in units of their scales
    residuals: Array
    cost: float  # chi-square, with the robust loss
    groups: dict[str, Group]


def linearise(factors: Iterable[Factor], state: State, scales: Array, gains: Mapping[str, Array]) -> System:
    """``gains`` are factors on the sigmas of a group's components. A scale of zero fixes an unknown.

    A chi-square s has the Cauchy loss c^2 log(1 + s / c^2), and the weight 1 / (1 + s / c^2).
    """
    jacobians, residuals, groups, cost, first = [], [], {}, 0.0, 0
    for rows in (rows for factor in factors for rows in factor.rows(state)):
        sigmas = np.maximum(rows.sigmas * gains.get(rows.name, 1.0), rows.least_sigma)
        sigmas = np.broadcast_to(sigmas, rows.residuals.shape)
        squares = np.sum((rows.residuals / sigmas) ** 2, axis=1)
        weights = np.ones(len(squares))
        if rows.robust:
            weights = 1.0 / (1.0 + squares / CAUCHY_SIGMAS**2)
            squares = -(CAUCHY_SIGMAS**2) * np.log(weights)
        whitening = np.sqrt(weights)[:, None] / sigmas
        jacobians.append(_jacobian(rows, whitening, scales))
        residuals.append((whitening * rows.residuals).ravel())
        place, usual = slice(first, first + sigmas.size), sigmas.sum(axis=0) / max(len(sigmas), 1)
        least_gain = rows.least_sigma / np.percentile(rows.sigmas, 90, 0) if rows.least_sigma else np.zeros(1)
        groups[rows.name] = Group(place, rows.residuals, weights, rows.times, usual, least_gain)
        cost, first = cost + float(squares.sum()), first + sigmas.size
    return System(sparse.vstack(jacobians, format="csr"), np.concatenate(residuals), cost, groups)


def _jacobian(rows: Residuals, whitening: Array, scales: Array) -> sparse.csr_matrix:
    edges = np.cumsum([0, *(block.values.shape[-1] for block in rows.blocks)])
    shape = (*whitening.shape, edges[-1])
    columns, values = np.empty(shape, np.int32), np.empty(shape)
    for block, start, end in zip(rows.blocks, edges, edges[1:], strict=False):
        columns[..., start:end] = block.columns
        np.multiply(block.values, scales[block.columns], out=values[..., start:end])
    values *= whitening[..., None]
    starts = np.arange(whitening.size + 1) * edges[-1]
    matrix = sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (whitening.size, len(scales)))
    matrix.eliminate_zeros()
    return matrix

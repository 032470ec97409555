"""The backward pass over a filter's tape: what later measurements say about earlier states and noises.

This is the Bryson-Frazier form of the Rauch-Tung-Striebel smoother. It gives the same result, and never
inverts a predicted covariance, which cloned and frozen states make singular. It needs only innovations,
so it does not matter that the filter fed each correction back into its state.
"""

import numpy as np

from msnav.fusion.kalman import Moved, Updated, add_coupling
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel, matmul, matvec, transpose
from msnav.geometry.rotations import skew
from msnav.ins.state import ATTITUDE


@kernel
def _tally(pull: Array, weight: Array, noise: Array, groups: Array, seen: Array, expected: Array) -> None:
    """Add each noise's squared share of the pull, and what that would be on average, to its group."""
    for k in range(noise.shape[1]):
        share = 0.0
        for i in range(len(noise)):
            if noise[i, k] != 0.0:
                share += noise[i, k] * pull[i]
                for j in range(len(noise)):
                    expected[groups[k]] += noise[i, k] * weight[i, j] * noise[j, k]
        seen[groups[k]] += share * share


@kernel
def _add_symmetric(weight: Array, sparse: Array, dense: Array) -> None:
    """weight += sparse' dense + dense' sparse."""
    product = np.zeros(len(weight))
    for j in range(sparse.shape[1]):
        used = False
        for i in range(len(sparse)):
            factor = sparse[i, j]
            if factor != 0.0:
                used = True
                for k in range(len(weight)):
                    product[k] += factor * dense[i, k]
        if used:
            for k in range(len(weight)):
                weight[j, k] += product[k]
                weight[k, j] += product[k]
                product[k] = 0.0


@kernel
def _undo_move(
    pull: Array,
    weight: Array,
    seen: Array,
    expected: Array,
    first: int,
    rows: Array,
    noise: Array,
    groups: Array,
) -> None:
    last = first + len(rows)
    own_pull, own_weight = pull[first:last].copy(), weight[first:last, first:last].copy()
    _tally(own_pull, own_weight, noise, groups, seen, expected)
    change, half = rows.copy(), weight[first:last].copy()
    for i in range(len(rows)):
        change[i, first + i] -= 1.0
    extra = matmul(own_weight, change)
    for i in range(len(rows)):
        for j in range(rows.shape[1]):
            pull[j] += change[i, j] * own_pull[i]
            half[i, j] += 0.5 * extra[i, j]
    _add_symmetric(weight, change, half)


@kernel
def _undo_update(
    pull: Array,
    weight: Array,
    seen: Array,
    expected: Array,
    jacobian: Array,
    gain: Array,
    residual: Array,
    noise: Array,
    groups: Array,
    carried: Array,
) -> None:
    correction = matvec(transpose(gain), residual)
    for first in carried:
        block = skew(correction[first : first + 3])
        add_coupling(weight, ATTITUDE, first, block)
        for i, value in enumerate(matvec(block, pull[first : first + 3])):
            pull[ATTITUDE + i] += value
    spread = matmul(gain, weight)
    own_pull = residual - matvec(gain, pull)
    own_weight = matmul(spread, transpose(gain))
    for i in range(len(gain)):
        own_weight[i, i] += 1.0
    _tally(own_pull, own_weight, noise, groups, seen, expected)
    for i, value in enumerate(matvec(transpose(jacobian), own_pull)):
        pull[i] += value
    _add_symmetric(weight, jacobian, 0.5 * matmul(own_weight, jacobian) - spread)


class Adjoint:
    """At any point of the tape, smoothed error = P pull and smoothed covariance = P - P weight P."""

    def __init__(self, size: int, gains: int) -> None:
        self.pull = np.zeros(size)
        self.weight = np.zeros((size, size))
        self.seen = np.zeros(gains)  # these two are equal, on average, for a noise of the right size
        self.expected = np.zeros(gains)

    def undo(self, record: object) -> None:
        """Step back over one record. Records that are not the filter's own change nothing."""
        if type(record) is Moved:
            _undo_move(self.pull, self.weight, self.seen, self.expected, *record)
        elif type(record) is Updated:
            _undo_update(self.pull, self.weight, self.seen, self.expected, *record)

"""The backward pass over a filter's tape: what later measurements say about earlier states and noises.

This is the Bryson-Frazier form of the Rauch-Tung-Striebel smoother. It gives the same result, and never
inverts a predicted covariance, which cloned and frozen states make singular. It needs only innovations,
so it does not matter that the filter fed each correction back into its state.
"""

from collections.abc import Iterator

import numpy as np

from msnav.fusion.filter.kalman import add_coupling
from msnav.fusion.filter.record import MOVED, UPDATED, Tape, read
from msnav.geometry import algebra
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_product, matmul, matvec, transpose
from msnav.ins.state import ATTITUDE


@kernel
def _tally(pull: Array, weight: Array, noise: Array, groups: Array, tally: Array) -> None:
    """Add each noise's squared share of the pull, and what that would be on average, to its group."""
    causes = transpose(noise)
    weighed = matmul(causes, weight)
    for k in range(len(causes)):
        share, expected = 0.0, 0.0
        for i in range(len(noise)):
            share += causes[k, i] * pull[i]
            expected += causes[k, i] * weighed[k, i]
        tally[0, int(groups[k, 0])] += share * share
        tally[1, int(groups[k, 0])] += expected


@kernel
def _add_symmetric(weight: Array, sparse: Array, dense: Array) -> None:
    """weight += sparse' dense + dense' sparse."""
    add_product(weight, transpose(sparse), dense, 1.0)
    add_product(weight, transpose(dense), sparse, 1.0)


@kernel
def _undo_move(pull: Array, weight: Array, tally: Array, page: Array, end: int) -> None:
    first = int(page[end - 1])
    rows, end = read(page, end - 1)
    noise, end = read(page, end)
    last = first + len(rows)
    own_pull, own_weight = pull[first:last].copy(), weight[first:last, first:last].copy()
    _tally(own_pull, own_weight, noise, read(page, end)[0], tally)
    change, half = rows.copy(), weight[first:last].copy()
    for i in range(len(rows)):
        change[i, first + i] -= 1.0
        for j in range(rows.shape[1]):
            pull[j] += change[i, j] * own_pull[i]
    add_product(half, own_weight, change, 0.5)
    _add_symmetric(weight, change, half)


@kernel
def _undo_update(pull: Array, weight: Array, tally: Array, page: Array, end: int) -> None:
    jacobian, end = read(page, end)
    gain, end = read(page, end)
    residual, end = read(page, end)
    noise, end = read(page, end)
    groups, end = read(page, end)
    columns = transpose(gain)
    correction = matvec(columns, residual.ravel())
    for first in read(page, end)[0].ravel():
        moved = algebra.take(correction, int(first))
        add_coupling(weight, ATTITUDE, int(first), moved)
        added = algebra.cross(moved, algebra.take(pull, int(first)))
        algebra.store(pull, ATTITUDE, algebra.plus(algebra.take(pull, ATTITUDE), added, 1.0))
    spread = np.zeros(gain.shape)
    add_product(spread, gain, weight, -1.0)
    own_pull, own_weight = residual.ravel() - matvec(gain, pull), np.eye(len(gain))
    add_product(own_weight, spread, columns, -1.0)
    _tally(own_pull, own_weight, noise, groups, tally)
    for i in range(len(gain)):
        for j in range(len(pull)):
            pull[j] += jacobian[i, j] * own_pull[i]
    add_product(spread, own_weight, jacobian, 0.5)
    _add_symmetric(weight, jacobian, spread)


@kernel
def _undo_steps(pull: Array, weight: Array, tally: Array, page: Array, end: int) -> int:
    """Step back to the start of the page, or to the end of a note. Returns that place."""
    while end and page[end - 1] < 0:
        if page[end - 1] == MOVED:
            _undo_move(pull, weight, tally, page, end - 2)
        elif page[end - 1] == UPDATED:
            _undo_update(pull, weight, tally, page, end - 2)
        end = int(page[end - 2])
    return end


class Adjoint:
    """At any point of the tape, smoothed error = P pull and smoothed covariance = P - P weight P."""

    def __init__(self, size: int, gains: int) -> None:
        self.pull = np.zeros(size)
        self.weight = np.zeros((size, size))
        self._tally = np.zeros((2, gains))
        self.seen, self.expected = self._tally  # equal, on average, for a noise of the right size

    def rewind(self, tape: Tape) -> Iterator[tuple[int, Array]]:
        """Step back over the whole tape, and stop at each note to give its kind and its numbers."""
        for page in tape.pages():
            yield from self.rewind_page(page)

    def rewind_page(self, page: Array) -> Iterator[tuple[int, Array]]:
        end = len(page)
        while end := _undo_steps(self.pull, self.weight, self._tally, page, end):
            start = int(page[end - 2])
            yield int(page[end - 1]), page[start : end - 2]
            end = start

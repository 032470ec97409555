"""The backward pass over the forward record: what later measurements say about earlier states and noises.

This is the modified Bryson-Frazier form of the Rauch-Tung-Striebel smoother. It carries the adjoint ``lam``
(n,) and its covariance ``Lam`` (n, n) back from zero. With r and H whitened, and the gain K = P H':

    prediction   lam <- F' lam                      Lam <- F' Lam F
    update       lam <- lam + H' (r - K' lam)       Lam <- (I - K H)' Lam (I - K H) + H' H

At any point the smoothed error is P lam, and its covariance P - P Lam P. No predicted covariance is ever
inverted, which matters as cloned states make them singular. Only innovations are needed, so it does not
matter that the filter fed each correction back into its state.
"""

from collections.abc import Iterator

import numpy as np

from msnav.fusion.filter.kalman import add_coupling
from msnav.fusion.filter.record import PREDICTION, UPDATE, ForwardRecord, read
from msnav.geometry import algebra
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_product, matmul, matvec, transpose
from msnav.ins.state import ATTITUDE

_SQUARES, _REDUNDANCY = 0, 1  # rows of the sums over each group of noises


@kernel
def _sum_noises(u: Array, U: Array, G: Array, groups: Array, sums: Array) -> None:
    """The smoothed noise is G' u, and its covariance G' U G. Add their squares and diagonal by group."""
    Gt = transpose(G)
    GtU = matmul(Gt, U)
    for k in range(len(Gt)):
        noise, variance = 0.0, 0.0
        for i in range(len(G)):
            noise += Gt[k, i] * u[i]
            variance += Gt[k, i] * GtU[k, i]
        sums[_SQUARES, int(groups[k, 0])] += noise * noise
        sums[_REDUNDANCY, int(groups[k, 0])] += variance


@kernel
def _add_symmetric(Lam: Array, A: Array, B: Array) -> None:
    """Lam += A' B + B' A."""
    add_product(Lam, transpose(A), B, 1.0)
    add_product(Lam, transpose(B), A, 1.0)


@kernel
def _undo_prediction(lam: Array, Lam: Array, sums: Array, page: Array, end: int) -> None:
    """The transition is I + D, where D is zero outside the block's rows."""
    first = int(page[end - 1])
    F, end = read(page, end - 1)
    G, end = read(page, end)
    last = first + len(F)
    u, U = lam[first:last].copy(), Lam[first:last, first:last].copy()
    _sum_noises(u, U, G, read(page, end)[0], sums)
    D, half = F.copy(), Lam[first:last].copy()
    for i in range(len(F)):
        D[i, first + i] -= 1.0
        for j in range(F.shape[1]):
            lam[j] += D[i, j] * u[i]
    add_product(half, U, D, 0.5)
    _add_symmetric(Lam, D, half)


@kernel
def _undo_update(lam: Array, Lam: Array, sums: Array, page: Array, end: int) -> None:
    """u = r - K' lam is the smoothed innovation, and U = I + K' Lam K its covariance."""
    H, end = read(page, end)
    Kt, end = read(page, end)
    r, end = read(page, end)
    N, end = read(page, end)
    groups, end = read(page, end)
    K = transpose(Kt)
    dx = matvec(K, r.ravel())
    for first in read(page, end)[0].ravel():  # the covariance was moved along with these vectors
        moved = algebra.take(dx, int(first))
        add_coupling(Lam, ATTITUDE, int(first), moved)
        added = algebra.cross(moved, algebra.take(lam, int(first)))
        algebra.store(lam, ATTITUDE, algebra.plus(algebra.take(lam, ATTITUDE), added, 1.0))
    half = np.zeros(Kt.shape)
    add_product(half, Kt, Lam, -1.0)
    u, U = r.ravel() - matvec(Kt, lam), np.eye(len(Kt))
    add_product(U, half, K, -1.0)
    _sum_noises(u, U, N, groups, sums)
    for i in range(len(H)):
        for j in range(len(lam)):
            lam[j] += H[i, j] * u[i]
    add_product(half, U, H, 0.5)
    _add_symmetric(Lam, H, half)


@kernel
def _undo_steps(lam: Array, Lam: Array, sums: Array, page: Array, end: int) -> int:
    """Step back to the start of the page, or to the end of a note. Returns that place."""
    while end and page[end - 1] < 0:
        if page[end - 1] == PREDICTION:
            _undo_prediction(lam, Lam, sums, page, end - 2)
        elif page[end - 1] == UPDATE:
            _undo_update(lam, Lam, sums, page, end - 2)
        end = int(page[end - 2])
    return end


class Adjoint:
    def __init__(self, size: int, groups: int) -> None:
        self.lam = np.zeros(size)
        self.Lam = np.zeros((size, size))
        self._sums = np.zeros((2, groups))
        self.squares, self.redundancy = self._sums  # equal, on average, for a noise of the right size

    def rewind(self, record: ForwardRecord) -> Iterator[tuple[int, Array]]:
        """Step back over the whole record, and stop at each note to give its kind and its numbers."""
        for page in record.pages():
            yield from self.rewind_page(page)

    def rewind_page(self, page: Array) -> Iterator[tuple[int, Array]]:
        end = len(page)
        while end := _undo_steps(self.lam, self.Lam, self._sums, page, end):
            start = int(page[end - 2])
            yield int(page[end - 1]), page[start : end - 2]
            end = start

"""All sections' corrections at once, from their normal equations and a prior that is learnt from them.

This is a fixed-interval smoother in information form. The state of section k is its correction x (6,) in
metres, as ``matching`` defines it, and the rate v (6,) in m/s. Between sections that are dt apart,

    x[k+1] - x[k] - dt (v[k] + v[k+1]) / 2 = position noise,    variance q_x dt + q_v dt^3 / 12
    v[k+1] - v[k]                          = rate noise,        variance q_v dt

The noise densities q_x (m^2/s) and q_v (m^2/s^3) are found by maximum likelihood. A jump is a step with a far
larger variance, which is allowed where its Bayes factor is high. The normal equations are banded, so time and
memory are linear in the number of sections. A band is stored by columns: band[j, i] is entry (j + i, j).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.ndimage import maximum_filter1d

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

_STATE = 12  # a section's correction, then its rate
_BAND = 2 * _STATE
# These share a noise density, so that what is plain across the track tells how smooth it is along the track.
_GROUPS = np.array([0, 0, 1, 2, 2, 3])  # level shift, height, tilt, heading
_Q_X_M2_S, _Q_V_M2_S3 = (0.0005**2, 0.05**2), (0.001**2, 3.0**2)  # least and most
# Before anything is learnt: an IMU's attitude errs far more smoothly than a position does.
_FIRST_Q_X, _FIRST_Q_V = np.repeat((0.002, 0.0005), 3) ** 2, np.repeat((0.03, 0.003), 3) ** 2
# With no data the correction fades to nothing: it has about this size and rate, over about this time.
_USUAL_M, _USUAL_M_S, _MEMORY_S = np.array([0.5, 0.5, 0.5, 0.03, 0.03, 0.1]), 0.5, 60.0
# Pitch is hardly seen from a profile, and then with errors that do not average out. But an IMU errs in pitch
# about as it does in roll, which is plain to see. So tilts are held, each second anew, to the size found.
_TILTS, _TILT_MEMORY_S, _LEAST_TILT_M = slice(3, 5), 1.0, 0.002
_JUMP_M = np.array([0.2, 0.2, 0.2, 0.02, 0.02, 0.02])
_JUMP_EVIDENCE = 15.0  # the logarithm of the Bayes factor; high, as real errors have long tails
_SMALLEST_JUMP_M = 0.02
_JUMP_REACH = 10  # sections within which only the likeliest jump is taken at a time
_ROUNDS, _ROUNDS_BEFORE_JUMPS = 7, 2
_Terms = tuple[tuple[int, Array], ...]


@dataclass(frozen=True, eq=False)
class Posterior:
    values: Array  # (n, 6)
    covariances: Array  # (n, 6, 6)
    jumps: Array  # (n - 1,) whether there is one after each section


@kernel
def _invert_band(factor: Array) -> Array:
    """The same band of the inverse, from a lower Cholesky factor, by Takahashi's recurrence."""
    size = len(factor)
    inverse = np.zeros_like(factor)
    for column in range(size - 1, -1, -1):
        reach, pivot = min(_BAND, size - column), factor[column, 0]
        for i in range(reach - 1, -1, -1):
            total = 1.0 / pivot if i == 0 else 0.0
            for k in range(1, reach):
                total -= factor[column, k] * inverse[column + min(i, k), abs(i - k)]
            inverse[column, i] = total / pivot
    return inverse


def _block(inverse: Array, count: int, row: int, column: int) -> Array:
    """(count, 6, 6) of the covariance, at these offsets from each section's first unknown."""
    rows, columns = row + np.arange(6)[:, None], column + np.arange(6)
    starts = _STATE * np.arange(count)[:, None, None]
    return inverse[starts + np.minimum(rows, columns), np.abs(rows - columns)]


class Smoother:
    """``centre`` (n, 6) is what the correction fades to, and ``loose`` (n - 1,) a variance added to steps."""

    def __init__(self, seconds: Array, centre: Array, loose: Array) -> None:
        self._count, self._centre, self._loose = len(seconds), centre, loose[:, None]
        self._steps = steps = np.diff(seconds)[:, None]
        self._q_x, self._q_v = _FIRST_Q_X, _FIRST_Q_V
        self._usual = _USUAL_M.copy()
        self._jumps = np.zeros(self._count - 1, bool)
        # The left sides of the two process equations, as offsets of unknowns and their factors.
        one = np.ones_like(steps)
        self._position_terms = ((0, -one), (6, -0.5 * steps), (12, one), (18, -0.5 * steps))
        self._rate_terms = ((6, -one), (18, one))

    def solve(self, information: Array, gradient: Array, current: Array, learn: bool) -> Posterior:
        """From (n, 6, 6) information, and its (n, 6) gradient at the corrections ``current``.

        Jumps and the noise densities are estimated if ``learn``.
        """
        vector = gradient + (information @ current[:, :, None])[:, :, 0]
        state, inverse = self._posterior(information, vector)
        for number in range(_ROUNDS if learn else 0):
            position_noise = self._process_noise(state, inverse, self._position_terms)
            rate_noise = self._process_noise(state, inverse, self._rate_terms)
            tilts = state.reshape(-1, _STATE)[:, _TILTS]
            self._usual[_TILTS] = np.hypot(np.sqrt(np.mean(tilts**2)), _LEAST_TILT_M)
            # The densities come first, or a quick drift would pass for a flight of jumps.
            if number < _ROUNDS_BEFORE_JUMPS or not self._revise_jumps(*position_noise):
                of_position, of_rate = self._variances()
                plain = ~self._jumps & (self._loose[:, 0] == 0)
                self._q_x = _density(self._q_x, *position_noise, of_position, plain, _Q_X_M2_S)
                self._q_v = _density(self._q_v, *rate_noise, of_rate, plain, _Q_V_M2_S3)
            state, inverse = self._posterior(information, vector)
        values = state.reshape(-1, _STATE)[:, :6]
        return Posterior(values, _block(inverse, self._count, 0, 0), self._jumps.copy())

    def _variances(self) -> tuple[Array, Array]:
        """(n - 1, 6) each, of the position noise and of the rate noise."""
        steps = self._steps
        position = self._q_x * steps + self._q_v * steps**3 / 12.0 + self._loose
        return position + self._jumps[:, None] * _JUMP_M**2, self._q_v * steps

    def _posterior(self, information: Array, vector: Array) -> tuple[Array, Array]:
        """The (12 n,) state and the band of its covariance, from the information matrices and vectors."""
        band, right = np.zeros((self._count, _STATE, _BAND)), np.zeros((self._count, _STATE))
        for i, j in zip(*np.tril_indices(6), strict=True):
            band[:, j, i - j] = information[:, i, j]
        durations = np.minimum(np.r_[self._steps[:1], self._steps], _MEMORY_S)
        share = durations / min(durations.sum(), _MEMORY_S)
        prior = share / self._usual**2
        prior[:, _TILTS] = np.maximum(share, durations / _TILT_MEMORY_S) / self._usual[_TILTS] ** 2
        band[:, :6, 0] += prior
        band[:, 6:, 0] += share / _USUAL_M_S**2
        right[:, :6] = vector + prior * self._centre
        for terms, variances in zip((self._position_terms, self._rate_terms), self._variances(), strict=True):
            for number, (column, factor) in enumerate(terms):
                later, first = divmod(column, _STATE)
                part = band[later : self._count - 1 + later, first : first + 6]
                for row, other in terms[number:]:
                    part[:, :, row - column] += factor * other / variances
        root = cholesky_banded(band.reshape(-1, _BAND).T, lower=True, overwrite_ab=True, check_finite=False)
        return cho_solve_banded((root, True), right.ravel()), _invert_band(np.ascontiguousarray(root.T))

    def _process_noise(self, state: Array, inverse: Array, terms: _Terms) -> tuple[Array, Array]:
        """The (n - 1, 6) estimate of the noise in one process equation, and its covariance."""
        count = self._count - 1
        starts = _STATE * np.arange(count)[:, None] + np.arange(6)
        value, covariance = np.zeros((count, 6)), np.zeros((count, 6, 6))
        for row, factor in terms:
            value += factor * state[starts + row]
            for column, other in terms:
                covariance += (factor * other)[:, :, None] * _block(inverse, count, row, column)
        return value, covariance

    def _revise_jumps(self, position_noise: Array, covariances: Array) -> bool:
        """Drop the jumps that came out small, or else add the likeliest. Says whether anything changed."""
        small = self._jumps & (np.linalg.norm(position_noise[:, :3], axis=1) < 0.5 * _SMALLEST_JUMP_M)
        # What all other sections say of each step, in units of a usual jump: the score, and the
        # information with a jump's own prior. The evidence is the logarithm of the Bayes factor.
        scale = _JUMP_M / self._variances()[0]
        scores = (scale * position_noise)[:, :, None]
        explained = scale[:, :, None] * covariances * scale[:, None, :]
        information = (scale * _JUMP_M)[:, :, None] * np.eye(6) - explained + np.eye(6)
        sizes = np.linalg.solve(information, scores)
        evidence = 0.5 * ((scores * sizes).sum(axis=(1, 2)) - np.linalg.slogdet(information)[1])
        evidence[self._jumps] = 0.0
        large = np.linalg.norm(sizes[:, :3, 0] * _JUMP_M[:3], axis=1) > _SMALLEST_JUMP_M
        best = evidence == maximum_filter1d(evidence, 2 * _JUMP_REACH + 1)
        new = best & large & (evidence > max(_JUMP_EVIDENCE, 0.25 * evidence.max()))
        self._jumps = self._jumps & ~small | new
        return bool(small.any() or new.any())


def _density(
    now: Array, values: Array, covariances: Array, variances: Array, used: Array, bounds: tuple[float, ...]
) -> Array:
    """One step of Fellner and Schall's iteration: q times the noise's chi-square, over its redundancy."""
    chi_square = (values**2 / variances)[used].sum(axis=0)
    redundancy = (1.0 - np.diagonal(covariances, axis1=1, axis2=2) / variances)[used].sum(axis=0)
    seen, expected = (np.maximum(np.bincount(_GROUPS, x), 0.0) + 0.1 for x in (chi_square, redundancy))
    return np.clip(now * (seen / expected)[_GROUPS], bounds[0], bounds[-1])

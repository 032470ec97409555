"""A correction of a trajectory over time, and what it does to the points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.geometry.algebra import cross, dot, exp, plus, rotate, take
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel


def interpolate(seconds: Array, knots: Array, values: Array) -> Array:
    """Each column along straight lines, and held beyond the ends."""
    return np.column_stack([np.interp(seconds, knots, column) for column in values.T])


@kernel
def _move(rows: Array, knots: Array, table: Array) -> None:
    """A row of ``table`` holds the shift, the rotation vector and the vehicle's place at one knot."""
    i, last, at = 0, len(knots) - 1, np.empty(9)
    for n in range(len(rows)):
        t = min(max(rows[n, 3], knots[0]), knots[last])
        if not knots[i] <= t < knots[i + 1]:
            i = min(np.searchsorted(knots, t, "right"), last) - 1
        share = (t - knots[i]) / (knots[i + 1] - knots[i])
        for j in range(9):
            at[j] = table[i, j] + share * (table[i + 1, j] - table[i, j])
        shift, turn, place = take(at, 0), take(at, 3), take(at, 6)
        arm, square = plus((rows[n, 0], rows[n, 1], rows[n, 2]), place, -1.0), dot(turn, turn)
        if square > 1e-3:
            arm = rotate(exp(turn), arm)
        else:  # Rodrigues' formula as a series, which takes half the time
            swing = cross(turn, arm)
            arm = plus(plus(arm, swing, 1.0 - square / 6.0), cross(turn, swing), 0.5 - square / 24.0)
        rows[n, 0], rows[n, 1], rows[n, 2] = plus(plus(place, shift, 1.0), arm, 1.0)


@dataclass(frozen=True, eq=False)
class Correction:
    """A point measured at time t turns about the vehicle's place at t, and then shifts.

        p' = c(t) + Exp(turn(t)) (p - c(t)) + shift(t)

    That is exactly what georeferencing it again with the corrected pose would do.
    """

    seconds: Array  # (n,) at least two, increasing, since the trajectory's start
    values: Array  # (n, 6): the shift in metres, and the turn as a rotation vector in radians
    places: Array  # (n, 3) of the vehicle, uncorrected

    def at(self, seconds: Array) -> Array:
        return interpolate(seconds, self.seconds, self.values)

    def places_at(self, seconds: Array) -> Array:
        """Where the vehicle was, corrected."""
        return interpolate(seconds, self.seconds, self.places + self.values[:, :3])

    def during(self, first: float, last: float) -> Correction:
        """The same between two times, and small enough to send with a task."""
        start = min(max(int(np.searchsorted(self.seconds, first)) - 1, 0), len(self.seconds) - 2)
        part = slice(start, max(int(np.searchsorted(self.seconds, last)) + 1, start + 2))
        return Correction(self.seconds[part], self.values[part], self.places[part])

    def move(self, rows: Array) -> Array:
        """Correct rows of x, y, z and time in place, and return them."""
        if self.values.any():
            _move(rows, np.ascontiguousarray(self.seconds), np.c_[self.values, self.places])
        return rows

"""Notice that the scene itself moves, as a lift's cabin does, by solution separation.

Beside the filter runs a solution that has taken no scan for the last one to two seconds. It is kept as its
difference d from the filter: d <- F d at a prediction, and d <- d + dx at a correction. A scene that sets off
with the body shows as a velocity in d beyond that solution's own covariance, while the scans show no motion.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from msnav.geometry.arrays import Array
from msnav.ins.state import ACCEL_BIAS, POSITION, VELOCITY
from msnav.lidar.prediction import SIZE, ErrorGrowth

RENEWAL = 1.0  # s between the starts of unaided solutions
SIGMAS, MARGIN = 4.0, 0.03  # the threshold: so many sigmas, and m/s more
SUSPECT_SIGMAS = 1.5
SETTLING = 1.5  # s within the threshold, after which a ride is over
MAX_TRAVEL = 0.5  # m through the scene along the ride; who goes farther is not being carried

_P, _V = slice(POSITION, POSITION + 3), slice(VELOCITY, VELOCITY + 3)


@dataclass(slots=True, eq=False)
class _Unaided:
    covariance: Array
    difference: Array = field(default_factory=lambda: np.zeros(SIZE))  # the filter's state less this one's
    travel: Array = field(default_factory=lambda: np.zeros(3))  # of the body through the scene since
    age: float = 0.0

    def is_apart(self, direction: Array, sigmas: float) -> bool:
        sigma = math.sqrt(direction @ self.covariance[_V, _V] @ direction)
        return bool(abs(direction @ self.difference[_V]) > sigmas * sigma + MARGIN)


class SeparationMonitor:
    def __init__(self) -> None:
        self._solutions: list[_Unaided] = []  # the oldest first
        self._calm = 0.0  # s
        self.ride: Array | None = None  # the unit direction in the map along which the scene moves

    def reset(self) -> None:
        self._solutions, self.ride = [], None

    def predict(self, growth: ErrorGrowth, covariance: Array, dt: float) -> None:
        """``covariance`` is the filter's before the step."""
        if self.ride is None and (not self._solutions or self._solutions[-1].age >= RENEWAL):
            self._solutions = [*self._solutions[-1:], _Unaided(covariance)]
        for solution in self._solutions:
            solution.covariance = growth.applied_to(solution.covariance)
            solution.difference = growth.transition @ solution.difference
            solution.age += dt
        self._calm += dt

    def correct(self, change: Array) -> Array:
        """Note the filter's correction. Returns what undoes the IMU errors that it has learnt from a ride."""
        undone = np.zeros(SIZE)
        for solution in self._solutions:
            solution.difference += change
        if self.ride is not None:
            difference = self._solutions[0].difference
            undone[ACCEL_BIAS:], difference[ACCEL_BIAS:] = -difference[ACCEL_BIAS:], 0.0
        return undone

    def judge(self, step: Array, can_move: Array) -> Array:
        """Take the body's step through the scene, and the projection onto the directions it could move in.

        Returns the velocity that the scene seems to have, which may be too small yet to call a ride.
        """
        if not self._solutions:
            return np.zeros(3)
        for solution in self._solutions:
            solution.travel += step
        oldest, direction = self._solutions[0], self.ride
        if direction is None:
            speed = can_move @ oldest.difference[_V]
            if speed @ speed < MARGIN**2:
                return np.zeros(3)
            direction = np.linalg.solve(oldest.covariance[_V, _V] + MARGIN**2 / SIGMAS**2 * np.eye(3), speed)
            direction /= np.linalg.norm(direction)
        carried = abs(direction @ oldest.travel) < MAX_TRAVEL and direction @ can_move @ direction > 0.5
        if carried and oldest.is_apart(direction, SIGMAS):
            self.ride, self._calm = direction, 0.0
        elif self.ride is not None and (self._calm > SETTLING or not carried):
            self.reset()
        suspect = carried and oldest.is_apart(direction, SUSPECT_SIGMAS)
        return -direction * (direction @ oldest.difference[_V]) * suspect

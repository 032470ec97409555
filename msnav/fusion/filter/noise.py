"""Variance component estimation while running: the most likely size of each noise over the recent past.

Every few seconds a backward pass gives, for each group of noises, the sum of its smoothed values squared and
its redundancy, which is what that sum would be on average. Together they rescale the group's variance:

    factor <- factor (1 + (squares - redundancy) / (remembered redundancy + PRIOR))

Where sources disagree, this lays the blame on the one that the others contradict. New sizes apply only from
then on, so the filter stays causal.
"""

import numpy as np

from msnav.fusion.filter.adjoint import Adjoint
from msnav.fusion.filter.kalman import KalmanFilter
from msnav.geometry.timescales import SECOND

WINDOW = 3 * SECOND
MEMORY = 0.7  # the share of the evidence that is kept from one window to the next
PRIOR = 1.0  # degrees of freedom that speak for leaving a noise as it is


class NoiseEstimator:
    def __init__(self, kalman: KalmanFilter, stamp: int) -> None:
        self._kalman = kalman
        self._due = stamp + WINDOW
        self._evidence = np.zeros(len(kalman.variance_factors))
        self._lowest, self._highest = np.ones((2, len(kalman.variance_factors)))

    def free(self, first: int, count: int, lowest: float, highest: float, start: float = 1.0) -> None:
        """Let some variance factors move between two bounds."""
        place = slice(first, first + count)
        self._lowest[place], self._highest[place], self._kalman.variance_factors[place] = (
            lowest,
            highest,
            start,
        )

    def cap(self, first: int, count: int, highest: float) -> None:
        place = slice(first, first + count)
        self._highest[place] = highest
        self._kalman.variance_factors[place] = np.minimum(self._kalman.variance_factors[place], highest)

    def grow(self, first: int, count: int, factor: float) -> None:
        """Raise factors at once: rejected measurements leave nothing to learn from."""
        place = slice(first, first + count)
        self._kalman.variance_factors[place] = np.minimum(
            self._kalman.variance_factors[place] * factor, self._highest[place]
        )

    def step(self, stamp: int) -> None:
        if stamp < self._due:
            return
        kalman = self._kalman
        adjoint = Adjoint(len(kalman.x), len(kalman.variance_factors))
        for _ in adjoint.rewind_page(kalman.record.written):
            pass
        self._evidence = MEMORY * self._evidence + adjoint.redundancy
        factor = 1.0 + (adjoint.squares - adjoint.redundancy) / (self._evidence + PRIOR)
        np.clip(
            kalman.variance_factors * np.clip(factor, 0.3, 5.0),
            self._lowest,
            self._highest,
            out=kalman.variance_factors,
        )
        kalman.record.turn_page()
        self._due = stamp + WINDOW

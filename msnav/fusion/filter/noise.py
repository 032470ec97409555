"""Estimate each noise's size while running, by maximum likelihood over the recent past.

Every few seconds a backward pass over those seconds gives the likelihood's gradient for every noise at
once. Where sources disagree, it lays the blame on the one that the others contradict. New sizes apply only
from then on, so the filter stays causal.
"""

import numpy as np

from msnav.fusion.filter.adjoint import Adjoint
from msnav.fusion.filter.kalman import Filter
from msnav.geometry.timescales import SECOND

WINDOW = 3 * SECOND
MEMORY = 0.7  # the share of the evidence that is kept from one window to the next
PRIOR = 1.0  # degrees of freedom that speak for leaving a noise as it is


class NoiseEstimator:
    def __init__(self, kalman: Filter, stamp: int) -> None:
        self._kalman = kalman
        self._due = stamp + WINDOW
        self._evidence = np.zeros(len(kalman.gains))
        self._lowest, self._highest = np.ones((2, len(kalman.gains)))

    def free(self, first: int, count: int, lowest: float, highest: float, start: float = 1.0) -> None:
        """Let some gains, which are factors on a variance, move between two bounds."""
        place = slice(first, first + count)
        self._lowest[place], self._highest[place], self._kalman.gains[place] = lowest, highest, start

    def cap(self, first: int, count: int, highest: float) -> None:
        place = slice(first, first + count)
        self._highest[place] = highest
        self._kalman.gains[place] = np.minimum(self._kalman.gains[place], highest)

    def grow(self, first: int, count: int, factor: float) -> None:
        """Raise gains at once: rejected measurements leave no record to learn from."""
        place = slice(first, first + count)
        self._kalman.gains[place] = np.minimum(self._kalman.gains[place] * factor, self._highest[place])

    def step(self, stamp: int) -> None:
        if stamp < self._due:
            return
        kalman = self._kalman
        adjoint = Adjoint(len(kalman.values), len(kalman.gains))
        for _ in adjoint.rewind_page(kalman.tape.written):
            pass
        self._evidence = MEMORY * self._evidence + adjoint.expected
        factor = 1.0 + (adjoint.seen - adjoint.expected) / (self._evidence + PRIOR)
        np.clip(kalman.gains * np.clip(factor, 0.3, 5.0), self._lowest, self._highest, out=kalman.gains)
        kalman.tape.turn_page()
        self._due = stamp + WINDOW

"""Even stamps for an IMU whose driver stamps a burst of samples as it arrives.

The device samples at a steady period T. The last sample of each burst has waited least, so its arrival
measures the device's clock. An alpha-beta filter follows that clock from the residual r of each burst of n:

    clock += alpha r        T += beta r / n

Only the past is used and nothing is held back, so a bag and a live topic get the same stamps. They keep a
constant delay of about T / 2, which the navigation filter estimates as a clock offset.
"""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from msnav.formats.drop_log import DropLog
from msnav.geometry.timescales import SECOND

_CLOSE = 5  # a step this many times shorter than the period lies within a burst
_FEWEST_BURSTS, _LEAST_SHARE = 8, 0.2  # the evidence: of bursts, and of steps within them
_HISTORY = 512  # samples
_LONGEST_WAIT = SECOND // 4  # a longer step is a gap, whatever follows it
_CALM = 64  # bursts of one sample in a row, after which stamps are believed again
_ALPHA = 0.05
_BETA = _ALPHA**2 / (2 - _ALPHA)


class BurstTimer:
    """Gives each sample's stamp, which stays as it is unless the stream shows bursts."""

    def __init__(self, origin: str, drops: DropLog) -> None:
        self._origin, self._drops = origin, drops
        self._arrivals: deque[int] = deque(maxlen=_HISTORY)
        self._arrival = self._step = self._given = 0  # of the previous sample
        self._reading: Any = None
        self._period = 0.0  # ns; zero while the stamps are believed
        self._wait = 0.0  # ns from the clock to the previous sample's arrival
        self._interval = 0.0  # ns between bursts
        self._size = self._calm = 0  # samples in this burst; bursts of one in a row
        self._suspect = False

    def stamp(self, arrival: int, reading: Any) -> int:
        """``reading`` is the sample's values, which tell a message that was sent twice."""
        step = arrival - self._arrival
        if not step and np.array_equal(reading, self._reading):
            return self._given
        if abs(step) > _LONGEST_WAIT:
            self._arrivals.clear()
            self._period = self._period if step > 0 else 0.0
        elif not self._period and 0 <= _CLOSE * step < self._step:
            self._look_for_bursts(step)
        self._given = self._follow(arrival, step) if self._period else arrival
        self._arrival, self._step, self._reading = arrival, step, reading
        self._arrivals.append(arrival)
        return self._given

    def _look_for_bursts(self, step: int) -> None:
        since = np.array([arrival - self._arrival for arrival in self._arrivals], float)
        steps = np.diff(since)
        if len(steps) < 2 * _FEWEST_BURSTS or _CLOSE * step >= steps.mean():
            return
        within = (steps >= 0) & (_CLOSE * steps < steps.mean())
        lasts = np.flatnonzero(_CLOSE * steps >= steps.mean())
        if np.count_nonzero(within[:-1] & ~within[1:]) < _FEWEST_BURSTS or within.mean() < _LEAST_SHARE:
            return
        period, clock = np.polyfit(lasts - len(steps), since[lasts], 1).tolist()
        self._period, self._wait, self._size, self._calm = max(period, 0.0), -clock, 1, 0
        self._interval = float(np.median(steps[lasts]))
        self._drops.say(
            "imu.restamped",
            f"{self._origin}: the samples are stamped on arrival, in bursts {self._interval / 1e6:.0f} ms "
            "apart. They are spaced evenly again, and counted as imu.restamped.",
        )

    def _follow(self, arrival: int, step: int) -> int:
        if abs(step) > _LONGEST_WAIT:
            self._wait, self._size = self._interval - self._period, 1  # the first of a burst
            return arrival - round(self._wait)
        if _CLOSE * step >= self._period:
            self._end_burst()
        self._size += 1
        self._wait += step - self._period
        earliest = self._given + round(self._period / 2)  # a correction is spread over the next samples
        if self._calm > _CALM and arrival >= earliest:
            self._period = 0.0
            self._arrivals.clear()
            return arrival
        self._drops.counts["imu.restamped"] += 1
        return max(arrival - round(self._wait), earliest)

    def _end_burst(self) -> None:
        """A burst that is far off, or two in a row that are off, show lost samples. One may just be late."""
        residual = self._wait
        odd = abs(residual) > max(self._interval / 2, 1.5 * self._period)
        lost, self._suspect = odd and (self._suspect or abs(residual) > self._interval + self._period), odd
        if lost:
            self._wait, self._suspect = 0.0, False
        elif not odd:
            self._wait -= _ALPHA * residual
            self._period += _BETA * residual / self._size
        self._calm = self._calm + 1 if self._size == 1 else 0
        self._size = 0

"""Recent IMU samples, in order, as the arrays that the kernels read."""

import sys

import numpy as np

from msnav.core.measurements import ImuSample
from msnav.geometry.arrays import Array


class ImuBuffer:
    """Samples older than ``keep_from``, and all but the last ``most``, make way for new ones."""

    def __init__(self, most: int = sys.maxsize) -> None:
        self._most = most
        self.stamps = np.empty(1024, np.int64)
        self.samples = np.empty((1024, 6))  # angular rate, specific force
        self.size = 0
        self.latest = 0
        self.keep_from = 0

    def add(self, sample: ImuSample) -> bool:
        """Insert a sample at its place in time. False if that stamp is already there."""
        if self.size == len(self.stamps):
            self._make_room()
        at = end = self.size
        if sample.stamp > self.latest or not end:
            self.latest = sample.stamp
        else:
            at = int(np.searchsorted(self.stamps[:end], sample.stamp))
            if self.stamps[at] == sample.stamp:
                return False
            self.stamps[at + 1 : end + 1] = self.stamps[at:end]
            self.samples[at + 1 : end + 1] = self.samples[at:end]
        self.stamps[at] = sample.stamp
        self.samples[at, :3] = sample.angular_rate
        self.samples[at, 3:] = sample.specific_force
        self.size = end + 1
        return True

    def between(self, start: int, end: int) -> Array:
        """The (n, 6) samples with start < stamp <= end."""
        first, last = self.stamps[: self.size].searchsorted((start, end), "right")
        return self.samples[first:last]

    def _make_room(self) -> None:
        first = int(np.searchsorted(self.stamps, self.keep_from)) - 2  # two more, to interpolate
        first = max(first, self.size - self._most, 0)
        self.size -= first
        spare = max(self.size, 1024)
        self.stamps = np.concatenate((self.stamps[first:], np.empty(spare, np.int64)))
        self.samples = np.concatenate((self.samples[first:], np.empty((spare, 6))))

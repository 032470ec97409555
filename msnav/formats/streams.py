"""One sensor's measurements from a file, and how to merge several."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from msnav.core.measurements import (
    GnssReading,
    ImuSample,
    Measurement,
    SlamPose,
    Source,
)
from msnav.geometry.arrays import Array
from msnav.geometry.trajectory import Trajectory

_BLOCK = 4096  # stamps turned into Python integers at once


@dataclass(frozen=True)
class Stream:
    """Measurements in order of their stamps. ``read`` starts from the beginning each time."""

    stamps: Array
    read: Callable[[], Iterator[Measurement]]

    @property
    def first(self) -> int:
        return int(self.stamps[0])

    @property
    def last(self) -> int:
        return int(self.stamps[-1])

    def shifted(self, offset: int) -> Stream:
        """For a stream that makes its measurements anew each time."""

        def read() -> Iterator[Measurement]:
            for measurement in self.read():
                measurement.stamp += offset
                yield measurement

        return Stream(self.stamps + offset, read)


def imu_stream(stamps: Array, rates: Array, forces: Array) -> Stream:
    def read() -> Iterator[Measurement]:
        for start in range(0, len(stamps), _BLOCK):
            block = slice(start, start + _BLOCK)
            yield from map(ImuSample, stamps[block].tolist(), rates[block].copy(), forces[block].copy())

    return Stream(stamps, read)


def pose_stream(source: Source, poses: Trajectory, offset: int) -> Stream:
    stamps = poses.stamps + offset
    return Stream(stamps, lambda: (SlamPose(source, t, poses.pose(i)) for i, t in enumerate(stamps.tolist())))


def gnss_stream(epochs: Sequence[GnssReading]) -> Stream:
    return Stream(np.array([epoch.stamp for epoch in epochs]), lambda: iter(epochs))


def merged(streams: Iterable[Iterator[Measurement]]) -> Iterator[Measurement]:
    return heapq.merge(*streams, key=attrgetter("stamp"))

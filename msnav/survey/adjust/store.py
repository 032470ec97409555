"""A thinned copy of the scanner's points on disk, so that each round need not read the recording again.

``cloud.store`` cannot serve here. It holds placed centroids by tile, whereas each round of the adjustment
places single returns anew from the scanner's frame, reads them by time, and measures their noise.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msnav.cloud.profiler import is_profiler
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.settings import LidarSettings
from msnav.survey.adjust.matching import Thinning

_CHUNK_S = 10.0  # of points in one file, which is one task
_FARTHEST_M = 40.0  # beyond this, points are too sparse to be worth keeping
_EVEN_TO_M = 15.0  # up to this range, nearer points are thinned more, as they are denser
_LOOK = 2000  # points that tell the spread of ranges


class Kind(NamedTuple):
    name: str
    points_a_second: float  # that are kept
    block_s: float  # points this close in time are taken as rigid, and give patches together
    thinning: Thinning


PROFILER = Kind("a 2D profiler", 50_000, 1.0, Thinning(cube_m=4.0, apart_s=1.0))
SPINNING = Kind("a 3D scanner", 150_000, 0.4, Thinning(cube_m=6.0, apart_s=0.2))


class Points(NamedTuple):
    times: Array  # (n,) seconds since the survey's start
    points: Array  # (n, 3) in the scanner's frame
    intensities: Array | None = None

    def select(self, which: Array) -> Points:
        intensities = None if self.intensities is None else self.intensities[which]
        return Points(self.times[which], self.points[which], intensities)


@dataclass(frozen=True)
class ScanChunk:
    path: Path
    start: float

    def blocks(self, seconds: float) -> Iterator[Points]:
        rows = np.fromfile(self.path, np.float32).reshape(-1, 4)
        numbers = (rows[:, 3] / seconds).astype(np.int16)
        order = np.argsort(numbers, kind="stable")
        for block in np.split(rows.take(order, axis=0), np.flatnonzero(np.diff(numbers[order])) + 1):
            yield Points(block[:, 3].astype(float) + self.start, block[:, :3])


@dataclass(frozen=True)
class ScanStore:
    kind: Kind
    chunks: list[ScanChunk]
    count: int  # of the points before thinning


def store_points(
    blocks: Iterable[Points], settings: LidarSettings, duration: float, folder: Path
) -> ScanStore:
    """Thin at random, to about an even density on the ground."""
    kind, count, before = None, 0, -np.inf
    chunks: dict[int, ScanChunk] = {}
    nearest, farthest = settings.min_range_m or 1.0, min(settings.max_range_m, _FARTHEST_M)
    for times, points, _ in blocks:
        count += len(points)
        look = points[:: max(len(points) // _LOOK, 1) | 1].astype(float)
        ranges = np.linalg.norm(look, axis=1)
        usable = (ranges >= nearest) & (ranges <= farthest)
        if usable.sum() < 3:
            continue
        kind = kind or (SPINNING if is_profiler(points) is False else PROFILER)
        seconds, before = max(np.ptp(times), min(times[-1] - before, kind.block_s)), times[-1]
        weight = np.sum(np.minimum(ranges[usable], _EVEN_TO_M)) * len(points) / len(look)
        chance = kind.points_a_second * (seconds or kind.block_s) / weight
        kept = _thinned(np.ascontiguousarray(points, np.float32), chance, nearest, farthest, count)
        kept = kept[(times[kept] >= 0.0) & (times[kept] <= duration)]
        numbers = (times[kept] / _CHUNK_S).astype(int)
        for number in np.flatnonzero(np.bincount(numbers)).tolist():
            chunk = chunks.setdefault(number, ScanChunk(folder / f"{number}.points", number * _CHUNK_S))
            rows = kept[numbers == number]
            with chunk.path.open("ab") as file:
                file.write(np.column_stack((points[rows], times[rows] - chunk.start)).astype(np.float32).data)
    return ScanStore(kind or SPINNING, [chunks[number] for number in sorted(chunks)], count)


@kernel
def _thinned(points: Array, chance_a_metre: float, nearest: float, farthest: float, seed: int) -> Array:
    kept, count, random = np.empty(len(points), np.int64), 0, seed
    for i in range(len(points)):
        random = (random * 1664525 + 1013904223) & 0xFFFFFFFF
        distance = np.sqrt(points[i, 0] ** 2 + points[i, 1] ** 2 + points[i, 2] ** 2)
        if nearest <= distance <= farthest and random < 2.0**32 * chance_a_metre * min(distance, _EVEN_TO_M):
            kept[count] = i
            count += 1
    return kept[:count]

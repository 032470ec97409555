"""What every method gives back, and the times at which it does so."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.cloud.correction import Correction
from msnav.cloud.store import TileStore
from msnav.cloud.voxels import SLICE_S
from msnav.geometry.arrays import Array
from msnav.survey.align.check import HeldOut
from msnav.survey.align.trajectory import RunPath

SECTION_M = 0.75  # thin: the prior, not this length, decides how far the evidence is pooled
_SECTION_S = (0.02, 0.25)
_FEWEST_SECTIONS = 40


@dataclass(frozen=True, eq=False)
class Fit:
    """Only the joint method knows its accuracy."""

    correction: Correction
    seconds: Array  # (n,) the middle of each section
    covariances: Array | None = None  # (n, 6, 6) in metres and radians
    matches: Array | None = None  # (n,)
    jumps: tuple[float, ...] = ()  # their times
    last_change_m: float = 0.0  # the most that the last round moved a section, beyond its sigma
    held_out: HeldOut | None = None
    overgrown: Array | None = None  # (n,) where one cloud has the way itself under growth
    failure: str | None = None  # why the correction that was found is not applied: this one is zero


def spans_of(mask: Array) -> Array:
    """(n, 2): where each unbroken stretch of a mask begins, and where it has ended."""
    return np.flatnonzero(np.diff(np.r_[False, mask, False])).reshape(-1, 2)


def jump_times(seconds: Array, jumps: Array) -> tuple[float, ...]:
    """The middle of each jump, from the (n - 1,) steps between sections that it takes."""
    return tuple(seconds[spans_of(jumps)].mean(axis=1).tolist())


def path_of(run: RunPath, store: TileStore, knots: Array) -> Array:
    """The times at which a correction is stated: the knots, and the trajectory's samples along the cloud."""
    first, last = np.searchsorted(run.seconds, store.span)
    return np.union1d(run.seconds[max(first - 1, 0) : last + 1], np.r_[knots, store.span])


def sections_of(run: RunPath, store: TileStore) -> Array:
    """Even steps of time, wherever there are points."""
    (first, last), busy = store.span, store.seconds
    before, after = (run.places_at(busy + side * SLICE_S) for side in (-0.5, 0.5))
    lengths = np.linalg.norm(after - before, axis=1)
    step = np.clip(SECTION_M * SLICE_S / max(np.percentile(lengths, 75), 1e-9), *_SECTION_S)
    seconds = np.linspace(first, last, max(round((last - first) / step), _FEWEST_SECTIONS) + 1)
    following = busy[np.minimum(np.searchsorted(busy, seconds - SLICE_S), len(busy) - 1)]
    return seconds[np.abs(following - seconds) <= SLICE_S + step]

"""From detected fasteners to numbered sleepers, and to the stretches where that count cannot be trusted.

Distances here are the odometer's. Sleepers that keep their pitch correct it; wherever they do not, it stands.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, median_filter

from msnav.geometry.arrays import Array
from msnav.survey.mileage.travel import SIGMA_IN_MAD, Travel

SMALLEST_GROUP = 3  # as in Liu et al. (docs/references.md)
PITCHES_M = (0.4, 1.0)  # that any railway has
NOMINAL_TOLERANCE = 0.06  # between the stated spacing and the odometer's measure of it
COVERED = 5  # missed sleepers in a row that are worth telling of

_FEWEST_STEPS = 8  # fewer would give the scale no better than the odometer has it
_SAME_PITCH = 0.03
_RAIL_WIDTH_M = 0.15  # a fastener lies this near to the line of the others on its side
_SAME_SLEEPER_M = 0.12
_NEIGHBOURS = 4  # on each side, that vouch for a sleeper or place a missed one
_LINKED = (0.65, 1.4)  # pitches between neighbours of a group,
_LINK_TOLERANCE, _LONGEST_LINK = 0.2, 3  # or this near to a whole number of them
_MEDIAN_OF = 5  # sleepers, so that one that is out of place breaks no rhythm,
_ASTRAY = 0.12  # though two in a row do, if they are out by this share of a pitch
_SHORTEST_ISLAND = 32  # steps between two breaks that show the rhythm to be back
_LEAST_SHIFT_M = 0.025  # of the rhythm that counts as a break,
_WANDER = 0.0015  # beyond the odometer's noise, and this share of the distance by which its scale may wander
_SIGMAS = 4.0
_AMBIGUOUS = 0.35  # pitches of odometer error across a gap, from which its count is a guess
_WINDOWS = (1, 2, 4, 8, 16, 32, 64)  # steps over which a shift is looked for


class Doubt(NamedTuple):
    first: float
    last: float
    kind: str  # "covered": nothing was seen; "uneven": the spacing changes; "slip": the odometer failed too
    bridged: bool  # by the odometer; else by the count


@dataclass(frozen=True, eq=False)
class Count:
    """The sleepers that were seen. A step leads from one of them to the next."""

    places: Array
    numbers: Array
    pitch: float
    scatter: float  # one sigma of a sleeper's place
    regular: Array  # for each step: it is a whole number of pitches
    drift: Array  # at each sleeper: the odometer's gain on the regular steps so far
    slack: Array  # for each step: one sigma of what slips may have added
    variance: Array  # for each step: what the wheel's noise adds

    def filled(self) -> tuple[Array, Array]:
        """Numbers and places of the sleepers missed in regular steps, each by a local polynomial."""
        numbers, places = [np.empty(0, int)], [np.empty(0)]
        for step in np.flatnonzero(self.regular & (np.diff(self.numbers) > 1)):
            near = slice(max(step + 1 - _NEIGHBOURS, 0), step + 1 + _NEIGHBOURS)
            missed = np.arange(self.numbers[step] + 1, self.numbers[step + 1])
            degree = 2 if len(missed) < COVERED else 1  # a parabola would swing wide over a long gap
            numbers.append(missed)
            places.append(np.polynomial.Polynomial.fit(self.numbers[near], self.places[near], degree)(missed))
        return np.concatenate(numbers), np.concatenate(places)

    def doubts(self, first: float, last: float) -> list[Doubt]:
        """All that a surveyor should look at, between the two ends of the survey."""
        found, long = [], np.diff(self.numbers) > COVERED
        for begin, end in np.flatnonzero(np.diff(np.r_[False, ~self.regular | long, False])).reshape(-1, 2):
            slipped = self.slack[begin:end].max() > _LEAST_SHIFT_M
            kind = "slip" if slipped else "covered" if long[begin:end].any() else "uneven"
            found.append(Doubt(self.places[begin], self.places[end], kind, not self.regular[begin:end].all()))
        ends = [Doubt(first, self.places[0], "covered", True), Doubt(self.places[-1], last, "covered", True)]
        return sorted(found + [end for end in ends if end.last - end.first > (COVERED + 1) * self.pitch])


def find_sleepers(fasteners: Array) -> Array:
    """Rising distances, from rows of distance and offset. Fasteners away from the two rails are dropped."""
    along, across = fasteners[np.argsort(fasteners[:, 0])].T
    on_rail = np.zeros(len(along), bool)
    for side in (across > 0.0, across <= 0.0):
        if side.any():
            line = np.quantile(across[side], 0.5, method="nearest")
            on_rail |= side & (np.abs(across - line) < _RAIL_WIDTH_M)
    along = along[on_rail]
    sleeper = np.cumsum(np.diff(along, prepend=along[:1]) > _SAME_SLEEPER_M)
    return np.bincount(sleeper, along) / np.bincount(sleeper)


def usual_pitch(places: Array, nominal: float | None = None) -> float | None:
    """The commonest distance between neighbours; with ``nominal``, among those near to it."""
    gaps = np.diff(places)
    gaps = np.sort(gaps[(gaps > PITCHES_M[0] * 0.9) & (gaps < PITCHES_M[1] * 1.1)])
    allowed = gaps if nominal is None else gaps[np.abs(gaps / nominal - 1.0) < NOMINAL_TOLERANCE]
    if len(allowed) < max(SMALLEST_GROUP - 1, 0.2 * len(gaps)):
        return None
    low, high = (np.searchsorted(gaps, allowed + side * _LEAST_SHIFT_M / 2) for side in (-1, 1))
    best = np.argmax(high - low)
    return float(gaps[low[best] : high[best]].mean())


def count_sleepers(places: Array, pitch: float, travel: Travel) -> Count | None:
    """None if too few sleepers keep one pitch."""
    places = _in_groups(_without_intruders(places, pitch), pitch)
    if len(places) <= _FEWEST_STEPS:
        return None
    usual, gaps, (slack, variance) = pitch, np.diff(places), travel.errors_between(places)
    trusted = gaps < (_LONGEST_LINK + 0.5) * pitch
    for _ in range(4):  # the pitch comes from the regular steps, and they are judged by the pitch
        pitch = _refined(gaps, pitch, trusted)
        steps = np.maximum(np.round(gaps / pitch), 1).astype(int)
        misfits = gaps - steps * pitch
        scatter = SIGMA_IN_MAD * float(np.median(np.abs(misfits))) / np.sqrt(2.0)
        rhythm = np.r_[0.0, np.cumsum(misfits)]
        steady = median_filter(rhythm, _MEDIAN_OF, mode="mirror")
        shifts, astray = np.diff(steady), np.abs(rhythm - steady) > _ASTRAY * pitch
        regular = _keeps_rhythm(shifts, _WANDER * gaps + _SIGMAS * slack, variance, scatter)
        regular &= (steps == 1) | (_WANDER * gaps + 2.0 * (slack + np.sqrt(variance)) < _AMBIGUOUS * pitch)
        regular &= ~(astray[1:] & astray[:-1])  # as where six sleepers take the place of five
        regular = _without_islands(regular)
        trusted = regular & (steps <= _LONGEST_LINK)
    if regular.sum() < _FEWEST_STEPS or abs(pitch / usual - 1.0) > _SAME_PITCH:
        return None
    drift = rhythm - np.r_[0.0, np.cumsum(shifts * ~regular)]
    return Count(places, np.r_[0, np.cumsum(steps)], pitch, scatter, regular, drift, slack, variance)


def _refined(gaps: Array, pitch: float, trusted: Array) -> float:
    """The median over runs of trusted steps, which a stretch of another spacing does not pull away."""
    kept = gaps[trusted & (np.abs(gaps / pitch - np.round(gaps / pitch)) < _LINK_TOLERANCE)]
    if not len(kept):
        return pitch
    run = min(_WINDOWS[-2], -(-len(kept) // 4))
    lengths, counts = (np.convolve(x, np.ones(run), "valid") for x in (kept, np.round(kept / pitch)))
    return float(np.quantile(lengths / np.maximum(counts, 1.0), 0.5, method="nearest"))


def _without_intruders(places: Array, pitch: float) -> Array:
    """Of two that are too close to be neighbours, keep the one that is in step with those around it."""
    around = np.arange(len(places))[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    phases = (places[np.clip(around, 0, len(places) - 1)] - places[:, None]) / pitch
    support = (np.cos(2.0 * np.pi * phases) * ((around >= 0) & (around < len(places)))).sum(axis=1)
    kept: list[int] = []
    for index, place in enumerate(places):
        if not kept or place - places[kept[-1]] >= _LINKED[0] * pitch:
            kept.append(index)
        elif support[index] > support[kept[-1]]:
            kept[-1] = index
    return places[kept]


def _in_groups(places: Array, pitch: float) -> Array:
    """Cluster by spacing, and drop the small groups."""
    gaps = np.diff(places, prepend=places[:1]) / pitch
    whole = np.minimum(np.round(gaps), _LONGEST_LINK)
    groups = np.cumsum((gaps > _LINKED[1]) & (np.abs(gaps - whole) > _LINK_TOLERANCE))
    return places[np.bincount(groups)[groups] >= SMALLEST_GROUP]


def _keeps_rhythm(shifts: Array, allowed: Array, variance: Array, scatter: float) -> Array:
    """Short windows find an odd gap, and long ones a slight change of spacing."""
    regular = np.ones(len(shifts), bool)
    least = max(_LEAST_SHIFT_M, _SIGMAS * scatter)
    for size in (size for size in _WINDOWS if size <= len(shifts)):
        window = np.ones(size)
        shift, room, noise = (np.convolve(x * regular, window, "valid") for x in (shifts, allowed, variance))
        broken = np.abs(shift) > room + np.sqrt(least**2 + _SIGMAS**2 * noise)
        regular &= np.convolve(broken, window) == 0
    return regular


def _without_islands(regular: Array) -> Array:
    """Widen each break by what the median may hide, and join breaks that are close."""
    broken = binary_dilation(~regular, iterations=_MEDIAN_OF // 2)
    steps = np.flatnonzero(broken)
    for before, after in pairwise(steps):
        broken[before:after] |= after - before <= _SHORTEST_ISLAND
    return ~broken

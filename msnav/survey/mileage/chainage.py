"""The map from the odometer's distance to mileage, from counted sleepers and mileage plates.

Correcting the odometer by fasteners, through a filter on its speed, follows Liu et al. (docs/references.md).
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import median_filter

from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.survey.mileage.blunders import LeftOutMisfits, Verdict, find_blunders
from msnav.survey.mileage.counting import (
    NOMINAL_TOLERANCE,
    Count,
    Doubt,
    count_sleepers,
    find_sleepers,
    usual_pitch,
)
from msnav.survey.mileage.notation import Mileage
from msnav.survey.mileage.travel import SIGMA_IN_MAD, Travel

log = logging.getLogger("msnav.mileage")

_LEAST_WALK_M = 0.001  # that the odometer gains at random from one sleeper to the next
_LEAST_SCATTER_M = 0.002
_OUTLYING = 3.0  # sigmas
_LARGE_SCALE_ERROR = 0.02  # worth a warning: the stated spacing may be what is wrong
_CLOSEST_PLATES_M = 10.0  # nearer ones would make a scale error out of the error in their times
_REACH_M = 1e6  # of the knots that stand for "and so on"
_PLATE_SIGMA_M = 0.015  # of its place and its time together
_LEAST_LAYING_M2_M = 0.001**2  # the variance that errors in the sleepers' gaps add up to in a metre
_LAYING_STEPS = 32  # over which that is measured
_KEPT = "The odometer's result is kept."


class Plate(NamedTuple):
    stamp: int  # when the scan line passed it
    mileage: Mileage


@dataclass(frozen=True, eq=False)
class Chainage:
    """Mileage is linear in the odometer's distance between knots."""

    knots: Array
    metres: Array
    prefix: str
    count: Count | None  # None where fasteners corrected nothing
    doubts: list[Doubt]
    walk: tuple[Array, Array]  # rising distances, and a running sum of the variance of the length up to them
    plates: list[tuple[Plate, Verdict]]  # in order of distance; a blunder among them is not used

    def variance_at(self, distances: Array) -> Array:
        return np.interp(distances, *self.walk)

    def at(self, distances: Array) -> Array:
        return np.interp(distances, self.knots, self.metres)

    def written(self, distance: float) -> str:
        return str(Mileage(float(self.at(np.array(distance))), self.prefix))

    @property
    def direction(self) -> float:
        return 1.0 if self.metres[-1] > self.metres[0] else -1.0


def find_chainage(
    fasteners: Array, travel: Travel, plates: Sequence[Plate], spacing: float | None, descending: bool
) -> Chainage:
    """``plates`` has one at least. With only one, ``spacing`` gives the scale and ``descending`` the sign."""
    count = _count(fasteners, travel, spacing)
    knots, lengths = np.array((-_REACH_M, _REACH_M)), np.array((-_REACH_M, _REACH_M))
    doubts = []
    if count:
        knots = np.r_[count.places[0] - _REACH_M, count.places, count.places[-1] + _REACH_M]
        lengths = (knots - np.pad(_filtered_drift(count), 1, "edge")) * (spacing or count.pitch) / count.pitch
        doubts = count.doubts(0.0, travel.distances.max())

    plates = sorted(plates, key=lambda plate: float(travel.at(np.array(plate.stamp))))
    places = travel.at(np.array([plate.stamp for plate in plates]))
    measured, stated = np.interp(places, knots, lengths), np.array([p.mileage.metres for p in plates])
    walk = _walk(count, travel)
    verdicts = _test_plates(stated, measured, np.interp(places, *walk))
    judged, sound = list(zip(plates, verdicts, strict=True)), [v.state != "blunder" for v in verdicts]
    plates, places, measured, stated = (
        list(compress(plates, sound)),
        places[sound],
        measured[sound],
        stated[sound],
    )
    rate = -1.0 if descending else 1.0
    if len(plates) > 1:
        _check_plates(plates, np.diff(measured), descending)
        rate = (stated[-1] - stated[0]) / (measured[-1] - measured[0])
        misclosures = np.abs(np.abs(np.diff(stated)) - np.diff(measured) * (1.0 if spacing else abs(rate)))
        wrong = np.flatnonzero(misclosures > count.pitch / 2) if count else ()
        doubts += [Doubt(places[i], places[i + 1], "plates", False) for i in wrong]
    merged = np.union1d(knots, places)
    lengths = np.interp(merged, knots, lengths)
    metres = rate * lengths + np.interp(lengths, measured, stated - rate * measured)
    return Chainage(merged, metres, plates[0].mileage.prefix, count, sorted(doubts), walk, judged)


def _walk(count: Count | None, travel: Travel) -> tuple[Array, Array]:
    """Regular steps err as the sleepers were laid, and all others as the odometer does."""
    ends = travel.distances.min() - 1.0, travel.distances.max() + 1.0
    knots = np.r_[ends[0], count.places, ends[1]] if count else np.linspace(*ends, 1000)
    slack, variance = travel.errors_between(knots)
    lengths, regular = np.diff(knots), np.r_[False, count.regular, False] if count else np.zeros(999, bool)
    gains = (_laying(count) if count else _LEAST_LAYING_M2_M) * lengths + ~regular * variance
    slipped = np.bincount(np.cumsum(regular | (slack == 0.0)), slack * ~regular)  # one slip is one error
    gains += ~regular * slack * slipped[np.cumsum(regular | (slack == 0.0))]
    return knots, np.r_[0.0, np.cumsum(gains)]


def _laying(count: Count) -> float:
    """The variance in a metre by which the rhythm wanders, beyond the scatter and the odometer's noise."""
    if len(count.places) < 2 * _LAYING_STEPS:
        return _LEAST_LAYING_M2_M
    sums = np.array((count.drift, count.places, np.r_[0.0, np.cumsum(count.variance)]))
    shifts, lengths, noise = sums[:, _LAYING_STEPS:] - sums[:, :-_LAYING_STEPS]
    excess = (SIGMA_IN_MAD * np.median(np.abs(shifts))) ** 2 - 2.0 * count.scatter**2 - np.median(noise)
    return max(float(excess / np.median(lengths)), _LEAST_LAYING_M2_M)


def _test_plates(stated: Array, measured: Array, variances: Array) -> list[Verdict]:
    """The start and the scale are free, so two plates cannot check each other."""
    covariance = np.minimum.outer(variances, variances) + _PLATE_SIGMA_M**2 * np.eye(len(stated))
    free, misfits = np.c_[np.ones(len(stated)), measured], stated[0] - stated[:, None]
    return find_blunders(
        len(stated), lambda kept: LeftOutMisfits(misfits[kept], covariance[np.ix_(kept, kept)], free[kept])
    )


def _count(fasteners: Array, travel: Travel, spacing: float | None) -> Count | None:
    places = find_sleepers(fasteners)
    pitch = usual_pitch(places, spacing)
    if pitch is None and spacing and (other := usual_pitch(places)):
        log.warning(
            "The sleepers are %.3f m apart by the odometer, not %g m: check --spacing. %s",
            other,
            spacing,
            _KEPT,
        )
        return None
    count = count_sleepers(places, pitch, travel) if pitch else None
    if count is None:
        log.warning(
            "No evenly spaced fasteners were found (%d detections). %s Look at the images with --tiles.",
            *(len(fasteners), _KEPT),
        )
    elif spacing and abs(count.pitch / spacing - 1.0) > _LARGE_SCALE_ERROR:
        log.warning(
            "The sleepers are %.3f m apart by the odometer, and were taken as %g m. Check --spacing.",
            *(count.pitch, spacing),
        )
    return count


def _filtered_drift(count: Count) -> Array:
    """Part the odometer's drift from the sleepers' own scatter.

    This filters the speed and integrates it again, in one least-squares step: the correction from each
    sleeper to the next is held small, except where the wheel slipped, and their sum stays on the sleepers.
    With y (n,) the drift seen at each sleeper in metres, and q the odometer's variance over a step, the
    result d minimises sum (d - y)^2 / scatter^2 + sum (d[k+1] - d[k])^2 / q[k], a tridiagonal system.
    """
    scatter = max(count.scatter, _LEAST_SCATTER_M)
    middle = median_filter(count.drift, 5, mode="mirror")
    seen = np.clip(count.drift, middle - _OUTLYING * scatter, middle + _OUTLYING * scatter)
    walk = np.maximum(count.variance, _LEAST_WALK_M**2 * np.diff(count.numbers))
    stiffness = scatter**2 / (walk + (count.slack * count.regular) ** 2)
    diagonal = 1.0 + np.r_[stiffness, 0.0] + np.r_[0.0, stiffness]
    return solveh_banded(np.vstack((np.r_[0.0, -stiffness], diagonal)), seen)


def _check_plates(plates: Sequence[Plate], measured: Array, descending: bool) -> None:
    stated = np.diff([plate.mileage.metres for plate in plates])
    direction = -1.0 if descending or stated.sum() < 0.0 else 1.0
    for before, after, apart, gone in zip(plates, plates[1:], stated, measured, strict=False):
        pair = f"The plates {before.mileage} and {after.mileage}"
        if abs(direction * apart - gone) > NOMINAL_TOLERANCE * gone:
            raise InputError(
                f"{pair} make the mileage {'fall' if apart < 0 else 'rise'} by {abs(apart):.2f} m, where it "
                f"should {'fall' if direction < 0 else 'rise'} by about {gone:.2f} m. Correct their mileages "
                "or times. At a break in the chainage, give the plates of one side only."
            )
        if gone < _CLOSEST_PLATES_M:
            raise InputError(f"{pair} are under {_CLOSEST_PLATES_M:g} m apart. Leave one of them out.")

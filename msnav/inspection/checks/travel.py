"""The fixes' mean velocity over steps that are long against their noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.inspection.sample import Excerpt, SensorSeries

NO_TRAVEL = "the fixes show too little travel"

_STEPS_S = (2.0, 4.0, 8.0)
_CLEAR = 6.0  # sigmas of a fix that a step has to cover
_LEAST_M = 0.5
_LEAST_STEPS = 5
_STILL_RAD_S, _TURN_RAD, _FAR_M = 0.01, 0.3, 100.0
_KEPT = 0.85  # the share of steps that count in a misfit, so that a jump or a slip decides nothing


@dataclass(frozen=True, eq=False)
class TravelFit:
    starts: Array
    ends: Array
    velocity: Array  # (n, 3) east, north and up

    @property
    def level(self) -> Array:
        """East plus i north."""
        return self.velocity[:, 0] + 1j * self.velocity[:, 1]


def travel_of(sample: Excerpt, other: SensorSeries) -> TravelFit | None:
    """The steps in which the platform clearly moves, and which the other series covers."""
    times, found = sample.fixes.times, None
    for length in _STEPS_S:
        marks = np.unique(times // length, return_index=True)[1]
        starts, ends = times[marks[:-1]], times[marks[1:]]
        moved = np.diff(sample.fixes.values[marks], axis=0)
        clear = np.hypot(*moved[:, :2].T) > max(_CLEAR * sample.fix_sigma, _LEAST_M)
        clear &= (ends - starts < 2 * length) & np.isfinite(other.mean(starts, ends)[:, 0])
        steps = TravelFit(starts[clear], ends[clear], (moved / (ends - starts)[:, None])[clear])
        if clear.sum() >= _LEAST_STEPS and (not found or _seconds(steps) > 1.5 * _seconds(found)):
            found = steps
    return found


def surely_travels(sample: Excerpt) -> bool:
    """Fixes may also wander round a platform that stands, but not far, and the gyro then shows no turn."""
    starts = np.arange(sample.rates.times[0], sample.rates.times[-1])
    rates = sample.rates.mean(starts, starts + 1)
    turned = np.nansum(
        np.abs(rates - np.median(sample.rates.values, axis=0)).clip(_STILL_RAD_S) - _STILL_RAD_S
    )
    return bool(turned > _TURN_RAD or np.ptp(sample.fixes.values[:, :2], axis=0).max() > _FAR_M)


def _seconds(travel: TravelFit) -> float:
    return float(np.sum(travel.ends - travel.starts))


def misfit(values: Array, reference: Array) -> Array:
    """Of real or complex values (..., n), without the worst steps."""
    errors = np.sort(np.abs(values - reference) ** 2, axis=-1)[..., : int(np.ceil(_KEPT * len(reference)))]
    return errors.mean(axis=-1) / np.mean(np.abs(reference) ** 2)

"""From the columns of a GNSS table or track to fixes and velocities."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from msnav.core.measurements import GnssFix, GnssReading, GnssVelocity
from msnav.formats.drop_log import DropLog
from msnav.formats.messages.covariance import HUGE_POSITION_VARIANCE
from msnav.formats.text import times
from msnav.formats.text.columns import Surface
from msnav.formats.text.pos import FASTEST_M_S, is_place
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND

_NO_HEIGHT_SIGMA_M = 100.0  # loose enough for hills, and it still bounds the vertical channel
_VERTICAL_FACTOR = 2.0
_FINEST_M = 1e-4  # a smaller sigma stands for zero, which is unknown
_LONGEST_HOLD = 2 * SECOND  # a place that stays the same for longer is that of a receiver at rest


class SharedClock(NamedTuple):
    """A clock with no date, on which other files of the recording may count."""

    name: str
    to_utc: int  # added to its times


class GnssLog(NamedTuple):
    epochs: Sequence[GnssReading]
    clock: SharedClock | None = None


@dataclass(frozen=True, eq=False)
class FixColumns:
    """A row for each fix. What a file does not give is NaN."""

    places: Array  # (n, 3) latitude and longitude in degrees, and height
    sigmas: Array  # (n, 3) east, north and up
    velocities: Array  # (n, 3) east, north and up
    velocity_sigmas: Array  # (n,)

    def above_ellipsoid(self, path: Path, drops: DropLog, surface: Surface, separations: Array) -> FixColumns:
        places, sigmas = self.places.copy(), self.sigmas.copy()
        if np.isnan(places[:, 2]).all():
            places[:, 2], sigmas[:, 2] = 0.0, _NO_HEIGHT_SIGMA_M
            note = "has no heights. They are taken as about zero, so do not use those of the result"
            drops.say("geoid", f"{path.name} {note}.", logging.WARNING)
        elif surface != "ellipsoid" and np.isfinite(separations).any():
            places[:, 2] += separations
            drops.say("geoid", f"{path.name}: the geoid's separation is added to its heights.")
        elif surface == "geoid":
            note = "has heights that are usually above the geoid, not the ellipsoid, and so will the result"
            drops.say("geoid", f"{path.name} {note}.", logging.WARNING)
        elif surface == "unsaid":
            drops.say("geoid", f"{path.name}: its heights are taken to be above the ellipsoid.")
        return replace(self, places=places, sigmas=sigmas)

    def usable(self, path: Path, drops: DropLog, has_fix: Array) -> Array:
        """The indices of the rows that hold a fix."""
        radians = np.c_[np.radians(self.places[:, :2]), self.places[:, 2]].tolist()
        good = has_fix & np.array([is_place(*place) for place in radians])
        drops.drop("gnss.no_fix", f"{path.name} has rows with no fix", (~good).sum())
        vague = good & (self.sigmas >= HUGE_POSITION_VARIANCE**0.5).any(axis=1)
        drops.drop(
            "gnss.bad_covariance", f"{path.name} has rows whose errors are a kilometre or more", vague.sum()
        )
        return np.flatnonzero(good & ~vague)

    def epochs(
        self, path: Path, drops: DropLog, rows: Array, stamps: Array, sigma_m: float
    ) -> list[GnssFix | GnssVelocity]:
        """Of the given rows, which have these stamps. ``sigma_m`` fills in where only the height has one."""
        fresh = _fresh(stamps, self.places[rows])
        if not fresh.all():
            drops.say(
                "gnss.held", f"{path.name} repeats each fix on the rows after it. Only the first is used."
            )
        rows, stamps = rows[fresh], stamps[fresh]
        moving = np.nan_to_num(self.velocities[rows]).any()  # all zero where a logger has none
        epochs: list[GnssFix | GnssVelocity] = []
        for i in times.in_order(stamps, path, "gnss", drops.counts).tolist():
            stamp, row = int(stamps[i]), rows[i]
            (latitude, longitude, height), sigmas = self.places[row].tolist(), self.sigmas[row]
            known, spread = sigmas > _FINEST_M, None
            if known.any():
                level = sigmas[:2].max() if known[:2].all() else sigma_m
                spread = np.diag(np.where(known, sigmas, (level, level, _VERTICAL_FACTOR * level)) ** 2)
            epochs.append(GnssFix(stamp, math.radians(latitude), math.radians(longitude), height, spread))
            velocity, sigma = self.velocities[row], self.velocity_sigmas[row]
            if moving and (np.abs(velocity[:2]) < FASTEST_M_S).all() and not abs(velocity[2]) >= FASTEST_M_S:
                spread = np.eye(3) * sigma**2 if _FINEST_M < sigma < FASTEST_M_S else None
                epochs.append(GnssVelocity(stamp, velocity, spread))
        return epochs


def _fresh(stamps: Array, places: Array) -> Array:
    """False for the rows on which a logger that is faster than its receiver repeats the last fix.

    It is taken to do so if the place changes, but hardly ever on two rows in a row.
    """
    changed = np.r_[True, np.diff(places[:, :2], axis=0).any(axis=1) | (np.diff(places[:, 2]) != 0)]
    starts = np.flatnonzero(changed)
    if len(starts) < 3 or np.mean(np.diff(starts) == 1) > 0.1:
        return np.ones(len(stamps), bool)
    age = stamps - stamps[starts][np.cumsum(changed) - 1]
    return changed | ((age > _LONGEST_HOLD) & (np.diff(age // SECOND, prepend=0) > 0))

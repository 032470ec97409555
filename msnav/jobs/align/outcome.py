"""One run's alignment in the track's own axes, and its figures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.jobs.align.export import corrected_poses
from msnav.jobs.align.inputs import SurveyRun
from msnav.survey.align import distances
from msnav.survey.align.check import HeldOut
from msnav.survey.align.fit import Fit, spans_of

AXES = ("along", "across", "up", "roll", "pitch", "heading")
UNITS = ("m", "m", "m", "deg", "deg", "deg")
WEAK_SIGMA_M = 0.03  # beyond this, a position is said not to be constrained
_TO_UNITS = np.array([1.0, 1.0, 1.0, *[180.0 / np.pi] * 3])


@dataclass(frozen=True, eq=False)
class AlignedRun:
    run: SurveyRun
    fit: Fit
    before: distances.Distances
    after: distances.Distances
    outside: int  # points that the trajectory does not cover
    absolute: bool  # whether the sigmas include that of a consensus, and not only that of the matches

    def _track_from_space(self, seconds: Array) -> Array:
        """(n, 6, 6): into along, left and up, and into ``UNITS``."""
        along, turn = self.run.directions_at(seconds), np.zeros((len(seconds), 6, 6))
        for i in (0, 3):
            turn[:, i, i : i + 3], turn[:, i + 1, i : i + 3] = along, np.cross((0.0, 0.0, 1.0), along)
            turn[:, i + 2, i + 2] = 1.0
        return turn * _TO_UNITS[:, None]

    @cached_property
    def seconds(self) -> Array:
        """The sections' times; for a method with few, enough others to draw its correction."""
        path = self.fit.correction.seconds
        return (
            self.fit.seconds if self.fit.covariances is not None else np.union1d(self.fit.seconds, path[::10])
        )

    @cached_property
    def corrections(self) -> Array:
        return np.einsum(
            "nij,nj->ni", self._track_from_space(self.seconds), self.fit.correction.at(self.seconds)
        )

    @cached_property
    def sigmas(self) -> Array | None:
        if self.fit.covariances is None:
            return None
        turn = self._track_from_space(self.seconds)
        return np.sqrt(np.maximum(((turn @ self.fit.covariances) * turn).sum(axis=2), 0.0))

    @cached_property
    def errors(self) -> tuple[Array, Array, Array] | None:
        """At the truth's times along the cloud: those times, and the (n, 6) errors before and after."""
        if self.run.truth is None:
            return None
        (seconds, truth), run, path = self.run.truth, self.run, self.fit.correction.seconds
        shared = (seconds >= max(path[0], 0.0)) & (seconds <= min(path[-1], run.seconds[-1]))
        if not shared.any():
            return None
        seconds, truth, found = seconds[shared], truth.select(shared), []
        stamps = np.clip(run.track.span[0] + np.round(seconds * SECOND).astype(np.int64), *run.track.span)
        for poses in (run.poses.at(stamps), corrected_poses(run, self.fit.correction).at(stamps)):
            apart = np.c_[
                poses.positions - truth.positions, (poses.rotations * truth.rotations.inv()).as_rotvec()
            ]
            found.append(np.einsum("nij,nj->ni", self._track_from_space(seconds), apart))
        return seconds, found[0], found[1]

    @property
    def start_s(self) -> float:
        """The trajectory's start on the cloud's clock."""
        assert self.run.cloud.clock
        return self.run.cloud.clock.start / SECOND

    @cached_property
    def unconstrained(self) -> list[dict[str, Any]]:
        """Stretches with no match at all, and those where one direction's sigma is large or too small."""
        weak = {} if self.fit.matches is None else {"all": self.fit.matches < 1}
        if self.sigmas is not None and not self.absolute:
            weak |= {axis: self.sigmas[:, i] > WEAK_SIGMA_M for i, axis in enumerate(AXES[:3])}
        if self.fit.overgrown is not None:
            weak["up"] = weak.get("up", False) | self.fit.overgrown
        places = self.run.places_at(self.seconds)
        travelled = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1))]
        return [
            {
                "direction": direction,
                "time_s": self.start_s + self.seconds[[first, end - 1]],
                "distance_m": travelled[[first, end - 1]],
            }
            for direction, mask in weak.items()
            for first, end in spans_of(mask)
            if end - first > 2
        ]

    def metrics(self) -> dict[str, Any]:
        found = {
            "source": self.run.cloud.file.path.name,
            "points": self.run.cloud.file.count,
            "points_outside_trajectory": self.outside,
            "sections": len(self.fit.seconds),
            "overlap": self.after.overlap,
            "cloud_to_cloud_m": {
                when: {
                    "to_point": distances.figures(d.to_point),
                    "to_surface": distances.figures(d.to_surface),
                }
                for when, d in (("before", self.before), ("after", self.after))
            },
            "correction": _by_axis(self.corrections),
            "sigma": None if self.sigmas is None else _by_axis(self.sigmas),
            "jumps_s": [self.start_s + moment for moment in self.fit.jumps],
            "unconstrained": self.unconstrained,
            "held_out": _held_out(self.fit.held_out),
            "failure": self.fit.failure,
        }
        if self.errors:
            seconds, before, after = self.errors
            found["ate_m"] = {"before": _sizes(before[:, :3]), "after": _sizes(after[:, :3])}
            found["error"] = _by_axis(after)
            if self.sigmas is not None:
                bounds = [3 * np.interp(seconds, self.seconds, sigma) for sigma in self.sigmas.T[:3]]
                found["within_3_sigma"] = np.mean(np.abs(after[:, :3].T) <= bounds)
        return found


def _held_out(counts: HeldOut | None) -> dict[str, float] | None:
    if counts is None:
        return None
    matches = int(counts.matches.sum())
    return {
        "matches": matches,
        "agree_before": counts.before.sum() / max(matches, 1),
        "agree_after": counts.after.sum() / max(matches, 1),
        "sections_checked": int(counts.checked.sum()),
        "sections_failed": int(counts.failed.sum()),
    }


def _sizes(vectors: Array) -> dict[str, float]:
    lengths = np.linalg.norm(vectors, axis=1)
    return {"rmse": float(np.sqrt(np.mean(lengths**2))), "max": float(lengths.max())}


def _by_axis(values: Array) -> dict[str, dict[str, float]]:
    return {
        f"{axis}_{unit}": {"rms": float(np.sqrt(np.mean(column**2))), "max": float(np.abs(column).max())}
        for axis, unit, column in zip(AXES, UNITS, values.T, strict=True)
    }

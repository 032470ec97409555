"""The whole survey: overlapping windows that share one calibration and their common planes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.geometry.arrays import Array
from msnav.geometry.trajectory import Trajectory
from msnav.survey.adjust.calibration import SETTLED, Calibration, SurveySettings
from msnav.survey.adjust.observations import Survey
from msnav.survey.adjust.planes import Planes, Ties
from msnav.survey.adjust.state import CALIBRATION
from msnav.survey.adjust.window import Window, open_window, solve
from msnav.survey.cluster import Pool

_MARGIN_S = 30.0  # on each side of a window's core
_MARGIN_SHARE = 0.2  # of a window, at most
_POSE_STEP_S = 0.01  # straight lines between such poses stay within 0.1 mm of a car's path
_MOST_REWEIGHTINGS = 6
_CALM = 1.35  # weights that are right to this factor cost next to nothing
_AGREED = 0.1 * SETTLED
_MEDIAN_TO_SIGMA = 1.4826


@dataclass(frozen=True, eq=False)
class Network:
    survey: Survey
    windows: list[Window]
    calibration: Calibration

    @staticmethod
    def of(survey: Survey, settings: SurveySettings, calibration: Calibration) -> Network:
        longest = settings.adjust.window_s
        margin = min(_MARGIN_S, _MARGIN_SHARE * longest)
        count = 1 if survey.duration <= longest else math.ceil(survey.duration / (longest - 2.0 * margin))
        cores = pairwise(np.linspace(0.0, survey.duration, count + 1).tolist())
        windows = [open_window(survey, settings, calibration, core, margin) for core in cores]
        return Network(survey, windows, calibration)

    @property
    def converged(self) -> bool:
        return all(window.converged for window in self.windows)

    def settled(self, pool: Pool) -> Network:
        """Solve and reweight until the weights fit the residuals, and give all windows one calibration."""
        windows, calibration = self.windows, self.calibration
        for _ in range(_MOST_REWEIGHTINGS):
            windows = pool.map(solve, [replace(window, calibration=calibration) for window in windows])
            calibration = calibration.updated([window.evidence for window in windows if window.evidence])
            if max(window.unrest for window in windows) < _CALM:
                break
        if any((abs(w.state.constants[CALIBRATION] - calibration.values) > _AGREED).any() for w in windows):
            windows = pool.map(solve, [window.with_calibration(calibration.frozen()) for window in windows])
        return Network(self.survey, windows, calibration)

    def tied(self, ties: Ties) -> Network:
        """With these planes. Their sigmas start as wide as their misfit, so the robust loss keeps them."""
        windows = []
        for window in self.windows:
            own = ties.select(_within(ties, window.span))[0]
            window = window.with_ties(own, np.zeros((len(own.anchors), 3)))
            (rows,) = Planes(own, self.calibration.given_rotation).rows(window.state)
            misses = abs(rows.residuals / rows.sigmas)
            misses = misses[misses[:, 0] > 1e-2]  # not the features on which planes are anchored
            gains = _MEDIAN_TO_SIGMA * np.median(misses, axis=0) if len(misses) else np.ones(3)
            windows.append(replace(window, gains=window.gains | {"planes": np.maximum(gains, 1.0)}))
        calibration = self.calibration
        if ties.fixed.any():
            calibration = replace(calibration, holds=calibration.holds[:0], controlled=True)
        return Network(self.survey, windows, calibration)

    def joined(self, ties: Ties, pool: Pool) -> Network:
        """Fix each plane that several windows see at the mean of their answers, and solve them again."""
        if len(self.windows) == 1:
            return self
        numbers = [ties.select(_within(ties, window.span))[1] for window in self.windows]
        sums, votes = np.zeros((len(ties.anchors), 3)), np.zeros((len(self.windows), len(ties.anchors)))
        for window, own, count in zip(self.windows, numbers, votes, strict=True):
            np.add.at(count, ties.planes[_within(ties, window.core)], 1.0)
            sums[own] += count[own, None] * window.state.planes
        shared, means = (
            np.count_nonzero(votes, axis=0) > 1,
            sums / np.maximum(votes.sum(axis=0), 1.0)[:, None],
        )
        held, windows = replace(ties, fixed=ties.fixed | shared), []
        for window, own in zip(self.windows, numbers, strict=True):
            planes = np.where(shared[own, None], means[own], window.state.planes)
            window = window.with_ties(held.select(_within(ties, window.span))[0], planes)
            windows.append(window.with_calibration(self.calibration.frozen()))
        return replace(self, windows=pool.map(solve, windows))

    def residuals(self, name: str) -> tuple[Array, Array, Array]:
        """The times, misses and robust weights of one kind of measurement, each from its own window."""
        parts = []
        for window in self.windows:
            if (group := window.groups.get(name)) and group.times is not None:
                own = (group.times >= window.core[0]) & (group.times < window.core[1])
                parts.append((group.times[own], group.misses[own], group.weights[own]))
        times, misses, weights = map(np.concatenate, zip(*parts, strict=True)) if parts else np.zeros((3, 0))
        return times, misses, weights

    @cached_property
    def trajectory(self) -> Trajectory:
        """On the clock of GNSS and the scanner. Neighbours fade into each other about their cores' ends."""
        step = min(_POSE_STEP_S, self.windows[0].state.spline.spacing)
        times = np.linspace(0.0, self.survey.duration, math.ceil(self.survey.duration / step) + 1)
        positions, quaternions = np.zeros((len(times), 3)), np.zeros((len(times), 4))
        for window in self.windows:
            weights = _fade(times, window)
            rows, spline = np.flatnonzero(weights), window.state.spline
            basis = window.state.basis(times[rows])
            turns = Rotation.from_matrix(spline.rotations(basis)).as_quat()
            turns[np.sum(turns * quaternions[rows], axis=1) < 0.0] *= -1.0
            positions[rows] += weights[rows, None] * spline.translation(basis)[0]
            quaternions[rows] += weights[rows, None] * turns
        quaternions /= np.linalg.norm(quaternions, axis=1, keepdims=True)
        return Trajectory(self.survey.stamps(times), positions, quaternions)


def _within(ties: Ties, span: tuple[float, float]) -> Array:
    return (ties.features.times >= span[0]) & (ties.features.times <= span[1])


def _fade(times: Array, window: Window) -> Array:
    """Over the inner half of each margin, as a window is weakest at its ends."""
    weights = np.ones(len(times))
    for core_end, span_end in zip(window.core, window.span, strict=True):
        if core_end != span_end:
            weights *= np.clip(0.5 - (times - core_end) / (span_end - core_end), 0.0, 1.0)
    return weights

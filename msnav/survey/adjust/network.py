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
from msnav.survey.adjust.calibration import SETTLED, RigCalibration, SurveySettings
from msnav.survey.adjust.factors.planes import Planes, Ties
from msnav.survey.adjust.observations import Survey
from msnav.survey.adjust.state import CALIBRATION
from msnav.survey.adjust.window import Window, open_window, solve
from msnav.survey.cluster import Pool

_MARGIN_S = 30.0  # on each side of a window's core
_MARGIN_SHARE = 0.2  # of a window, at most
_POSE_STEP_S = 0.01  # straight lines between such poses stay within 0.1 mm of a car's path
_MOST_REWEIGHTINGS = 6
_CALM = 1.35  # weights that are right to this factor cost next to nothing
_SWEEPS = 3
_AGREED = 0.1 * SETTLED
_MEDIAN_TO_SIGMA = 1.4826


@dataclass(frozen=True, eq=False)
class Network:
    survey: Survey
    windows: list[Window]
    calibration: RigCalibration

    @staticmethod
    def of(survey: Survey, settings: SurveySettings, calibration: RigCalibration) -> Network:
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
        planes, calibration = np.zeros((len(ties.anchors), 3)), self.calibration
        if ties.fixed.any():
            calibration = replace(calibration, holds=calibration.holds[:0], controlled=True)
        return Network(self.survey, [_tied(window, ties, planes) for window in self.windows], calibration)

    def joined(self, ties: Ties, pool: Pool) -> Network:
        """Fix each plane that several windows see at the mean of their answers, and solve them again.

        Neighbouring planes are seen by different windows, so the first means do not fit together. Each
        sweep draws the windows closer, and the next means are taken from where their features then lie.
        """
        if len(self.windows) == 1:
            return self
        count, windows = len(ties.anchors), self.windows
        owned = [np.bincount(ties.planes[_within(ties, w.core)], minlength=count) > 0 for w in windows]
        votes = np.sum(owned, axis=0)
        held = replace(ties, fixed=ties.fixed | (votes > 1))
        for _ in range(_SWEEPS):
            planes = np.zeros((count, 3))
            for window, own in zip(windows, owned, strict=True):
                planes[own] += _planes_seen(window, ties)[own] / votes[own, None]
            planes[ties.fixed] = 0.0
            frozen = [_tied(w, held, planes).with_calibration(self.calibration.frozen()) for w in windows]
            windows = pool.map(solve, frozen)
        return replace(self, windows=windows)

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


def _tied(window: Window, ties: Ties, planes: Array) -> Window:
    """The features' sigmas start as wide as their misfit, so that the robust loss keeps them."""
    own, numbers = ties.select(_within(ties, window.span))
    window = window.with_ties(own, planes[numbers])
    (rows,) = Planes(own, window.calibration.given_rotation).rows(window.state)
    misses = abs(rows.residuals / rows.sigmas)
    misses = misses[misses[:, 0] > 1e-2]  # not the features on which planes are anchored
    gains = _MEDIAN_TO_SIGMA * np.median(misses, axis=0) if len(misses) else np.ones(3)
    return replace(window, gains=window.gains | {"planes": np.maximum(gains, 1.0)})


def _planes_seen(window: Window, ties: Ties) -> Array:
    """Every plane, moved by the mean miss of this window's features."""
    rows, group = _within(ties, window.span), window.groups["planes"]
    seen, own = np.unique(ties.planes[rows], return_inverse=True)
    planes, weights = np.zeros((len(ties.anchors), 3)), group.weights / ties.features.sigmas[rows, 0] ** 2
    planes[seen] = window.state.planes
    planes[seen, 0] += np.bincount(own, weights * group.misses[:, 0]) / np.bincount(own, weights)
    return planes


def _fade(times: Array, window: Window) -> Array:
    """Over the inner half of each margin, as a window is weakest at its ends."""
    weights = np.ones(len(times))
    for core_end, span_end in zip(window.core, window.span, strict=True):
        if core_end != span_end:
            weights *= np.clip(0.5 - (times - core_end) / (span_end - core_end), 0.0, 1.0)
    return weights

"""A run beside its reference: the errors of every track, and whether the reported bounds held."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.core.estimates import History, Reference, Trajectories
from msnav.core.measurements import OdometryUpdate
from msnav.evaluation import metrics
from msnav.evaluation.metrics import ATTITUDE_AXES, POSITION_AXES, Figures, PoseErrors
from msnav.formats.results import rpy_sigmas
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame

BODY_AXES = ("forward", "left", "up")


@dataclass(frozen=True, eq=False)
class VelocityCheck:
    """One source's valid updates."""

    stamps: Array
    levels: Array  # (n, 3) protection levels
    errors: Array  # (n, 3); NaN where there is no reference


@dataclass(eq=False)
class Assessment:
    tracks: dict[str, Trajectory]
    reference: Trajectory | None = None  # in the run's frame; None unless it shares time with the run
    errors: dict[str, PoseErrors] = field(default_factory=dict)
    sigmas: dict[str, Array] = field(default_factory=dict)  # (n, 6) position, then rpy, beside `errors`
    velocities: dict[str, VelocityCheck] = field(default_factory=dict)


def histories(run: Trajectories) -> dict[str, History]:
    return {"fused": run.fused} | ({} if run.smoothed is None else {"smoothed": run.smoothed})


def tracks_of(run: Trajectories) -> dict[str, Trajectory]:
    tracks = {name: history.trajectory for name, history in histories(run).items()} | run.tracks
    return {name: track for name, track in tracks.items() if len(track)}


def assess(run: Trajectories, reference: Reference | None) -> Assessment:
    result = Assessment(tracks_of(run))
    if reference is not None and len(reference.trajectory):
        truth = (
            in_frame(reference, run.frame)
            if run.frame
            else anchored(reference.trajectory, run.fused.trajectory, run.inertial and run.level)
        )
        result.errors = compare_all(result.tracks, truth)
        result.reference = truth if result.errors else None
    for name, history in histories(run).items():
        if name in result.errors:
            result.sigmas[name] = sigmas_at(history, result.errors[name].stamps)
    for source in ("lidar", "stereo"):
        check = check_velocities([u for u in run.updates if u.source == source], result.reference)
        if check is not None:
            result.velocities[source] = check
    return result


def in_frame(reference: Reference, frame: LocalFrame | None) -> Trajectory:
    """Move a reference to another origin. Where either origin is unknown, the two are taken as one."""
    if frame is None or reference.frame is None or frame == reference.frame:
        return reference.trajectory
    return reference.trajectory.transformed(frame.ecef_from_local.inverse() @ reference.frame.ecef_from_local)


def anchored(reference: Trajectory, estimate: Trajectory, level: bool = True) -> Trajectory:
    """Move a reference onto the estimate's first pose that it spans. A ``level`` one turns in yaw alone."""
    shared = np.flatnonzero(reference.covers(estimate.stamps))[:1]
    if len(shared) == 0:
        return reference
    ours, theirs = estimate.pose(shared[0]), reference.at(estimate.stamps[shared]).pose(0)
    offset = ours.rotation @ theirs.rotation.T
    turn = rotations.from_rpy(0.0, 0.0, math.atan2(offset[1, 0] - offset[0, 1], offset[0, 0] + offset[1, 1]))
    turn = turn if level else offset
    return reference.transformed(Pose(turn, ours.translation - turn @ theirs.translation))


def compare_all(tracks: dict[str, Trajectory], reference: Trajectory) -> dict[str, PoseErrors]:
    compared = {name: metrics.compare(track, reference) for name, track in tracks.items()}
    return {name: errors for name, errors in compared.items() if errors is not None}


def sigmas_at(history: History, stamps: Array) -> Array:
    """(n, 6) standard deviations of position and of roll, pitch and yaw."""
    track = history.trajectory
    attitude = rpy_sigmas(track.rotations.as_matrix(), history.covariances[:, 2])
    return interpolate(stamps, track.stamps, np.c_[history.sigmas[:, 0], attitude])


def interpolate(stamps: Array, known: Array, values: Array) -> Array:
    return np.column_stack([np.interp(stamps - known[0], known - known[0], column) for column in values.T])


def check_velocities(updates: list[OdometryUpdate], reference: Trajectory | None) -> VelocityCheck | None:
    """Set each valid update that has a covariance against the reference's motion over the same step."""
    usable = [
        (before.stamp, update.stamp, update.velocity, update.covariance)
        for before, update in pairwise(updates)
        if update.valid and update.covariance is not None and update.stamp > before.stamp
    ]
    if not usable:
        return None
    starts, ends, velocities, covariances = (np.array(column) for column in zip(*usable, strict=True))
    levels = 3.0 * np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)[:, :3])
    errors = np.full_like(levels, np.nan)
    if reference is not None and (inside := reference.covers(starts) & reference.covers(ends)).any():
        first, last = reference.at(starts[inside]), reference.at(ends[inside])
        start = first.rotations
        halfway = start * Rotation.from_rotvec(0.5 * (start.inv() * last.rotations).as_rotvec())
        dt = (last.stamps - first.stamps)[:, None] / SECOND
        errors[inside] = velocities[inside] - halfway.inv().apply(last.positions - first.positions) / dt
    return VelocityCheck(ends, levels, errors)


def accuracy(errors: dict[str, PoseErrors], sigmas: dict[str, Array]) -> Figures:
    """The figures of every track, by its name."""
    figures = {name: metrics.score(error) for name, error in errors.items()}
    for name, error in errors.items():
        if name != "ins" and "ins" in errors:
            figures[name]["reduction_percent"] = metrics.reduction(error, errors["ins"])
        if name in sigmas:
            inside = np.abs(np.c_[error.position, error.rpy]) <= 3.0 * sigmas[name]
            shares = dict(zip(POSITION_AXES + ATTITUDE_AXES, inside.mean(axis=0).tolist(), strict=True))
            figures[name]["within_3_sigma"] = shares | {"position": float(inside[:, :3].mean())}
    return figures


def integrity(check: VelocityCheck) -> Figures:
    known = np.isfinite(check.errors[:, 0])
    figures: Figures = {
        "updates": len(check.stamps),
        "median_level_m_s": _by_axis(np.median(check.levels, 0)),
    }
    if known.any():
        errors = check.errors[known]
        figures["velocity_rmse_m_s"] = _by_axis(np.sqrt(np.mean(errors**2, axis=0)))
        figures["within_level"] = _by_axis(np.mean(np.abs(errors) <= check.levels[known], axis=0))
    return figures


def _by_axis(values: Array) -> Figures:
    return dict(zip(BODY_AXES, values.tolist(), strict=True))

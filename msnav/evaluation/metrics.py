"""Errors of a trajectory against a reference in the same frame, and the figures made of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from msnav.formats.results import to_rpy
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory

STAMP_TOLERANCE = 1_000  # ns: what a stamp loses in a text file
SCORING_PERIOD = 0.1 * SECOND  # a faster reference is thinned to this: its errors say nothing new
RPE_INTERVAL = SECOND
KITTI_LENGTHS = range(100, 801, 100)  # m
KITTI_STRIDE = 10  # a stretch starts at every tenth pose

POSITION_AXES = ("east", "north", "up")
ATTITUDE_AXES = ("roll", "pitch", "yaw")

Figures = dict[str, Any]


@dataclass(frozen=True, eq=False)
class PoseErrors:
    """Estimate minus reference, at those of the reference's stamps that the estimate spans."""

    estimate: Trajectory
    reference: Trajectory
    coverage: float  # the share of the reference that was compared
    position: Array  # (n, 3)
    rpy: Array  # (n, 3) differences of roll, pitch and yaw
    turn: Array  # (n, 3) the attitude error as a rotation vector, in the frame's axes

    @property
    def stamps(self) -> Array:
        return self.reference.stamps


def compare(estimate: Trajectory, reference: Trajectory) -> PoseErrors | None:
    """Compare with no alignment. None if the two share no time."""
    if len(estimate) == 0 or len(reference) == 0:
        return None
    if len(reference) > 1:
        stride = max(int(1.05 * SCORING_PERIOD / np.median(np.diff(reference.stamps))), 1)
        reference = reference.select(slice(None, None, stride))
    nearest = np.clip(reference.stamps, estimate.stamps[0], estimate.stamps[-1])
    inside = np.abs(nearest - reference.stamps) <= STAMP_TOLERANCE
    if not inside.any():
        return None
    estimate, reference = estimate.at(nearest[inside]), reference.select(inside)
    ours, theirs = estimate.rotations, reference.rotations
    rpy = (to_rpy(ours.as_matrix()) - to_rpy(theirs.as_matrix()) + np.pi) % (2 * np.pi) - np.pi
    position = estimate.positions - reference.positions
    return PoseErrors(
        estimate, reference, float(inside.mean()), position, rpy, (ours * theirs.inv()).as_rotvec()
    )


def score(errors: PoseErrors) -> Figures:
    """All figures that need nothing but the two trajectories."""
    position, rpy = errors.position, np.degrees(errors.rpy)
    distances = travelled(errors.reference.positions)
    matrices = errors.estimate.rotations.as_matrix(), errors.reference.rotations.as_matrix()
    return {
        "poses": len(position),
        "coverage": errors.coverage,
        "length_m": float(distances[-1]),
        **{f"{axis}_m": _statistics(position[:, i]) for i, axis in enumerate(POSITION_AXES)},
        "horizontal_m": _statistics(np.hypot(position[:, 0], position[:, 1])),
        **{f"{axis}_deg": _statistics(rpy[:, i]) for i, axis in enumerate(ATTITUDE_AXES)},
        "attitude_deg": _statistics(np.degrees(np.linalg.norm(errors.turn, axis=1))),
        "final_error_m": float(np.linalg.norm(position[-1])),
        "ate_m": absolute_error(errors.estimate.positions, errors.reference.positions),
        "rpe": _relative_error(errors, matrices),
        "kitti_drift": _kitti_drift(errors, matrices, distances),
    }


def travelled(positions: Array) -> Array:
    """The path length up to each position."""
    return np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=1))]


def absolute_error(estimate: Array, reference: Array) -> float:
    """ATE: the RMS distance after the best rigid fit of one set of positions to the other, with no scale."""
    a, b = estimate - estimate.mean(axis=0), reference - reference.mean(axis=0)
    u, _, vt = np.linalg.svd(a.T @ b)
    u[:, 2] *= np.sign(np.linalg.det(u @ vt))
    return _rms(np.linalg.norm(a @ u @ vt - b, axis=1))


def reduction(errors: PoseErrors, ins: PoseErrors) -> Figures:
    """The percentage by which each RMSE is below the INS's, over the time that both span."""
    _, ours, theirs = np.intersect1d(errors.stamps, ins.stamps, assume_unique=True, return_indices=True)
    if len(ours) == 0:
        return {}
    figures = {}
    for axis, columns in (("east", [0]), ("north", [1]), ("horizontal", [0, 1]), ("up", [2])):
        figures[axis] = _below(errors.position[ours][:, columns], ins.position[theirs][:, columns])
    for i, axis in enumerate(ATTITUDE_AXES):
        figures[axis] = _below(errors.rpy[ours, i], ins.rpy[theirs, i])
    return figures


def _below(ours: Array, theirs: Array) -> float | None:
    return 100.0 * (1.0 - _rms(ours) / _rms(theirs)) if _rms(theirs) > 0.0 else None


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _statistics(values: Array) -> Figures:
    size = np.abs(values)
    return {"mean": float(size.mean()), "rmse": _rms(size), "max": float(size.max())}


def _stretch_errors(errors: PoseErrors, matrices: tuple[Array, Array], first: Array, last: Array) -> Array:
    """(2, n): the shift and the angle by which the two motions from ``first`` to ``last`` differ."""
    shifts, turns = [], []
    for track, rotations in zip((errors.estimate, errors.reference), matrices, strict=True):
        shifts.append(
            np.einsum("nji,nj->ni", rotations[first], track.positions[last] - track.positions[first])
        )
        turns.append(rotations[first].transpose(0, 2, 1) @ rotations[last])
    chord = np.linalg.norm(turns[0] - turns[1], axis=(1, 2)) / np.sqrt(8.0)
    return np.array([np.linalg.norm(shifts[0] - shifts[1], axis=1), 2.0 * np.arcsin(np.minimum(chord, 1.0))])


def _relative_error(errors: PoseErrors, matrices: tuple[Array, Array]) -> Figures | None:
    stamps = errors.stamps
    if len(stamps) < 2:
        return None
    last = np.searchsorted(stamps, stamps + RPE_INTERVAL - int(np.median(np.diff(stamps))) // 2)
    first = np.flatnonzero(last < len(stamps))
    first = first[np.abs(stamps[last[first]] - stamps[first] - RPE_INTERVAL) < RPE_INTERVAL // 2]
    if len(first) == 0:
        return None
    shift, turn = _stretch_errors(errors, matrices, first, last[first])
    return {"translation_m": _rms(shift), "rotation_deg": _rms(np.degrees(turn))}


def _kitti_drift(errors: PoseErrors, matrices: tuple[Array, Array], distances: Array) -> Figures | None:
    first, lengths = (
        a.ravel() for a in np.meshgrid(np.arange(0, len(distances), KITTI_STRIDE), KITTI_LENGTHS)
    )
    last = np.searchsorted(distances, distances[first] + lengths, "right")
    whole = last < len(distances)
    if not whole.any():
        return None
    shift, turn = _stretch_errors(errors, matrices, first[whole], last[whole]) / lengths[whole]
    return {
        "translation_percent": float(100.0 * shift.mean()),
        "rotation_deg_per_100m": float(100.0 * np.degrees(turn.mean())),
    }

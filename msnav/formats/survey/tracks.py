"""A survey's trajectory from any of its formats, and back into the same one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.errors import InputError
from msnav.formats import results
from msnav.formats.survey import inertial_explorer, sbet
from msnav.formats.survey.clocks import Scale
from msnav.formats.text import tum
from msnav.formats.text.files import open_text
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame

_SNIFF_CHARACTERS = 2000


@dataclass(frozen=True, eq=False)
class Track:
    path: Path
    trajectory: Trajectory  # of the forward-left-up body
    frame: LocalFrame | None  # of the trajectory; None for a file that does not say where it is
    scale: Scale
    sigmas: Array | None = None  # (n, 6) of east, north, up, roll, pitch and yaw
    suffix: str = ".tum"
    write: Callable[[Path, Trajectory], None] = tum.write_trajectory  # other poses at the same stamps

    @property
    def span(self) -> tuple[int, int]:
        return int(self.trajectory.stamps[0]), int(self.trajectory.stamps[-1])

    @property
    def seconds(self) -> Array:
        return (self.trajectory.stamps - self.span[0]) / SECOND


def _frame_of(geodetic: Array) -> LocalFrame:
    return LocalFrame(*geodetic[len(geodetic) // 2].tolist())


def _level(trajectory: Trajectory, frame: LocalFrame) -> tuple[Array, Array]:
    """Geodetic places, and roll, pitch and yaw against the level at each."""
    geodetic = np.column_stack(frame.to_geodetic(trajectory.positions))
    level_from_frame = frame.from_level(geodetic[:, 0], geodetic[:, 1]).transpose(0, 2, 1)
    return geodetic, results.to_rpy(level_from_frame @ trajectory.rotations.as_matrix())


def _write_sbet(original: Path, frame: LocalFrame, path: Path, trajectory: Trajectory) -> None:
    """The wander angle, velocities and rates stay as they were."""
    rows = np.fromfile(original, "<f8", len(trajectory) * sbet.SBET_FIELDS).reshape(len(trajectory), -1)
    geodetic, rpy = _level(trajectory, frame)
    poses = np.c_[geodetic, rpy[:, 0], -rpy[:, 1], 0.5 * np.pi - rpy[:, 2] + rows[:, 10]]
    columns, wraps = [1, 2, 3, 7, 8, 9], np.array([0, 1, 0, 1, 0, 1])
    rows[:, columns] = poses - wraps * 2 * np.pi * np.rint((poses - rows[:, columns]) / (2 * np.pi))
    rows.tofile(path)


def _read_sbet(path: Path) -> Track:
    records = sbet.read_sbet(path)
    frame = _frame_of(records.geodetic)
    write = partial(_write_sbet, path, frame)
    return Track(path, records.trajectory(frame, 0), frame, "week", None, path.suffix or ".out", write)


def _read_explorer(path: Path) -> Track:
    file = inertial_explorer.ExplorerFile(path)
    export = file.export()
    frame, (latitude, longitude, height) = _frame_of(export.geodetic), export.geodetic.T
    attitudes = frame.from_level(latitude, longitude) @ Rotation.from_euler("xyz", export.rpy).as_matrix()
    poses = Trajectory.from_matrices(
        export.stamps, frame.from_geodetic(latitude, longitude, height), attitudes
    )

    def write(target: Path, trajectory: Trajectory) -> None:
        file.write(target, *_level(trajectory, frame))

    scale: Scale = "unix" if export.dated else "week"
    return Track(path, poses, frame, scale, export.sigmas, path.suffix or ".txt", write)


def _is_binary(path: Path) -> bool:
    with open_text(path, western=False) as file:
        head = file.read(_SNIFF_CHARACTERS)
    return sum((not c.isprintable() and not c.isspace()) or c == "\ufffd" for c in head) > 0.1 * len(head)


def read_track(path: Path) -> Track:
    """An SBET, Inertial Explorer text, a TUM file or a result folder, told apart by what they hold."""
    if path.is_dir():
        result = results.read_result(path)
        track = Track(path, result.trajectory(), result.frame, "unix", result.sigmas())
    elif _is_binary(path):
        track = _read_sbet(path)
    elif inertial_explorer.is_explorer(path):
        track = _read_explorer(path)
    else:
        track = Track(path, tum.read_trajectory(path), None, "unknown")
    if len(track.trajectory) < 2:
        raise InputError(f"{path} holds a single pose. Give the trajectory of the whole survey.")
    return track

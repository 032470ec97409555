"""Pose files: TUM (``time x y z qx qy qz qw``) and KITTI (a 3x4 matrix a line, with no time)."""

from __future__ import annotations

import logging
import re
from collections import Counter
from pathlib import Path

import numpy as np

from msnav.errors import InputError
from msnav.formats.text import times
from msnav.formats.text.table import Rows, Table
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory

log = logging.getLogger("msnav.input")

_EXPECTED = "TUM poses (time x y z qx qy qz qw) or KITTI poses (12 numbers a line)"
_ROTATION_TOLERANCE = 0.02  # passes rotations rounded to two decimals
_FARTHEST_M = 1e8  # beyond any map projection or ECEF position
_COLUMN_NAMES = {
    **{axis: rf"(t|p|pos|position|prsr)?{axis}" for axis in "xyz"},
    **{f"q{axis}": rf"(q|quat|quaternion|orientation|qrs){axis}" for axis in "xyzw"},
    "time": r"t|time|stamp|timestamp",
}


def _named_columns(table: Table) -> list[int] | None:
    """The columns of x, y, z, qx, qy, qz, qw and time, where a header names them all."""
    for heading in table.headings():
        names = [re.sub(r"[(\[].*|[\W_]", "", cell.lower()) for cell in heading]
        found = [
            next((i for i, name in enumerate(names) if re.fullmatch(pattern, name)), len(table.first))
            for pattern in _COLUMN_NAMES.values()
        ]
        if max(found) < len(table.first):
            table.check_width(names)
            return found
    return None


def _usable(table: Table, rows: Rows, defect: Array, sensor: str, counts: Counter[str]) -> Array:
    """Rows of NaN or zeros are how a SLAM system says that it is lost. Any other non-rotation is an error."""
    lost = ~(np.abs(rows.values) < _FARTHEST_M).all(axis=1) | ~rows.values[:, -4:].any(axis=1) & (defect >= 1)
    wrong = ~lost & (defect > _ROTATION_TOLERANCE)
    if wrong.any():
        raise table.error(rows.lines[wrong][0], "the orientation is not a rotation")
    if lost.all():
        raise InputError(f"{table.path} holds no finite pose. Expected {_EXPECTED}.")
    if lost.any():
        counts[f"{sensor}.not_finite"] += int(lost.sum())
        log.warning("%s: %d rows hold no pose, and are left out.", table.path.name, lost.sum())
    return ~lost


def _read_tum(table: Table, columns: list[int], sensor: str, counts: Counter[str]) -> Trajectory:
    *values, time = columns
    parse = times.time_parser(table.first[time])
    rows = table.read(values, lambda cells: parse(cells[time]))
    lengths = np.linalg.norm(np.clip(rows.values[:, 3:], -2, 2), axis=1)
    good = _usable(table, rows, np.abs(lengths - 1.0), sensor, counts)
    poses = Trajectory(rows.times[good], rows.values[good, :3], rows.values[good, 3:] / lengths[good, None])
    return poses.select(times.in_order(poses.stamps, table.path, sensor, counts))


def _read_kitti(table: Table, stamps: Array | None, sensor: str, counts: Counter[str]) -> Trajectory:
    if stamps is None:
        raise InputError(
            f"{table.path} holds KITTI poses, which have no times. Use it with its KITTI drive, "
            "or convert it to TUM (time x y z qx qy qz qw)."
        )
    rows = table.read(range(12))
    if len(rows.values) > len(stamps):
        raise InputError(
            f"{table.path} has {len(rows.values)} poses, but the drive has only {len(stamps)} frames. "
            "Give the poses of this drive, one a frame from its first."
        )
    if len(rows.values) < len(stamps):
        log.warning(
            "%s has %d poses for %d frames: they are taken to start at the first frame.",
            *(table.path.name, len(rows.values), len(stamps)),
        )
    matrices = rows.values.reshape(-1, 3, 4)
    turns = np.clip(np.nan_to_num(matrices[:, :, :3]), -2, 2)
    skewed = np.abs(turns @ turns.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    stamps = stamps[: len(turns)]
    good = _usable(table, rows, skewed + (np.linalg.det(turns) < 0), sensor, counts) & (stamps > 0)
    poses = Trajectory.from_matrices(stamps[good], matrices[good, :, 3], turns[good])
    return poses.select(times.in_order(poses.stamps, table.path, sensor, counts))


def read_trajectory(
    path: Path, frame_stamps: Array | None = None, sensor: str = "poses", counts: Counter[str] | None = None
) -> Trajectory:
    """Poses at increasing stamps. A KITTI pose file takes its times from ``frame_stamps``, line by line."""
    table = Table(Path(path), _EXPECTED)
    counts = Counter() if counts is None else counts
    columns = _named_columns(table)
    if columns or len(table.first) == 8:
        return _read_tum(table, columns or [1, 2, 3, 4, 5, 6, 7, 0], sensor, counts)
    if len(table.first) == 12:
        return _read_kitti(table, frame_stamps, sensor, counts)
    raise InputError(f"{path} has {len(table.first)} columns. Expected {_EXPECTED}.")


def write_trajectory(path: Path, trajectory: Trajectory) -> None:
    """Write TUM poses, with every digit of the stamps."""
    row = "%s%d.%09d %.6f %.6f %.6f %.9f %.9f %.9f %.9f\n"
    values = np.column_stack([trajectory.positions, trajectory.quaternions]).tolist()
    with Path(path).open("w", encoding="ascii", newline="\n") as file:
        file.writelines(
            row % ("-" * (stamp < 0), *divmod(abs(stamp), SECOND), *pose)
            for stamp, pose in zip(trajectory.stamps.tolist(), values, strict=True)
        )

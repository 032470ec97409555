"""Pose files: TUM (``time x y z qx qy qz qw``) and KITTI (a 3x4 matrix a line, with no time)."""

from __future__ import annotations

import logging
from collections import Counter
from pathlib import Path

import numpy as np

from msnav.errors import InputError
from msnav.formats.text import times
from msnav.formats.text.columns import Column, Header, plain
from msnav.formats.text.series import ByHand, Series
from msnav.formats.text.table import Rows, Table
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory

log = logging.getLogger("msnav.input")

_EXPECTED = "TUM poses (time x y z qx qy qz qw) or KITTI poses (12 numbers a line)"
_ROTATION_TOLERANCE = 0.02  # passes rotations rounded to two decimals
_FARTHEST_M = 1e8  # beyond any map projection or ECEF position
_HEADER = "time, x, y, z, qx, qy, qz, qw"
_POSITION = "(?:field)?(?:pose){0,2}(?:t|p|pos|position|trans|translation|prsr)?"
_QUATERNION = (
    "(?:field)?(?:pose){0,2}(?:q|quat|quatq|quaternion|ori|orient|orientation|rot|rotation|att|attitude|qrs)"
)
_LENGTHS_M = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}


def _quaternion(header: Header) -> list[Column]:
    """The columns of x, y, z and w. Numbered from 0, or lettered from a, the scalar comes first."""
    for parts in ("xyzw", "1230", "ijkr", "ijkw", "bcda", "xyzs"):
        patterns = [f"{_QUATERNION}0?{part}|{part}{_QUATERNION}" for part in parts]
        patterns[3] += "|w" * (parts == "xyzw")
        if all(map(header.all, patterns)):
            return [column for pattern in patterns if (column := header.find(pattern))]
    return []


def names_a_pose(header: Header) -> bool:
    return bool(_quaternion(header))


def _name_the_rest(table: Series) -> None:
    """Eight columns are TUM's, but for what their titles say of the quaternion's order."""
    titles = [plain(title) for title in table.header.titles]
    named = [column.index for column in _quaternion(table.header)]
    last = "".join(title[-1:] for title in titles[4:]) if table.titled else "xyzw"
    if named and min(named) == 1:
        table.name_columns(["time", *titles[1:5], "x", "y", "z"])
    elif named or sorted(last) == [*"wxyz"]:
        table.name_columns(["time", "x", "y", "z", *(titles[4:] if named else ("q" + part for part in last))])
    else:
        log.warning(
            "%s: its header does not show the quaternion's order, so it is taken as qx, qy, qz, qw. "
            "If it is not, name those columns so.",
            table.path.name,
        )
        table.name_columns(_HEADER.split(", "))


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


def _read_tum(table: Series, sensor: str, counts: Counter[str]) -> Trajectory:
    def positions() -> list[Column]:
        return table.header.triple(_POSITION, _LENGTHS_M)

    timed = table.header.all("t|.*(time|stamp|sec).*")
    if len(table.first) == 8 and not (names_a_pose(table.header) and positions() and timed):
        _name_the_rest(table)
    place, turn = positions(), _quaternion(table.header)
    if not place or not turn:
        raise InputError(f"{table.path} lacks the columns of a position or a quaternion. {table.remedy}.")
    rows = table.readings([*place, *turn], table.clocks([*turn, *place])[0].read)
    rows.values[:, :3] *= [table.header.scale(column, _LENGTHS_M) for column in place]
    if not table.named and np.array_equal(rows.values[0], (0, 0, 0, 1, 0, 0, 0)):
        log.warning(
            "%s starts upside down, as if its quaternions had w first. If they do, add the header: "
            "time x y z qw qx qy qz",
            table.path.name,
        )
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
    path: Path,
    frame_stamps: Array | None = None,
    sensor: str = "poses",
    counts: Counter[str] | None = None,
    by_hand: ByHand | None = None,
) -> Trajectory:
    """Poses at increasing stamps. A KITTI pose file takes its times from ``frame_stamps``, line by line."""
    table = Series(Path(path), "poses", _HEADER, names_a_pose, by_hand or {})
    counts = Counter() if counts is None else counts
    if table.named or by_hand or len(table.first) == 8:
        return _read_tum(table, sensor, counts)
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

"""The tables and the metrics file of a result folder, and the reader of such a folder."""

from __future__ import annotations

import json
import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from msnav.core.estimates import History
from msnav.errors import InputError
from msnav.formats.output import HIDDEN, atomic_file
from msnav.formats.survey import sbet
from msnav.formats.text.tum import read_trajectory
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame

log = logging.getLogger("msnav.results")

FORMAT_VERSION = 1
METRICS = "metrics.json"
MANIFEST = f"{HIDDEN}result.json"  # its keys are the files that msnav wrote
TRACKS = ("smoothed", "fused", "ins_lidar", "lidar", "stereo", "ins")  # the best first
CSV_CHUNK = 5_000  # rows formatted at once

_ENU, _XYZ, _RPY = ("east", "north", "up"), ("x", "y", "z"), ("roll", "pitch", "yaw")


def to_rpy(matrices: Array) -> Array:
    """(n, 3) roll, pitch and yaw of (n, 3, 3) rotations."""
    r = matrices
    pitch = np.arctan2(-r[:, 2, 0], np.hypot(r[:, 0, 0], r[:, 1, 0]))
    return np.c_[np.arctan2(r[:, 2, 1], r[:, 2, 2]), pitch, np.arctan2(r[:, 1, 0], r[:, 0, 0])]


def rpy_sigmas(matrices: Array, covariances: Array) -> Array:
    """The sigmas of roll, pitch and yaw, from the covariances of small turns about the fixed axes."""
    _, pitch, yaw = to_rpy(matrices).T
    zero, cos, sin = np.zeros_like(yaw), np.cos(yaw), np.sin(yaw)
    roll_row = np.c_[cos, sin, zero] / np.maximum(np.cos(pitch), 1e-6)[:, None]
    yaw_row = np.sin(pitch)[:, None] * roll_row + (0.0, 0.0, 1.0)
    return _sigmas(np.stack([roll_row, np.c_[-sin, cos, zero], yaw_row], axis=1), covariances)


def _sigmas(jacobians: Array, covariances: Array) -> Array:
    return np.sqrt(np.maximum(((jacobians @ covariances) * jacobians).sum(axis=2), 0.0))


@dataclass(frozen=True, eq=False)
class LevelStates:
    """A history against east, north and up at each of its places, which tilt away from ``map``."""

    history: History
    geodetic: Array | None  # (n, 3); None for a run with no place on Earth, which keeps the axes of `map`
    velocities: Array
    rpy: Array
    position_sigmas: Array
    velocity_sigmas: Array
    rpy_sigmas: Array

    @staticmethod
    def of(history: History, frame: LocalFrame | None) -> LevelStates:
        track, covariances = history.trajectory, history.covariances
        geodetic, level_from_map = None, np.broadcast_to(np.eye(3), (len(track), 3, 3))
        if frame is not None:
            geodetic = np.column_stack(frame.to_geodetic(track.positions))
            level_from_map = frame.from_level(geodetic[:, 0], geodetic[:, 1]).transpose(0, 2, 1).copy()
        attitudes = level_from_map @ track.rotations.as_matrix()
        return LevelStates(
            history,
            geodetic,
            np.einsum("nij,nj->ni", level_from_map, history.velocities),
            to_rpy(attitudes),
            _sigmas(level_from_map, covariances[:, 0]),
            _sigmas(level_from_map, covariances[:, 1]),
            rpy_sigmas(attitudes, level_from_map @ covariances[:, 2] @ level_from_map.transpose(0, 2, 1)),
        )


def _columns(states: LevelStates) -> list[tuple[list[str], str, Array | None]]:
    """Groups of CSV columns: names, format, and values or None for empty cells."""
    history, place = states.history, states.geodetic
    sigmas = history.sigmas
    return [
        (["latitude_deg", "longitude_deg"], "%.10f", None if place is None else np.degrees(place[:, :2])),
        (["height_m"], "%.4f", None if place is None else place[:, 2]),
        ([f"velocity_{a}_m_s" for a in _ENU], "%.4f", states.velocities),
        ([f"{a}_deg" for a in _RPY], "%.6f", np.degrees(states.rpy)),
        ([f"accel_bias_{a}_m_s2" for a in _XYZ], "%.5g", history.accel_biases),
        ([f"gyro_bias_{a}_rad_s" for a in _XYZ], "%.5g", history.gyro_biases),
        ([f"sigma_{a}_m" for a in _ENU], "%.4g", states.position_sigmas),
        ([f"sigma_velocity_{a}_m_s" for a in _ENU], "%.4g", states.velocity_sigmas),
        ([f"sigma_{a}_deg" for a in _RPY], "%.4g", np.degrees(states.rpy_sigmas)),
        ([f"sigma_accel_bias_{a}_m_s2" for a in _XYZ], "%.4g", sigmas[:, 3]),
        ([f"sigma_gyro_bias_{a}_rad_s" for a in _XYZ], "%.4g", sigmas[:, 4]),
        ([f"map_{a}_m" for a in _XYZ], "%.4f", history.trajectory.positions),
    ]


def write_states(path: Path, states: LevelStates) -> None:
    """A CSV file of numbers alone, with the units in its header."""
    columns = _columns(states)
    header = ["time_unix_s"] + [name for names, _, _ in columns for name in names]
    cells = ["" if values is None else form for names, form, values in columns for _ in names]
    row = ",".join(["%d.%09d", *cells]) + "\n"
    time = np.divmod(states.history.trajectory.stamps, SECOND)
    table = np.column_stack([*time, *(values for _, _, values in columns if values is not None)])
    with atomic_file(path) as staged, staged.open("w", encoding="utf-8") as file:
        file.write(",".join(header) + "\n")
        for start in range(0, len(table), CSV_CHUNK):
            chunk = table[start : start + CSV_CHUNK]
            file.write(row * len(chunk) % tuple(chunk.ravel().tolist()))


def as_sbet(states: LevelStates) -> tuple[sbet.Sbet, sbet.Accuracy]:
    if states.geodetic is None:
        raise ValueError("an SBET needs a place on Earth")
    history = states.history
    _, seconds = sbet.week_and_seconds(history.trajectory.stamps)
    in_map = np.gradient(history.velocities, seconds, axis=0) if len(seconds) > 1 else np.zeros((1, 3))
    accelerations = history.trajectory.rotations.inv().apply(in_map)
    return (
        sbet.Sbet(
            seconds, states.geodetic, states.velocities, states.rpy, accelerations, history.angular_rates
        ),
        sbet.Accuracy(seconds, states.position_sigmas, states.velocity_sigmas, states.rpy_sigmas),
    )


def origin_of(frame: LocalFrame | None) -> dict[str, float] | None:
    if frame is None:
        return None
    latitude, longitude = math.degrees(frame.latitude), math.degrees(frame.longitude)
    return {"latitude_deg": latitude, "longitude_deg": longitude, "height_m": float(frame.height)}


def plain(value: Any) -> Any:
    """Only what strict JSON has: arrays become lists, and NaN and infinity become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@dataclass(frozen=True, eq=False)
class Result:
    """A result folder of ``run`` or ``live``."""

    folder: Path
    metrics: dict[str, Any]
    frame: LocalFrame | None
    names: tuple[str, ...]  # the tracks that it holds, the best first

    def trajectory(self, name: str | None = None) -> Trajectory:
        """A track by its name; by default the smoothed one, or else the fused one."""
        return read_trajectory(self.folder / f"{name or self.names[0]}.tum")

    def sigmas(self, name: str | None = None) -> Array | None:
        """(n, 6) sigmas of east, north, up, roll, pitch and yaw, for a track that has a table."""
        path = self.folder / f"{name or self.names[0]}.csv"
        if not path.is_file():
            return None
        try:
            with path.open(encoding="utf-8-sig") as file:
                header = file.readline().strip().split(",")
                wanted = [f"sigma_{a}_m" for a in _ENU] + [f"sigma_{a}_deg" for a in _RPY]
                table = np.loadtxt(file, delimiter=",", usecols=[header.index(n) for n in wanted], ndmin=2)
        except ValueError as error:
            raise InputError(f"{path}: not as msnav wrote it ({error}). Restore it, or run again.") from None
        return np.c_[table[:, :3], np.radians(table[:, 3:])]


def is_result(path: Path) -> bool:
    return (path / METRICS).is_file() and not (path / "metadata.yaml").exists()  # a converted bag has both


def read_result(folder: Path) -> Result:
    names = tuple(name for name in TRACKS if (folder / f"{name}.tum").is_file())
    if not is_result(folder) or "fused" not in names:
        raise InputError(
            f"{folder}: not a result folder, as it lacks {METRICS} or fused.tum. "
            "Give the --out folder of a run, or a TUM file."
        )
    try:
        metrics = json.loads((folder / METRICS).read_bytes())
        if metrics["format_version"] != FORMAT_VERSION:
            raise InputError(
                f"{folder / METRICS}: format_version {metrics['format_version']} is unknown. Update msnav."
            )
        frame = _frame(metrics["origin"])
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"{folder / METRICS}: not as msnav wrote it ({error!r}). Restore it, or run again."
        ) from None
    return Result(folder, metrics, frame, _written(folder, names))


def _written(folder: Path, names: tuple[str, ...]) -> tuple[str, ...]:
    """Less the tracks that the folder's manifest does not list. A folder with no manifest keeps them all."""
    try:
        listed = set(json.loads((folder / MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return names
    if "fused.tum" not in listed:
        return names
    for name in names:
        if f"{name}.tum" not in listed:
            log.warning(
                "%s is not from this run, and is not used. To use it, give its own path.",
                folder / f"{name}.tum",
            )
    return tuple(name for name in names if f"{name}.tum" in listed)


def _frame(origin: dict[str, float] | None) -> LocalFrame | None:
    if origin is None:
        return None
    place = (
        math.radians(origin["latitude_deg"]),
        math.radians(origin["longitude_deg"]),
        float(origin["height_m"]),
    )
    if not all(map(math.isfinite, place)) or abs(place[0]) > 0.5 * math.pi:
        raise ValueError("the origin is no place on Earth")
    return LocalFrame(*place)

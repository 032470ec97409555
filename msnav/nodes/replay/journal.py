"""The files through which the nodes hand their results to ``msnav live``.

Epochs go to disk as they come, so the nodes' memory stays flat and a killed node leaves what it had done.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from msnav.core.estimates import Epoch, SegmentedScan
from msnav.core.measurements import OdometryUpdate
from msnav.geometry.pose import Pose
from msnav.geometry.wgs84 import LocalFrame
from msnav.nodes.runtime.messages import STATE_SIZE, pack_state, unpack_state

_EPOCH = np.dtype(
    [("fused", "<f8", STATE_SIZE), ("stage1", "<f8", (4, 4)), ("ins", "<f8", (4, 4)), ("sources", "<i8")]
)
_SOURCE = np.dtype(
    [
        ("is_lidar", "?"),
        ("valid", "?"),
        ("stamp", "<i8"),
        ("own", "<f8", (4, 4)),
        ("placed", "<f8", (4, 4)),
        ("rates", "<f8", (2, 3)),
        ("covariance", "<f8", (6, 6)),  # NaN where there is none
    ]
)
_EPOCHS_FILE, _SCAN_FILE = "epochs.bin", "scan.npz"


def _source_row(update: OdometryUpdate, placed: Pose) -> tuple[Any, ...]:
    covariance = np.nan if update.covariance is None else update.covariance
    rates = (update.velocity, update.angular_rate)
    poses = (update.pose.matrix, placed.matrix)
    return update.source == "lidar", update.valid, update.stamp, *poses, rates, covariance


def _source(row: Any) -> tuple[OdometryUpdate, Pose]:
    update = OdometryUpdate(
        "lidar" if row["is_lidar"] else "stereo",
        int(row["stamp"]),
        Pose.from_matrix(row["own"]),
        row["rates"][0].copy(),
        row["rates"][1].copy(),
        row["covariance"].copy() if np.isfinite(row["covariance"]).all() else None,
        bool(row["valid"]),
    )
    return update, Pose.from_matrix(row["placed"])


class EpochWriter:
    def __init__(self, folder: Path) -> None:
        self._file = (folder / _EPOCHS_FILE).open("wb", buffering=0)

    def write(self, epoch: Epoch, frame: LocalFrame | None) -> None:
        row = pack_state(epoch.fused, frame), epoch.stage1.pose.matrix, epoch.ins.matrix, len(epoch.sources)
        sources = np.array([_source_row(*source) for source in epoch.sources], _SOURCE)
        self._file.write(np.array([row], _EPOCH).tobytes() + sources.tobytes())

    def close(self) -> None:
        self._file.close()


def read_epochs(folder: Path) -> Iterator[tuple[Epoch, LocalFrame | None]]:
    """Every whole epoch. Of stage 1 only the pose is kept, which is all that a result holds."""
    if not (folder / _EPOCHS_FILE).exists():
        return
    with (folder / _EPOCHS_FILE).open("rb") as file:
        while len(head := file.read(_EPOCH.itemsize)) == _EPOCH.itemsize:
            row = np.frombuffer(head, _EPOCH)[0]
            size = int(row["sources"]) * _SOURCE.itemsize
            if len(tail := file.read(size)) < size:
                return
            if not (state := unpack_state(row["fused"])):
                continue
            fused, frame = state
            stage1 = replace(fused, pose=Pose.from_matrix(row["stage1"]))
            sources = [_source(source) for source in np.frombuffer(tail, _SOURCE)]
            yield Epoch(fused, stage1, Pose.from_matrix(row["ins"]), sources), frame


def write_summary(folder: Path, node: str, summary: dict[str, Any]) -> None:
    staged = folder / f"{node}.new"
    staged.write_text(json.dumps(summary, default=lambda value: value.tolist()), encoding="utf-8")
    staged.replace(folder / f"{node}.json")


def read_summary(folder: Path, node: str) -> dict[str, Any]:
    path = folder / f"{node}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write_scan(folder: Path, scan: SegmentedScan) -> None:
    staged = folder / f"new.{_SCAN_FILE}"
    np.savez(staged, stamp=scan.stamp, points=scan.points, labels=scan.labels, clusters=scan.clusters)
    staged.replace(folder / _SCAN_FILE)


def read_scan(folder: Path) -> SegmentedScan | None:
    if not (folder / _SCAN_FILE).exists():
        return None
    with np.load(folder / _SCAN_FILE, allow_pickle=False) as saved:
        return SegmentedScan(int(saved["stamp"]), saved["points"], saved["labels"], saved["clusters"])

"""Accuracy, honesty and speed of fusion on KITTI without GNSS.

Usage: MSNAV_TEST_DATA=DIR python benchmarks/kitti.py [drives] [starts] [single] [raw]
"""

from __future__ import annotations

import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tables import row, table

from msnav.evaluation import assessment
from msnav.evaluation.metrics import PoseErrors
from msnav.formats.kitti.drive import read_stamps
from msnav.formats.recording import open_recording
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.offline import process

DRIVES = {
    "D-42": "2011_10_03/2011_10_03_drive_0042_sync",
    "D-34": "2011_10_03/2011_10_03_drive_0034_sync",
    "D-34-d": "2011_09_30/2011_09_30_drive_0034_sync",
    "D-27-d": "2011_09_30/2011_09_30_drive_0027_sync",
    "D-28": "2011_09_30/2011_09_30_drive_0028_sync",
}
TRACKS = ("lidar", "stereo", "fused")
RMSES = ("horizontal_m", "up_m")
TIMINGS = 3
STRETCH = 1200  # frames


class Scored(NamedTuple):
    rmse: Array  # (3, 2): each of TRACKS, horizontal and up
    ratios: Array  # (2,) fused over the better input
    within: float
    driven_s: float
    seconds: float
    errors: dict[str, PoseErrors]


def files_of(drive: Path, rate: int) -> dict[str, Path]:
    files = {f"{source}_poses": drive / f"{source}_poses.tum" for source in ("lidar", "stereo")}
    return files | ({"imu": drive / "imu_100hz.csv"} if rate == 100 else {})


def fuse_poses(drive: Path, rate: int) -> Scored:
    began = time.perf_counter()
    recording = open_recording(drive, **files_of(drive, rate))
    run = process(recording)
    seconds = time.perf_counter() - began
    scored = assessment.assess(run, recording.reference())
    accuracy = assessment.accuracy(scored.errors, scored.sigmas)
    rmse = np.array([[accuracy[track][key]["rmse"] for key in RMSES] for track in TRACKS])
    within, driven = accuracy["fused"]["within_3_sigma"]["position"], recording.span[1] - recording.span[0]
    return Scored(rmse, rmse[2] / rmse[:2].min(axis=0), within, driven * 1e-9, seconds, scored.errors)


def command_seconds(drive: Path, rate: int) -> float:
    flags = [f"--{name.replace('_', '-')}={path}" for name, path in files_of(drive, rate).items()]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = [sys.executable, "-m", "msnav", "run", drive, *flags, "--out", f"{folder}/out"]
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - began


def turned_to_fit(errors: PoseErrors) -> str:
    """The horizontal RMSE after the turn about the start that fits best, and the angle that this undoes."""
    ours, theirs = (track.positions[:, :2] @ (1, 1j) for track in (errors.estimate, errors.reference))
    angle = np.angle(np.vdot(theirs, ours))
    rest = np.sqrt(np.mean(np.abs(ours * np.exp(-1j * angle) - theirs) ** 2))
    return f"{rest:.2f} m, {np.degrees(angle):+.1f} deg"


def drives(data: Path) -> None:
    columns = ("LiDAR poses", "Stereo poses", "Fused")
    table("Drive", "IMU", *columns, "Of the better", "Within 3 sigma", "Speed", "Whole command")
    fuse_poses(data / "kitti" / DRIVES["D-27-d"], 100)  # loads what only the first run would
    found = {}
    for rate in (100, 10):
        for name, folder in DRIVES.items():
            runs = [fuse_poses(data / "kitti" / folder, rate) for _ in range(TIMINGS)]
            found[name, rate] = run = runs[0]
            pairs = ("{:.2f} / {:.2f}".format(*pair) for pair in (*run.rmse, run.ratios))
            whole = [command_seconds(data / "kitti" / folder, rate) for _ in runs]
            times = np.median([[again.seconds for again in runs], whole], axis=1)
            speeds = (f"{run.driven_s / seconds:.0f} x" for seconds in times)
            row(name, f"{rate} Hz", *pairs, f"{100 * run.within:.0f} %", *speeds)
        mean = geometric_mean([found[name, rate].ratios for name in DRIVES])
        row("Geometric mean", f"{rate} Hz", "", "", "", f"{mean:.2f}", "", "", "")
    table("Turned to fit", *columns)
    for name in DRIVES:
        row(name, *(turned_to_fit(found[name, 100].errors[track]) for track in TRACKS))


def cut(drive: Path, frames: range, folder: Path) -> Path:
    """A drive of its own from some frames of another."""
    part = folder / f"{drive.name}_{frames.start}"
    (part / "oxts/data").mkdir(parents=True)
    for calibration in drive.parent.glob("calib_*.txt"):
        shutil.copy(calibration, part)
    for name in ("oxts/timestamps.txt", "lidar_poses.tum", "stereo_poses.tum"):
        lines = (drive / name).read_text().splitlines(keepends=True)
        (part / name).write_text("".join(lines[frames.start : frames.stop]))
    for number, frame in enumerate(frames):
        (part / f"oxts/data/{number:010d}.txt").symlink_to(drive.resolve() / f"oxts/data/{frame:010d}.txt")
    first, *_, last = read_stamps(part / "oxts/timestamps.txt")
    header, *lines = (drive / "imu_100hz.csv").read_text().splitlines(keepends=True)
    kept = (line for line in lines if first - SECOND <= int(line.partition(",")[0]) <= last + SECOND)
    (part / "imu_100hz.csv").write_text(header + "".join(kept))
    return part


def starts(data: Path) -> None:
    """Stretches of the same drives, each started from its own first record."""
    table("IMU", "Stretches", "Of the better", "Up to 1.25", "Worst", "Within 3 sigma: mean, worst")
    with tempfile.TemporaryDirectory() as scratch:
        parts = []
        for drive in (data / "kitti" / folder for folder in DRIVES.values()):
            count = len((drive / "lidar_poses.tum").read_text().splitlines())
            for first in range(STRETCH // 4, count - STRETCH // 2, STRETCH // 4):
                parts.append(cut(drive, range(first, min(first + STRETCH, count)), Path(scratch)))
        for rate in (100, 10):
            runs = [fuse_poses(part, rate) for part in parts]
            ratios, within = np.array([run.ratios for run in runs]), [100 * run.within for run in runs]
            row(
                *(f"{rate} Hz", str(len(runs))),
                "{:.2f} / {:.2f}".format(*map(geometric_mean, ratios.T)),
                "{} / {}".format(*(ratios <= 1.25).sum(axis=0)),
                "{:.2f} / {:.2f}".format(*ratios.max(axis=0)),
                f"{np.mean(within):.0f} %, {min(within):.0f} %",
            )


def single(data: Path) -> None:
    """The IMU with one source, against that source alone."""
    table("Source", "IMU", *DRIVES, "Least within 3 sigma")
    for source, rate in product(("lidar", "stereo"), (100, 10)):
        cells, within = [], []
        for drive in (data / "kitti" / folder for folder in DRIVES.values()):
            recording = open_recording(drive, sensors=source, **files_of(drive, rate))
            scored = assessment.assess(process(recording), recording.reference())
            found = assessment.accuracy(scored.errors, scored.sigmas)
            ratios = (found["fused"][key]["rmse"] / found[source][key]["rmse"] for key in RMSES)
            cells.append("{:.2f} / {:.2f}".format(*ratios))
            within.append(found["fused"]["within_3_sigma"]["position"])
        row(source, f"{rate} Hz", *cells, f"{100 * min(within):.0f} %")


def geometric_mean(values: Array | list[Array]) -> float:
    return float(np.exp(np.log(values).mean()))


def raw(data: Path) -> None:
    table("Drive, from scans and images", "Track", "Horizontal", "Up", "Attitude")
    for number in (5, 9):
        drive = data / f"kitti/2011_09_26/2011_09_26_drive_{number:04d}_sync"
        recording = open_recording(drive, imu=next(drive.glob("imu_100hz.csv"), None))
        scored = assessment.assess(process(recording), recording.reference())
        for track, found in assessment.accuracy(scored.errors, scored.sigmas).items():
            h, up, turn = (found[key]["rmse"] for key in ("horizontal_m", "up_m", "attitude_deg"))
            row(f"{number:04d}", track, f"{h:.2f} m", f"{up:.2f} m", f"{turn:.3f} deg")


def main() -> None:
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (drives, starts, single, raw)}
    data = Path(os.environ.get("MSNAV_TEST_DATA", ""))
    if not (data / "kitti").is_dir():
        print("KITTI is left out: set MSNAV_TEST_DATA to the folder of recordings.")
        return
    for name in sys.argv[1:] or parts:
        parts[name](data)


if __name__ == "__main__":
    main()

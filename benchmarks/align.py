"""Accuracy, time and memory of `msnav align` on the simulated railway. Prints the tables of docs/align.md.

python benchmarks/align.py [joint | published | consensus | long] [--seed N] [--scratch DIR]

joint takes about a minute and a half on two cores, and each of the others one to three minutes.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import laspy
import numpy as np

from msnav.formats.survey.las import LasFile
from msnav.formats.survey.tracks import read_track
from msnav.jobs.align.export import corrected_poses
from msnav.jobs.align.inputs import SurveyCloud, common_space, open_run
from msnav.jobs.align.thinning import build_store
from msnav.jobs.align.workspace import Workspace
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.simulation.survey import Errors, write_pass
from msnav.survey.align import published
from msnav.survey.cluster import Pool

# Another day, the other way and a little slower, with a parked train and other people.
REFERENCE = {
    "route": {"reverse": True, "speed_m_s": 14},
    "scene": {"day": 1, "people": 30, "parked_train": True},
    "start_time_s": 1717329600,
}
CONSENSUS_RMSE_M = (0.04, 0.05, 0.06, 0.08, 0.2)


def simulate(stem, overrides, seed, errors):
    if not stem.with_suffix(".truth.tum").exists():
        frame = Simulation(load_scenario("railway", lidar=None), 0).frame
        write_pass(Simulation(load_scenario("railway", **overrides), seed), frame, stem, errors, seed)


def simulate_all(*passes):
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(simulate, *zip(*passes, strict=True)))


def pair(folder, seed):
    source = (folder / "source", {"scene": {"people": 20}}, seed, Errors())
    simulate_all(source, (folder / "reference", REFERENCE, seed + 1, None))


def files_of(stem):
    flags = {"--source": ".laz", "--trajectory": ".tum", "--truth": ".truth.tum"}
    return [word for flag, suffix in flags.items() for word in (flag, stem.with_suffix(suffix))]


def align(out, *words):
    """The metrics, and the cells for wall time, CPU time and peak memory of the whole command."""
    command, start = (
        [sys.executable, "-m", "msnav", "align", *words, "--out", out, "--overwrite"],
        time.time(),
    )
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    cpu, memory = usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9
    cost = f"{time.time() - start:.0f} s | {cpu:.0f} s | {memory:.2f} GB"
    return json.loads((out / "metrics.json").read_text()), cost


def joint(folder, seed):
    pair(folder, seed)
    found, cost = align(
        folder / "joint", *files_of(folder / "source"), "--reference", folder / "reference.laz"
    )
    before, after = (100 * found["ate_m"][when]["rmse"] for when in ("before", "after"))
    print("| Points | ATE RMSE before | After | Largest | Within 3 sigma | Wall time | CPU time | Memory |")
    print("|---" * 8 + "|")
    figures = f"{before:.1f} cm | {after:.2f} cm | {100 * found['ate_m']['after']['max']:.2f} cm"
    print(f"| {found['points']:,} | {figures} | {found['within_3_sigma']:.0%} | {cost} |")


def published_methods(folder, seed):
    pair(folder, seed)
    files, track = (
        [LasFile(folder / f"{name}.laz") for name in ("source", "reference")],
        read_track(folder / "source.tum"),
    )
    space = common_space(files, [track])
    run = open_run(files[0], track, space, None, folder / "source.truth.tum")
    with tempfile.TemporaryDirectory(dir=folder) as work:
        workspace = Workspace(Path(work), Pool())
        clouds = {"source": run.cloud, "reference": SurveyCloud(files[1], space, None)}
        stores = [
            build_store(c, Path(work, name), workspace.pool, workspace.progress) for name, c in clouds.items()
        ]
        print("| Method | ATE RMSE |\n|---|---|")
        for name, count in {
            "rigid": 1,
            "poles": 0,
            **{f"{n} sections": n for n in (20, 100, 500, 1000, 5000)},
        }.items():
            arguments = (run, *stores, workspace)
            fit = published.align_sections(*arguments, count) if count else published.align_poles(*arguments)
            errors = corrected_poses(run, fit.correction).positions - run.truth[1].positions
            print(f"| {name} | {100 * np.sqrt(np.mean(np.sum(errors**2, axis=1))):.1f} cm |", flush=True)


def consensus(folder, seed):
    passes = [
        (
            folder / f"run{i}",
            {"duration_s": 120 / (15 - 0.7 * i), "route": {"speed_m_s": 15 - 0.7 * i}, "scene": {"day": i}},
            10 * seed + i,
            Errors(size, heading_deg=size / 2, jumps=1, jump_m=size),
        )
        for i, size in enumerate(CONSENSUS_RMSE_M)
    ]
    simulate_all(*passes)
    words = [
        word for stem, *_ in passes for word in (*files_of(stem), "--accuracy", stem.with_suffix(".smrmsg"))
    ]
    found, _ = align(folder / "consensus", *words)
    print("| Run | ATE RMSE alone | In the consensus | Stated sigma |\n|---|---|---|---|")
    for number, run in enumerate(found["runs"], 1):
        sigma = np.linalg.norm([run["sigma"][f"{axis}_m"]["rms"] for axis in ("along", "across", "up")])
        cells = [*(run["ate_m"][when]["rmse"] for when in ("before", "after")), sigma]
        print(f"| {number} | " + " | ".join(f"{100 * value:.1f} cm" for value in cells) + " |")


def lengthen(folder, name, copies):
    """Every tenth point within 4 m of the scanner, laid end to end."""
    poses, stem = np.loadtxt(folder / f"{name}.tum"), folder / f"{name}_x{copies}"
    truth, header, parts = np.loadtxt(folder / "source.truth.tum"), LasFile(folder / f"{name}.laz").header, []
    period = (truth[-1] - truth[0])[:4] * len(truth) / (len(truth) - 1) * (1, 1, 1, 0)
    for record in LasFile(folder / f"{name}.laz").records():
        places = poses[np.searchsorted(poses[:, 0], record.gps_time[::10]).clip(0, len(poses) - 1), 1:3]
        near = np.hypot(np.array(record.x)[::10] - places[:, 0], np.array(record.y)[::10] - places[:, 1]) < 4
        parts.append(record.array[::10][near])
    points = np.concatenate(parts)
    with laspy.open(stem.with_suffix(".laz"), "w", header=header) as writer:
        for copy in range(copies):
            moved = points.copy()
            moved["gps_time"] += copy * period[0]
            for i, axis in enumerate("XY"):
                moved[axis] += round(copy * period[1 + i] / header.scales[i])
            writer.write_points(laspy.PackedPointRecord(moved, header.point_format))
    for suffix, rows in ((".tum", poses), (".truth.tum", truth)):
        rows = [rows[::3] + np.r_[copy * period, np.zeros(4)] for copy in range(copies)]
        np.savetxt(stem.with_suffix(suffix), np.concatenate(rows), "%.9f")
    return stem


def long_line(folder, seed):
    pair(folder, seed)
    print("| Length | Points | ATE RMSE | Wall time | CPU time | Memory |\n" + "|---" * 6 + "|")
    for copies in (1, 10):
        with ProcessPoolExecutor(2) as pool:  # not here: a child's peak memory starts from its parent's
            source, reference = pool.map(lengthen, [folder] * 2, ("source", "reference"), [copies] * 2)
        found, cost = align(folder / "long", *files_of(source), "--reference", reference.with_suffix(".laz"))
        after = 100 * found["ate_m"]["after"]["rmse"]
        print(f"| {600 * copies:,} m | {found['points']:,} | {after:.2f} cm | {cost} |")


def main():
    parts = {"joint": joint, "published": published_methods, "consensus": consensus, "long": long_line}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="joint")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scratch", type=Path, help="keep the simulated passes here, for the next time")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.scratch or Path(temporary)) / f"seed{arguments.seed}"
        folder.mkdir(parents=True, exist_ok=True)
        parts[arguments.part](folder, arguments.seed)


if __name__ == "__main__":
    main()

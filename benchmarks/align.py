"""Accuracy, time and memory of `msnav align` on the simulated railway. Prints the tables of docs/align.md.

python benchmarks/align.py [joint | grass | published | thesis | consensus | long] [--seed N] [--scratch DIR]

joint takes about a minute and a half on two cores, grass a quarter of an hour, and the others a few minutes.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import laspy
import numpy as np

from msnav.cloud.correction import interpolate
from msnav.core.layers import merge
from msnav.formats.survey.las import LasFile
from msnav.formats.survey.tracks import read_track
from msnav.jobs.align.export import corrected_poses
from msnav.jobs.align.inputs import SurveyCloud, common_space, open_run
from msnav.jobs.align.outcome import AlignedRun
from msnav.jobs.align.thinning import build_store
from msnav.jobs.align.workspace import Workspace
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.simulation.survey import Errors, write_pass
from msnav.survey.align import published
from msnav.survey.align.joint import align_jointly
from msnav.survey.cluster import Pool

SOURCE = {"scene": {"people": 20}}
# Another day, the other way and a little slower, with a parked train and other people.
REFERENCE = {
    "route": {"reverse": True, "speed_m_s": 14},
    "scene": {"day": 1, "people": 30, "parked_train": True},
    "start_time_s": 1717329600,
}
ROUGH = {"ballast_texture_m": 0.015, "sleeper_walk_m": 0.002}
GRASS = {"vegetation_m": 0.25}
MOSTLY_HEIGHT = Errors(heading_deg=0.02, level_share=0.15)
BORESIGHT, OF_REFERENCE = {"lidar": {"mounting_error_deg": (0.02, -0.02, 0.02)}}, Errors(0.02, 0.01, jumps=0)
CONSENSUS_RMSE_M = (0.04, 0.05, 0.06, 0.08, 0.2)


def simulate(stem, overrides, seed, errors):
    if not stem.with_suffix(".truth.tum").exists():
        frame = Simulation(load_scenario("railway", lidar=None), 0).frame
        write_pass(Simulation(load_scenario("railway", **overrides), seed), frame, stem, errors, seed)


def simulate_all(*passes):
    with ProcessPoolExecutor(2) as pool:
        list(pool.map(simulate, *zip(*passes, strict=True)))


def pair(folder, seed):
    source = (folder / "source", SOURCE, seed, Errors())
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


@contextmanager
def opened(folder, source, reference):
    """The run, its two stores and a workspace, for a method to be called without writing a cloud."""
    files, track = (
        [LasFile(folder / f"{name}.laz") for name in (source, reference)],
        read_track(folder / f"{source}.tum"),
    )
    space = common_space(files, [track])
    run = open_run(files[0], track, space, None, folder / f"{source}.truth.tum")
    with tempfile.TemporaryDirectory(dir=folder) as work:
        workspace = Workspace(Path(work), Pool())
        clouds = {"source": run.cloud, "reference": SurveyCloud(files[1], space, None)}
        stores = [
            build_store(c, Path(work, name), workspace.pool, workspace.progress) for name, c in clouds.items()
        ]
        yield run, *stores, workspace


def in_grass(folder, length, seed, imperfect):
    """ATE RMSE in metres, and the share within 3 sigma. Each seed has its own scene, grass and errors."""
    corners = np.array([(w.east_m, w.north_m, w.up_m) for w in load_scenario("railway").route.waypoints])
    east = [*corners[corners[:, 0] < length, 0].tolist(), length]
    north, up = (np.interp(east, corners[:, 0], column).tolist() for column in corners.T[1:])
    waypoints = [{"east_m": e, "north_m": n, "up_m": u} for e, n, u in zip(east, north, up, strict=True)]
    line = {"route": {"waypoints": waypoints}, "scene": ROUGH | {"seed": seed}}
    with tempfile.TemporaryDirectory(dir=folder) as name:
        simulate(Path(name, "source"), merge(SOURCE, line | (BORESIGHT if imperfect else {})), seed, Errors())
        simulate(
            Path(name, "reference"),
            merge(merge(REFERENCE, line), {"scene": GRASS}),
            seed + 100,
            OF_REFERENCE if imperfect else None,
        )
        with opened(Path(name), "source", "reference") as (run, source, reference, workspace):
            fit = align_jointly(run, source, [reference], workspace, 1.0)
    outcome = AlignedRun(run, fit, None, None, 0, absolute=False)
    seconds, _, errors = outcome.errors
    sigmas = 0.0 if fit.failure else interpolate(seconds, outcome.seconds, outcome.sigmas[:, :3])
    return np.sqrt(np.mean(np.sum(errors[:, :3] ** 2, axis=1))), np.mean(abs(errors[:, :3]) <= 3 * sigmas)


def grass(folder, seed, lengths, seeds, imperfect=False):
    print("| Length | Seeds | ATE RMSE, median | Worst | Within 3 sigma, worst |\n" + "|---" * 5 + "|")
    for length in lengths:
        rmse, within = np.array([in_grass(folder, length, seed + i, imperfect) for i in range(seeds)]).T
        sizes = f"{100 * np.median(rmse):.2f} cm | {100 * rmse.max():.2f} cm"
        print(f"| {length} m | {seeds} | {sizes} | {within.min():.0%} |", flush=True)


def ate_cell(run, fit):
    errors = corrected_poses(run, fit.correction).positions - run.truth[1].positions
    return f"{100 * np.sqrt(np.mean(np.sum(errors**2, axis=1))):.1f} cm"


def published_methods(folder, seed):
    pair(folder, seed)
    with opened(folder, "source", "reference") as job:
        print(
            f"| Method | ATE RMSE |\n|---|---|\n| poles | {ate_cell(job[0], published.align_poles(*job))} |"
        )
        for count in (1, 20, 100, 500, 1000, 5000):
            print(
                f"| {count} sections | {ate_cell(job[0], published.align_sections(*job, count))} |",
                flush=True,
            )


def thesis(folder, seed):
    """The thesis's own set-up: the reference is the same raw data, and the error is mostly in height."""
    simulate_all((folder / "high", SOURCE, seed, MOSTLY_HEIGHT), (folder / "same", SOURCE, seed, None))
    with opened(folder, "high", "same") as job:
        places = job[0].cloud.space.poses(read_track(folder / "same.tum")).positions
        print("| Sections | All points | No ground | Trajectories |\n" + "|---" * 4 + "|")
        for count in (1000, 1, 20, 500):
            fits = [published.align_sections(*job, count, no_ground) for no_ground in (False, True)]
            fits.append(published.align_trajectories(*job[:2], places, count))
            print(f"| {count} | " + " | ".join(ate_cell(job[0], fit) for fit in fits) + " |", flush=True)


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
    parts = {"joint": joint, "grass": grass, "published": published_methods, "thesis": thesis}
    parts |= {"consensus": consensus, "long": long_line}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="joint")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scratch", type=Path, help="keep the simulated passes here, for the next time")
    parser.add_argument("--lengths", type=int, nargs="+", default=[90, 300, 600], help="for grass, in metres")
    parser.add_argument("--seeds", type=int, default=10, help="for grass")
    parser.add_argument("--imperfect", action="store_true", help="for grass: boresight and reference errors")
    arguments = parser.parse_args()
    more = (arguments.lengths, arguments.seeds, arguments.imperfect) if arguments.part == "grass" else ()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (arguments.scratch or Path(temporary)) / f"seed{arguments.seed}"
        folder.mkdir(parents=True, exist_ok=True)
        parts[arguments.part](folder, arguments.seed, *more)


if __name__ == "__main__":
    main()

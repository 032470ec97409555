"""Accuracy, time and memory of `msnav map`, beside KISS-SLAM. Prints the tables of docs/mapping.md.

python benchmarks/mapping.py [avia | corridors | streets ...] [--peer PYTHON] [--scratch DIR]

avia needs MSNAV_TEST_DATA. PYTHON is that of an environment with `pip install kiss-slam`, which holds back
libraries that msnav uses; without it the peer is left out. It is tried with several settings, and the one
with the least error is shown. What is in DIR from an earlier run, recordings and the peer's poses, is reused.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation
from tables import row, table

from msnav.core.measurements import Scan
from msnav.evaluation.metrics import absolute_error
from msnav.formats.maps.saved import SavedMap
from msnav.formats.maps.submaps import GRAPH, SUBMAPS, SubmapFiles, read_graph
from msnav.formats.recording import open_recording
from msnav.formats.text.tum import read_trajectory
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.simulation.scenes.materials import LABELS

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
import real_scans

CORNERS = (0, 0), (450, 0), (450, 200), (150, 200), (150, -150), (300, -150), (300, 350), (50, 350), (50, 0)
STREETS = {
    "route": {
        "waypoints": [
            {"east_m": x, "north_m": y, "up_m": 0.01 * x + 0.005 * y}
            for x, y in (*CORNERS, (450, 0), (450, 130))
        ]
    },
    "scene": {"ground_texture_m": 0.05},  # on smooth ground the peer does not notice that it moves
    "imu": {"preset": "consumer", "rate_hz": 200},
    "known_start": False,
    **dict.fromkeys(("gnss", "odometer", "stereo")),
}
# The peer's voxel, range and length of a local map, in metres. Its defaults are 1, 100 and 100.
PEER = {
    "avia": [(1.0, 100, 100), (0.5, 100, 15), (0.25, 50, 8), (0.15, 30, 8)],
    "corridors": [(0.5, 50, 10), (0.25, 30, 10), (0.15, 30, 8)],
    "streets": [(1.0, 100, 100), (0.5, 100, 50)],
}
FALSE_M, FALSE_DEG = 0.2, 1.0  # a loop that is further from the truth is false


def run_map(out, *bags):
    """The metrics, the CPU seconds and the peak GB of the whole command."""
    command = [sys.executable, "-m", "msnav", "map", *bags, "--out", out, "--overwrite"]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    metrics = json.loads((out / "metrics.json").read_text())
    return metrics, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def size_of(pose):
    return np.linalg.norm(pose.translation), np.degrees(Rotation.from_matrix(pose.rotation).magnitude())


def beside(track, truth):
    track = track.select(truth.covers(track.stamps))
    return track, truth.at(track.stamps)


def errors(track, truth):
    """The ATE, and the error of the last pose as seen from the first."""
    track, truth = beside(track, truth)
    ours, theirs = (t.pose(0).inverse() @ t.pose(-1) for t in (track, truth))
    return absolute_error(track.positions, truth.positions), size_of(theirs.inverse() @ ours)[0]


def map_from_truth(track, truth):
    ours, theirs = (t.positions for t in beside(track, truth))
    turn = Rotation.align_vectors(ours - ours.mean(axis=0), theirs - theirs.mean(axis=0))[0]
    return Pose(turn.as_matrix(), ours.mean(axis=0) - turn.apply(theirs.mean(axis=0)))


def false_loops(out, truth):
    graph, submaps = read_graph(out / GRAPH), SubmapFiles(out / SUBMAPS)
    tracks = (beside(submaps.track(number), truth) for number in range(len(graph)))
    poses = [true.pose(len(own) // 2) @ own.pose(len(own) // 2).inverse() for own, true in tracks]
    misses = (
        size_of(poses[j].inverse() @ poses[i] @ Pose.from_matrix(pose)) for i, j, pose, _ in graph.loops
    )
    return sum(metres > FALSE_M or degrees > FALSE_DEG for metres, degrees in misses)


def peer_cells(python, bag, truth, choices):
    """Its pose is that at the end of a sweep."""
    recording, stamps, tries = open_recording(bag), [], []
    with tempfile.NamedTemporaryFile(dir=bag.parent) as file:
        for scan in (m for m in recording.measurements() if isinstance(m, Scan)):
            times = np.zeros(len(scan.points), np.float32) if scan.times is None else scan.times
            stamps.append(scan.stamp + round(float(times.max()) * SECOND))
            np.save(file, np.c_[scan.points, times])
        file.flush()
        for choice in choices:
            if not (out := bag.parent / "peer_{}_{}_{}.npz".format(*choice)).exists():
                script = Path(__file__).with_name("mapping_peer.py")
                subprocess.run([python, script, file.name, json.dumps(choice), out], check=True, stdout=2)
            found = np.load(out)
            track = Trajectory.from_poses(stamps, [Pose.from_matrix(pose) for pose in found["poses"]])
            track = track.transformed(right=recording.settings.lidar.body_from_lidar.pose.inverse())
            tries.append((errors(track, truth)[0], float(found["seconds"]), choice))
            print("KISS-SLAM: ATE, CPU seconds and settings:", *tries[-1], file=sys.stderr)
    ate, seconds, choice = min(tries)
    return f"{ate:.3f} m", f"{seconds:.1f} s", "{:g}, {:g}, {:g} m".format(*choice)


def compare(name, bag, truth, peer, choices):
    metrics, cpu, memory = run_map(out := bag.parent / "map", bag)
    (ate, end), run = errors(read_trajectory(out / "trajectory.tum"), truth), metrics["recordings"][0]
    ours = f"{run['ate_m']['before']:.3f} m", f"{ate:.3f} m", f"{end:.3f} m"
    loops = f"{metrics['map']['loops']}, {false_loops(out, truth)}"
    theirs = peer_cells(peer, bag, truth, choices) if peer else ("-",) * 3
    row(name, f"{run['distance_m']:.0f} m", *ours, loops, f"{cpu:.1f} s", *theirs)
    return metrics, cpu, memory


def avia(folder, peer):
    if not (data := os.environ.get("MSNAV_TEST_DATA")):
        return ["The Avia loops are left out: set MSNAV_TEST_DATA."]
    sources, bags = [Path(data, "scans", f"avia_hku{number}") for number in (1, 2)], []
    for source in sources:
        bags.append(bag := folder / source.name / "bag")
        if not bag.exists():
            real_scans.write_bag(source, bag.parent)
        compare(source.name, bag, real_scans.read_reference(source), peer, PEER["avia"])
    run_map(folder / "both", *bags)
    tracks = (read_trajectory(folder / "both" / name) for name in ("trajectory.tum", "trajectory_2.tum"))
    one, two = (map_from_truth(t, real_scans.read_reference(s)) for t, s in zip(tracks, sources, strict=True))
    given = Pose.from_matrix(np.loadtxt(sources[1] / "hku1_from_hku2.txt"))
    metres, degrees = size_of(given.inverse() @ one.inverse() @ two)
    return [f"The two Avia loops are joined within {metres:.3f} m and {degrees:.2f} deg of the reference."]


def simulated(folder, scenario):
    simulation = Simulation(scenario, 0)
    if not (folder / "truth.tum").exists():
        simulation.write(folder)
    return simulation


def movers(name, simulation, out):
    """The shares of sampled returns that have a point of the map within a voxel."""
    saved, lidar = SavedMap(out), simulation.lidar
    fit = map_from_truth(read_trajectory(out / "trajectory.tum"), simulation.truth.trajectory)
    scans = [next(lidar.scans(start_s=t)) for t in np.linspace(1, simulation.duration - 1, 40)]
    points = fit.apply(np.vstack([lidar.true_points(s.scan, simulation.frame)[::7] for s in scans]))
    moving = np.concatenate([s.labels[::7] for s in scans]) == LABELS.index("traffic")
    tree = cKDTree(np.vstack([block[:, :3] for block in saved.blocks()]), balanced_tree=False)
    near = np.isfinite(tree.query(points, distance_upper_bound=saved.voxel_m)[0])
    fixed, left = near[~moving].mean(), near[moving].mean()
    return f"{name}: the map holds {fixed:.1%} of the fixed returns, and {left:.1%} of the moving ones."


def corridors(folder, peer):
    simulation = simulated(folder := folder / "corridors", load_scenario("corridor", known_start=False))
    compare("Corridors, simulated", folder / "bag", simulation.truth.trajectory, peer, PEER["corridors"])
    return [movers("Corridors", simulation, folder / "map")]


def streets(folder, peer):
    whole = simulated(folder / "streets", load_scenario("street", **STREETS))
    large = compare(
        "Streets, simulated", folder / "streets/bag", whole.truth.trajectory, peer, PEER["streets"]
    )
    simulated(folder / "tenth", load_scenario("street", **STREETS, duration_s=whole.duration / 10))
    small = run_map(folder / "tenth/map", folder / "tenth/bag")
    sizes = (
        f"{m['counts']['lidar.scans']} scans, {m['map']['points']:,} points: {cpu:.1f} s of CPU, {gb:.2f} GB."
        for m, cpu, gb in (small, large)
    )
    return [movers("Streets", whole, folder / "streets/map"), *sizes]


def main():
    cases = {case.__name__: case for case in (avia, corridors, streets)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--peer")
    parser.add_argument("--scratch", type=Path)
    given = parser.parse_args()
    ours = "Odometry's ATE", "ATE", "End", "Loops, false", "CPU"
    table("Sequence", "Length", *ours, "KISS-SLAM's ATE", "Its CPU", "Its voxel, range and local map")
    with tempfile.TemporaryDirectory() as temporary:
        lines = [
            line for name in given.cases for line in cases[name](given.scratch or Path(temporary), given.peer)
        ]
    print("", *lines, sep="\n")


if __name__ == "__main__":
    main()

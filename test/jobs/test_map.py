"""msnav map, from recordings to the files that other tools open."""

import json
import shutil
import signal
import subprocess
import sys
import time

import laspy
import made_inputs
import numpy as np
import pytest
import real_scans
import yaml
from made_cluster import loopback_cluster
from PIL import Image
from pyproj import Transformer
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from msnav.errors import InputError
from msnav.formats.maps.saved import SavedMap
from msnav.formats.text.tum import read_trajectory
from msnav.geometry.pose import Pose
from msnav.jobs.map.job import run_job
from msnav.jobs.map.recordings import RecordingPaths
from msnav.mapping import pose_graph
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.simulation.scenes.materials import LABELS

pytestmark = pytest.mark.xdist_group("map")


def make_map(out, *inputs, **options):
    return run_job([RecordingPaths(path) for path in inputs], out, **options)


def cloud_of(folder):
    return np.vstack(list(SavedMap(folder).blocks()))


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """A drive with traffic and GNSS, its folder, and its map's metrics."""
    folder = tmp_path_factory.mktemp("street")
    simulation = Simulation(load_scenario("demo", duration_s=9, stereo=None, gnss={}, known_start=False), 0)
    simulation.write(folder)
    return simulation, folder, make_map(folder / "map", folder / "bag")


def test_the_map_is_where_the_street_is_and_its_traffic_is_gone(street):
    simulation, folder, metrics = street
    frame, scans = (
        SavedMap(folder / "map").frame,
        [next(simulation.lidar.scans(start_s=t)) for t in (3, 5, 7)],
    )
    points = np.vstack([simulation.lidar.true_points(labelled.scan, frame) for labelled in scans])
    moving = np.concatenate([labelled.labels for labelled in scans]) == LABELS.index("traffic")
    near = cKDTree(cloud_of(folder / "map")[:, :3]).query(points)[0] < 0.2
    assert moving.sum() > 300 and near[moving].mean() < 0.15 and near[~moving].mean() > 0.98
    track = read_trajectory(folder / "map/trajectory.tum")
    assert track.positions == pytest.approx(simulation.state_at(track.stamps, frame).positions, abs=0.1)
    assert metrics["map"]["loops"] == 0 and metrics["recordings"][0]["ate_m"]["after"] < 0.02


def test_the_cloud_opens_in_open3d_and_laspy(street):
    import open3d

    folder = street[1] / "map"
    ours, theirs = cloud_of(folder), open3d.t.io.read_point_cloud(str(folder / "map.pcd")).point
    assert np.array_equal(np.c_[theirs.positions.numpy(), theirs.intensity.numpy()], ours)
    las = laspy.read(folder / "map.laz")
    longitude, latitude = Transformer.from_crs(las.header.parse_crs(), 4326, always_xy=True).transform(
        las.x, las.y
    )
    places = SavedMap(folder).frame.from_geodetic(
        np.radians(latitude), np.radians(longitude), np.array(las.z)
    )
    assert np.abs(places - ours[:, :3]).max() < 2e-3 and np.ptp(las.intensity) > 0 and np.ptp(ours[:, 3]) > 0


def test_the_grid_is_free_along_the_track_and_blocked_at_the_walls(street):
    simulation, folder = street[0], street[1] / "map"
    keys = yaml.safe_load((folder / "map.yaml").read_text())
    grid = np.array(Image.open(folder / "map.pgm"))[::-1].T

    def at(places):
        return grid[tuple(((places[:, :2] - keys["origin"][:2]) // keys["resolution"]).astype(int).T)]

    track = read_trajectory(folder / "trajectory.tum").positions
    labelled = next(simulation.lidar.scans(start_s=5))
    points = simulation.lidar.true_points(labelled.scan, SavedMap(folder).frame)
    walls = (labelled.labels == LABELS.index("building")) & (np.abs(points[:, 2] - track[50, 2]) < 0.5)
    assert (at(track) == 254).all() and walls.sum() > 300 and np.mean(at(points[walls]) == 0) > 0.8


def test_a_killed_job_goes_on_from_its_submaps_on_a_cluster(street, tmp_path):
    _, folder, _ = street
    out = tmp_path / "map"
    with subprocess.Popen([sys.executable, "-m", "msnav", "map", folder / "bag", "--out", out]) as process:
        while process.poll() is None and not list(out.glob(".msnav-map-*/tiles/[!.]*")):
            time.sleep(0.005)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    made = next(out.glob(".msnav-map-*/input0/000000.npz")).stat().st_mtime_ns
    with loopback_cluster(tmp_path / "dask", processes=False) as cluster:
        make_map(out, folder / "bag", scheduler=cluster.scheduler_address)
    assert (out / "submaps/000000.npz").stat().st_mtime_ns == made and not list(out.glob(".msnav-map-*"))
    assert np.array_equal(cloud_of(out), cloud_of(folder / "map"))


def test_real_loops_are_closed_and_a_saved_map_is_extended(data, tmp_path):
    sources = [data / "scans" / name for name in ("avia_hku1", "avia_hku2")]
    first, second = (real_scans.write_bag(source, tmp_path / source.name) for source in sources)
    assert make_map(tmp_path / "one", first)["map"]["loops"] > 0
    shutil.rmtree(first)
    metrics = make_map(tmp_path / "both", tmp_path / "one", second)
    fits = []
    for run, source in zip(metrics["recordings"], sources, strict=True):
        track, truth = (
            read_trajectory(tmp_path / "both" / run["trajectory"]),
            real_scans.read_reference(source),
        )
        track = track.select(truth.covers(track.stamps))
        truth = truth.at(track.stamps)
        ours, theirs = (t.positions - t.positions.mean(axis=0) for t in (track, truth))
        turn = Rotation.align_vectors(ours, theirs)[0]
        fits.append(Pose(turn.as_matrix(), (track.positions - turn.apply(truth.positions)).mean(axis=0)))
        assert np.sqrt(np.mean(np.sum((ours - turn.apply(theirs)) ** 2, axis=1))) < 0.10
        assert (
            np.linalg.norm(
                np.subtract(*((t.pose(0).inverse() @ t.pose(-1)).translation for t in (track, truth)))
            )
            < 0.08
        )
    miss = (
        Pose.from_matrix(np.loadtxt(sources[1] / "hku1_from_hku2.txt")).inverse()
        @ fits[0].inverse()
        @ fits[1]
    )
    assert np.linalg.norm(miss.translation) < 0.10
    assert np.degrees(Rotation.from_matrix(miss.rotation).magnitude()) < 0.5
    assert not (tmp_path / "both/map.laz").exists()


def test_a_recording_of_another_place_is_left_out_with_a_warning(street, tmp_path, caplog):
    Simulation(load_scenario("room", duration_s=2, known_start=False), 0).write(tmp_path / "room")
    metrics = make_map(tmp_path / "map", tmp_path / "room/bag", street[1] / "map")
    assert [run["joined"] for run in metrics["recordings"]] == [True, False]
    assert "is left out of the map" in caplog.text and not (tmp_path / "map/trajectory_2.tum").exists()
    assert np.ptp(cloud_of(tmp_path / "map")[:, :3], axis=0).max() < 7 and metrics["map"]["origin"] is None
    assert json.loads((tmp_path / "map/map.json").read_text())["voxel_m"] == 0.05


def test_what_cannot_be_mapped_is_refused_before_any_work(street, tmp_path, monkeypatch):
    bag, out = street[1] / "bag", tmp_path / "out"
    made_inputs.ros2_bag(tmp_path / "imu_only", made_inputs.imu_run())
    for inputs, said in (([tmp_path / "imu_only"], "needs the scans"), ([bag, bag], "given 2 times")):
        with pytest.raises(InputError, match=said):
            make_map(out, *inputs)
    monkeypatch.setitem(sys.modules, "gtsam", None)
    pose_graph.solver.cache_clear()
    with pytest.raises(InputError, match=r"pip install 'msnav\[map\]'"):
        make_map(out, bag)
    assert not out.exists()

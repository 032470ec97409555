"""Live equals offline on a sensor that is carried round a room, in whichever form it was recorded."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pypcd4 import PointCloud
from ros_rig import assert_same_result  # isort: split

from msnav.core.measurements import ImuSample, Scan
from msnav.formats.bags.writer import BagWriter
from msnav.formats.config import dump_layer, load_settings
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

BURST = 16_000_000


@pytest.fixture(scope="module")
def walk():
    simulation = Simulation(load_scenario("room", duration_s=6, known_start=False), 1)
    return simulation, list(simulation.measurements())


def both_ways(msnav, walk, tmp_path, *arguments):
    """Returns the counts, and what `msnav run` said."""
    msnav("live", *arguments, "--out", tmp_path / "live", "--rate", 0)
    said = msnav("run", *arguments, "--out", tmp_path / "offline").stderr
    assert_same_result(tmp_path / "live", tmp_path / "offline")
    track = np.loadtxt(tmp_path / "live/fused.tum")[[0, -1]]
    truth = walk[0].state_at((track[:, 0] * 1e9).astype(np.int64)).positions
    walked = np.linalg.norm(truth[1] - truth[0])
    assert walked > 1 and np.linalg.norm(track[1, 1:4] - track[0, 1:4]) == pytest.approx(walked, abs=0.15)
    counts = json.loads((tmp_path / "live/metrics.json").read_text())["counts"]
    assert counts["lidar.fused"] > 50
    return counts, said


def test_a_bag_whose_imu_is_stamped_in_bursts(msnav, walk, tmp_path):
    simulation, measurements = walk
    with BagWriter(tmp_path / "bag", load_settings(None, simulation.config)) as bag:
        for item in measurements:
            arrival = (item.stamp // BURST + 1) * BURST + item.stamp % BURST // 200
            bag.write(replace(item, stamp=arrival) if isinstance(item, ImuSample) else item)
    assert both_ways(msnav, walk, tmp_path, tmp_path / "bag")[0]["imu.restamped"] > 1000


@pytest.mark.parametrize("has_imu", [True, False], ids=["imu", "no imu"])
def test_a_folder_of_scans(msnav, walk, tmp_path, has_imu):
    (simulation, measurements), folder, rows = walk, tmp_path / "scans", ["time,gx,gy,gz,ax,ay,az"]
    folder.mkdir()
    for item in measurements:
        if isinstance(item, Scan):
            cloud = PointCloud.from_points(
                [*item.points.T, item.times], ("x", "y", "z", "t"), [np.float32] * 4
            )
            cloud.save(folder / f"{item.stamp}.pcd")
        elif isinstance(item, ImuSample):
            rows.append(",".join(map(str, (item.stamp, *item.angular_rate, *item.specific_force))))
    (tmp_path / "imu.csv").write_text("\n".join(rows))
    deskew_off = {"input": {"point_time_field": "none"}} if has_imu else {}
    (folder / "msnav.yaml").write_text(dump_layer({"lidar": simulation.config["lidar"], **deskew_off}))
    _, said = both_ways(msnav, walk, tmp_path, folder, *(("--imu", tmp_path / "imu.csv") if has_imu else ()))
    warnings = [line for line in said.splitlines() if line.startswith("warning:")]
    assert ["it is not level" in line for line in warnings] == ([] if has_imu else [True])
    files = {path.name for path in (tmp_path / "live").iterdir()}
    assert files >= {"fused.tum", "fused.csv", "lidar.tum", "report.html"} and ("ins.tum" in files) == has_imu

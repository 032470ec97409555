"""The launch files, under the real `ros2 launch`."""

import os
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from ros_rig import Rig, Vehicle, kill_hard, position_of  # isort: split

from ament_index_python import get_packages_with_prefixes
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2

from msnav.formats.config import load_settings
from msnav.formats.messages.decode import stamp_of
from msnav.geometry.timescales import SECOND
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

pytest.importorskip("launch_ros", reason="needs launch_ros, which only a full ROS 2 has")
if not shutil.which("ros2") or "msnav" not in get_packages_with_prefixes():
    pytest.skip("needs a sourced colcon build of msnav", allow_module_level=True)


def launch(rig, tmp_path, *words):
    log = (tmp_path / "launch.log").open("w")
    environment = {**rig.environment, "ROS_LOG_DIR": str(tmp_path)}
    command = ["ros2", "launch", "msnav", *words]
    process = subprocess.Popen(command, env=environment, stdout=log, stderr=log, start_new_session=True)
    rig.callback(log.close)
    rig.callback(ctrl_c, process)
    return process


def ctrl_c(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGINT)
    return process.wait(60)


def assert_clean(tmp_path):
    log = (tmp_path / "launch.log").read_text()
    assert "Traceback" not in log and "[ERROR]" not in log, log


def test_kitti_launch_plays_a_raw_drive_in_a_namespace_and_ends(drive, msnav, tmp_path):
    with Rig("/car") as rig:
        fused = rig.record("fused/odometry", Odometry)
        process = launch(
            rig, tmp_path, "kitti.launch.py", f"bag:={drive('2011_09_26', 9)}", "namespace:=car", "rate:=2"
        )
        rig.until(lambda: process.poll() is not None)
    assert process.returncode == 0
    assert_clean(tmp_path)
    msnav("run", drive("2011_09_26", 9), "--out", tmp_path / "offline")
    offline = np.loadtxt(tmp_path / "offline/fused.tum")
    assert len(fused) > 90
    assert position_of(fused[80]) == pytest.approx(offline[80, 1:4], abs=0.05)


def test_demo_launch_ends_cleanly_on_ctrl_c(tmp_path):
    with Rig() as rig:
        fused = rig.record("fused/odometry", Odometry)
        process = launch(rig, tmp_path, "demo.launch.py")
        rig.until(lambda: len(fused) > 20 or process.poll() is not None)
        assert ctrl_c(process) == 0
    assert len(fused) > 20
    assert_clean(tmp_path)


@pytest.mark.skipif("rviz2" in get_packages_with_prefixes(), reason="needs a ROS 2 without RViz")
def test_a_missing_rviz_is_named_before_any_node_starts(tmp_path):
    with Rig() as rig:
        assert launch(rig, tmp_path, "fusion.launch.py", "rviz:=true").wait(60) != 0
    log = (tmp_path / "launch.log").read_text()
    assert "RViz 2 is not installed" in log and "process started" not in log


def test_fusion_launch_fuses_live_sensors_and_restarts_a_dead_node(tmp_path):
    simulation = Simulation(load_scenario("street", duration_s=600, stereo=None, gnss=None, odometer=None))
    settings = load_settings(None, simulation.config)
    with Rig() as rig:
        fused = rig.record("fused/odometry", Odometry)
        process = launch(
            rig, tmp_path, "fusion.launch.py", f"config:={Path(__file__).parents[2]}/config/live.yaml"
        )
        rig.members = dict.fromkeys(("lidar_node", "fusion_node", "ins_node"))
        rig.processes = dict.fromkeys(rig.members, process)
        car = Vehicle(rig, simulation, settings, ("initial_state", "imu", "points"))
        car.static.publish(car.encoder.static_transforms(car.now))
        car.drive(3)
        rig.until(lambda: rig.count("fusion_node", "lidar.fused") > 10)
        assert np.linalg.norm(position_of(fused[-1]) - car.truth(stamp_of(fused[-1]))) < 1.0

        pids = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
        kill_hard(next(int(pid) for pid in pids if "lidar_node" in Path(f"/proc/{pid}/cmdline").read_text()))
        rig.until(lambda: "started" in (tmp_path / "launch.log").read_text().partition("has died")[2])
        car.wait_for_nodes()
        before = rig.count("fusion_node", "lidar.fused")
        rig.until(lambda: rig.count("fusion_node", "lidar.fused") > before + 10, lambda: car.drive(0.1))
        assert car.now - stamp_of(fused[-1]) < 2 * SECOND


def test_rila_launch_shows_a_railway_in_map_and_ends(tmp_path):
    Simulation(load_scenario("railway", duration_s=2)).write(tmp_path)
    layout = (Path(__file__).parents[2] / "rviz/rila.rviz").read_text()
    with Rig() as rig:
        clouds = rig.record("survey/points", PointCloud2)
        process = launch(
            rig, tmp_path, "rila.launch.py", f"bag:={tmp_path / 'bag'}", f"out:={tmp_path / 'out'}"
        )
        rig.until(lambda: process.poll() is not None)
    assert process.returncode == 0 and "Value: survey/points" in layout
    assert_clean(tmp_path)
    assert sum(cloud.width for cloud in clouds) > 100_000
    assert (tmp_path / "out/smoothed.tum").exists() and (tmp_path / "out/cloud.laz").exists()

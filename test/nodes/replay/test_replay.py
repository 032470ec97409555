"""msnav live and msnav demo, as a user runs them."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from ros_rig import Rig, assert_same_result, kill_hard, links_of, metrics_of, position_of  # isort: split

from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from msnav.formats.messages.decode import stamp_of
from msnav.formats.recording import open_recording
from msnav.nodes import graph
from msnav.nodes.replay import processes
from msnav.nodes.replay.playback import open_playback
from msnav.offline import process as run_offline
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario


@pytest.fixture(scope="module")
def aided_bag(tmp_path_factory):
    """Two antennas, wheels and stereo poses, and no given start."""
    folder = tmp_path_factory.mktemp("aided")
    gnss = {"second_lever_arm_m": [1.5, 0.0, 1.0]}
    Simulation(load_scenario("highway", duration_s=12, lidar=None, gnss=gnss, known_start=False)).write(
        folder
    )
    return folder / "bag"


def start_live(rig, bag, out, rate):
    command = [sys.executable, "-m", "msnav", "live", bag, "--out", out, "--rate", str(rate), "--overwrite"]
    process = subprocess.Popen(command, env=rig.environment, stderr=subprocess.PIPE, text=True)
    rig.callback(process.communicate)
    rig.callback(process.terminate)
    return process


def children_of(process):
    pids = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return {
        re.search(r"__node:=(\w+)", Path(f"/proc/{pid}/cmdline").read_text())[1]: int(pid) for pid in pids
    }


def test_a_converted_drive_gives_the_offline_result_on_the_topics_and_on_disk(msnav, drive, tmp_path):
    msnav("convert", drive("2011_09_26", 5), tmp_path / "bag")
    with Rig() as rig:
        fused, ins = rig.record("fused/odometry", Odometry), rig.record("ins/odometry", Odometry)
        tf, clock = rig.record("/tf", TFMessage), rig.record("/clock", Clock)
        process = start_live(rig, tmp_path / "bag", tmp_path / "live", 0)
        rig.until(lambda: process.poll() is not None)
        assert process.returncode == 0, process.stderr.read()
    msnav("run", tmp_path / "bag", "--out", tmp_path / "offline")
    assert_same_result(tmp_path / "live", tmp_path / "offline")
    assert metrics_of(tmp_path / "live")["counts"]["lidar.scans"] == 154
    assert metrics_of(tmp_path / "live")["counts"]["lidar.fused"] > 145

    offline = np.loadtxt(tmp_path / "offline/fused.tum")

    def miss(stamp, position):
        expected = [np.interp(stamp * 1e-9, offline[:, 0], offline[:, i]) for i in (1, 2, 3)]
        return np.linalg.norm(position - expected)

    links = links_of(tf)
    chained = {
        t: (pose @ links["odom", "base_link"][t]).translation for t, pose in links["map", "odom"].items()
    }
    assert len(fused) > 250 and len(ins) > 120 and len(chained) > 120
    assert max(miss(stamp_of(m), position_of(m)) for m in fused) < 0.001
    assert np.median([miss(stamp_of(m), position_of(m)) for m in ins]) < 0.1
    assert np.median([miss(*item) for item in chained.items()]) < 0.1
    assert clock[-1].clock.sec == pytest.approx(offline[-1, 0], abs=1.5)


def test_gnss_second_antenna_and_wheels_give_the_offline_result(msnav, aided_bag, tmp_path):
    msnav("live", aided_bag, "--out", tmp_path / "live", "--rate", 0)
    msnav("run", aided_bag, "--out", tmp_path / "offline")
    assert_same_result(tmp_path / "live", tmp_path / "offline")
    counts = metrics_of(tmp_path / "live")["counts"]
    assert metrics_of(tmp_path / "live")["name"] == aided_bag.parent.name  # not "bag"
    assert all(counts[f"{stream}.fused"] > 10 for stream in ("gnss", "gnss2", "odometer", "stereo"))


@pytest.mark.parametrize("cause", ["ctrl_c", "node_killed"])
def test_a_run_cut_short_keeps_a_marked_result_beside_the_earlier_one(aided_bag, tmp_path, cause):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/fused.tum").write_text("earlier")
    with Rig() as rig:
        fused = rig.record("fused/odometry", Odometry)
        process = start_live(rig, aided_bag, tmp_path / "out", 1)
        rig.until(lambda: len(fused) > 5)
        nodes = children_of(process)
        process.send_signal(signal.SIGINT) if cause == "ctrl_c" else kill_hard(nodes["fusion_node"])
        said = process.communicate(timeout=120)[1]
    assert process.returncode == (130 if cause == "ctrl_c" else 1)
    assert "Traceback" not in said and ("fusion_node ended" in said) == (cause == "node_killed")
    assert not any(Path(f"/proc/{pid}").exists() for pid in nodes.values())
    assert (tmp_path / "out/fused.tum").read_text() == "earlier"
    assert metrics_of(tmp_path / "out.partial")["partial"]
    assert 5 <= len(np.loadtxt(tmp_path / "out.partial/fused.tum")) < 240


def test_the_player_waits_for_a_subscriber_and_loops(aided_bag):
    playback = open_playback(aided_bag)
    player = graph.replay(playback, aided_bag, None, rate=8, loop=True)[0]
    player.parameters.update(wait_for="", sensors=["imu", "gnss"])  # a list serves as well as text
    with Rig() as rig:
        rig.start(player)
        rig.until(lambda: "bag_player" in rig.status)
        samples = rig.record("imu", Imu)
        rig.until(lambda: sum(stamp_of(m) == playback.recording.span[0] for m in samples) >= 2)
    assert stamp_of(samples[0]) == playback.recording.span[0]


def test_a_node_does_not_blame_the_network_while_the_player_waits_for_another(aided_bag):
    members = {member.name: member for member in graph.replay(open_playback(aided_bag), aided_bag, None, 1)}
    with Rig() as rig:
        rig.start(members["bag_player"])
        rig.until(lambda: "bag_player" in rig.status)
        rig.start(members["ins_node"])
        rig.until(lambda: "silent" in rig.said("ins_node"))
        said = rig.said("ins_node")
    assert "fusion_node is not running" in said and "/imu" not in said


def test_an_argument_that_ros_cannot_parse_gets_one_message():
    command = processes.command(graph.Member("bag_player", "bag_player"), "-p", "rate")
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and "Check its arguments" in done.stderr and "Traceback" not in done.stderr


def test_bad_input_gets_one_message_and_no_result(msnav, aided_bag, tmp_path):
    assert "rate" in msnav("live", aided_bag, "--out", tmp_path / "out", "--rate", -1, code=2).stderr
    (tmp_path / "units.yaml").write_text(
        "input: {point_time_field: none, imu_gyro_unit: rad/s, imu_accel_unit: g}"
    )
    done = msnav("live", aided_bag, "--out", tmp_path / "out", "--config", tmp_path / "units.yaml", code=2)
    assert done.stderr.count("input.imu_accel_unit") == 1
    assert not (tmp_path / "out").exists()


def test_a_replay_refuses_to_share_its_topics_with_a_real_sensor(msnav, aided_bag, tmp_path):
    arguments = ("live", aided_bag.name, "--out", tmp_path / "out", "--sensors", "gnss")
    with Rig() as rig:
        rig.node.create_publisher(Imu, "imu", 1)
        done = msnav(*arguments, code=2, env=rig.environment, cwd=aided_bag.parent)
    assert "Another node publishes /imu" in done.stderr
    assert done.stderr.count("Using the settings") == 1
    assert "/gnss/fix" in done.stderr and "/wheel/odometry" not in done.stderr


def test_demo_runs_through_the_graph(msnav, tmp_path):
    done = msnav("demo", cwd=tmp_path)
    assert "node graph" in done.stderr and "Report: results/demo/report.html" in done.stdout
    metrics = metrics_of(tmp_path / "results/demo")
    assert metrics["name"] == "demo"
    assert metrics["counts"]["lidar.scans"] == metrics["counts"]["played.points"] > 100
    assert metrics["counts"]["lidar.fused"] > 0.9 * metrics["counts"]["lidar.scans"]
    assert metrics["accuracy"]["fused"]["horizontal_m"]["rmse"] < 1.0
    # At full speed scans queue up in lidar_node, and must still be matched with their IMU samples.
    Simulation(load_scenario("demo")).write(tmp_path / "drive")
    offline = run_offline(open_recording(tmp_path / "drive", sensors="lidar")).tracks["lidar"].positions
    assert np.loadtxt(tmp_path / "results/demo/lidar.tum")[:, 1:4] == pytest.approx(offline, abs=1e-5)

"""The graph on two hosts: two network namespaces joined by one cable, each with its own shared memory."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from ros_rig import GIVE_UP_S  # isort: split

from msnav import offline
from msnav.nodes import graph
from msnav.nodes.replay import journal, processes
from msnav.nodes.replay.playback import open_playback
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True)


@pytest.fixture
def hosts():
    names = [f"msnav-{os.getpid()}-{side}" for side in "ab"]
    if (
        not shutil.which("ip")
        or subprocess.run(["ip", "netns", "add", names[0]], capture_output=True).returncode
    ):
        pytest.skip("making network namespaces needs iproute2 and root")
    try:
        ip(f"netns add {names[1]}")
        ip(f"link add cable netns {names[0]} type veth peer name cable netns {names[1]}")
        for number, name in enumerate(names, 1):
            ip(f"-n {name} address add 192.0.2.{number}/24 dev cable")
            ip(f"-n {name} link set cable addrgenmode none")  # else IPv6 sends packets of its own
            ip(f"-n {name} link set cable up")
            ip(f"-n {name} link set lo up")
        yield names
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)


def start_on(host, member, folder):
    """With default discovery, and so with the profile that has UDP. Nothing leads out of the two hosts."""
    environment = {
        k: v
        for k, v in os.environ.items()
        if k not in ("ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY")
    }
    (folder / host).mkdir(exist_ok=True)
    own_memory = ["sh", "-c", 'mount --bind "$0" /dev/shm && exec "$@"', folder / host]
    return subprocess.Popen(
        ["ip", "netns", "exec", host, *own_memory, *processes.command(member)], env=environment
    )


def test_a_graph_split_across_two_hosts_gives_the_offline_result(hosts, tmp_path):
    Simulation(load_scenario("demo", duration_s=3)).write(tmp_path)
    playback = open_playback(tmp_path / "bag")
    nodes = []
    try:
        for member in graph.replay(playback, tmp_path / "bag", None, rate=1):
            recorded = replace(member, parameters={**member.parameters, "journal": str(tmp_path)})
            nodes.append(start_on(hosts[member.name in ("lidar_node", "fusion_node")], recorded, tmp_path))
        assert nodes[0].wait(GIVE_UP_S) == 0
    finally:
        processes.stop(nodes)
    positions = np.array([epoch.fused.pose.translation for epoch, _ in journal.read_epochs(tmp_path)])
    assert journal.read_summary(tmp_path, "lidar_node")["counts"]["lidar.scans"] == 30
    assert journal.read_summary(tmp_path, "fusion_node")["counts"]["lidar.fused"] > 20
    assert positions == pytest.approx(
        offline.process(playback.recording).fused.trajectory.positions, abs=0.05
    )


@pytest.mark.parametrize("flags", [(), ("--network",)], ids=["by_default", "with_the_flag"])
def test_under_a_sourced_ros_a_replay_sends_nothing_down_the_cable(hosts, tmp_path, flags):
    Simulation(load_scenario("highway", duration_s=1, lidar=None, stereo=None)).write(tmp_path)
    sourced = {"ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET", "ROS_STATIC_PEERS": "192.0.2.2"}
    live = [sys.executable, "-m", "msnav", "live", tmp_path / "bag", "--out", tmp_path / "out", *flags]
    subprocess.run(["ip", "netns", "exec", hosts[0], *live], env=os.environ | sourced, check=True)
    shown = subprocess.check_output(["ip", "-n", hosts[0], "-json", "-stats", "link", "show", "cable"])
    assert (json.loads(shown)[0]["stats64"]["tx"]["packets"] > 0) == bool(flags)

"""The graph of mapping.launch.py, on laps of a simulated room."""

import numpy as np
import pytest
from ros_rig import LATCHED, Rig, links_of, metrics_of  # isort: split

from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import Marker

from msnav.formats.maps.saved import SavedMap
from msnav.jobs.map.job import run_job
from msnav.jobs.map.recordings import RecordingPaths
from msnav.nodes import graph, mapping
from msnav.nodes.replay import processes
from msnav.nodes.replay.playback import open_playback
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario


def test_the_live_map_closes_loops_is_saved_and_agrees_with_offline(tmp_path):
    # A level scanner sees neither floor nor ceiling here, and nothing would then fix the height.
    lidar = {"body_from_lidar": {"translation_m": [0, 0, 0.1], "rpy_deg": [0, 30, 0]}}
    Simulation(load_scenario("room", duration_s=16, route={"speed_m_s": 0.9}, lidar=lidar), 0).write(tmp_path)
    bag, out = tmp_path / "bag", tmp_path / "mine"
    (out / "notes").mkdir(parents=True)
    player, *nodes = mapping.with_mapping(graph.replay(open_playback(bag), bag, None, 0), out)
    with Rig() as rig:
        clouds, loops = rig.record("mapping/points", PointCloud2), rig.record("mapping/loops", Marker)
        moving, static = rig.record("/tf", TFMessage), rig.record("/tf_static", TFMessage, LATCHED)
        rig.start(*nodes)
        early = rig.call("mapping_node/save", Trigger)
        rig.start(player)
        rig.until(lambda: rig.processes[player.name].poll() is not None)
        rig.until(lambda: rig.count(mapping.NODE, "/_scan received") >= 159)
        saved = rig.call("mapping_node/save", Trigger)
        assert (saved.success, saved.message) == (True, str(tmp_path / "mine2"))
        assert SavedMap(tmp_path / "mine2").count > 10_000
        rig.until(lambda: loops and loops[-1].points)
        processes.stop(list(rig.processes.values()))
    assert not early.success and "nothing to save" in early.message
    assert clouds[-1].header.frame_id == "map" and clouds[-1].width > 10_000
    assert set(links_of(moving)) == {("map_fused", "odom"), ("odom", "base_link")}
    corrections = [np.abs(p.translation).max() for p in links_of(static)["map", "map_fused"].values()]
    assert 0 < max(corrections) < 0.2
    assert [path.name for path in out.iterdir()] == ["notes"] and not list(tmp_path.glob(".msnav-*"))

    offline = run_job([RecordingPaths(bag)], tmp_path / "offline")
    assert metrics_of(tmp_path / "mine2")["map"]["loops"] > 0 and offline["map"]["loops"] > 0
    live, expected = (np.loadtxt(tmp_path / name / "trajectory.tum") for name in ("mine2", "offline"))
    assert len(live) >= len(expected) - 1
    assert live[:, :4] == pytest.approx(expected[: len(live), :4], abs=0.05, rel=0)

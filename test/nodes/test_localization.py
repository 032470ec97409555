"""localization_node, alone and in the graph."""

import numpy as np
import pytest
from localizing import surveyed, write_pcd
from made_places import drive_through, pose_at, together, yard
from ros_rig import LATCHED, Rig, metrics_of, position_of  # isort: split

from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Float64MultiArray

from msnav.errors import InputError
from msnav.formats.messages.encode import fill_pose
from msnav.nodes import graph
from msnav.nodes.runtime import match_messages
from msnav.settings import Settings
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario


def test_the_live_graph_gives_the_offline_result(msnav, tmp_path):
    mapped, driven = (
        Simulation(load_scenario("demo", duration_s=4, stereo=None, scene={"day": day})) for day in (0, 1)
    )
    moved = pose_at(700, -300, 20, yaw=1.0, pitch=0.03)
    cloud = write_pcd(tmp_path / "map.pcd", moved.apply(np.vstack(list(surveyed(mapped)))))
    driven.write(tmp_path)
    msnav("run", tmp_path / "bag", "--map", cloud, "--out", tmp_path / "offline")
    msnav("live", tmp_path / "bag", "--map", cloud, "--out", tmp_path / "live", "--rate", 0)
    live, offline = (np.loadtxt(tmp_path / name / "fused.tum") for name in ("live", "offline"))
    assert live == pytest.approx(offline, abs=1e-3, rel=0)
    assert metrics_of(tmp_path / "live")["map"] == metrics_of(tmp_path / "offline")["map"]
    true = driven.state_at(np.rint(live[:, 0] * 1e9).astype(np.int64)).positions
    assert len(live) > 60 and np.abs(live[:, 1:4] - moved.apply(true)).max() < 0.05


def test_between_twin_places_it_says_so_and_a_pose_on_initialpose_decides(tmp_path):
    small, twin = yard(4, 10.0), pose_at(20, 150, 0.0, 1.3)
    cloud = write_pcd(tmp_path / "map.pcd", together(small, small.moved(twin)).points)
    scans = drive_through(small, [pose_at(5, 0)] * 10_000)
    with Rig() as rig:
        poses = rig.record("localization/pose", PoseWithCovarianceStamped)
        maps, shown = (
            rig.record("localization/map", PointCloud2, LATCHED),
            rig.record("localization/scan", PointCloud2),
        )
        rig.start(
            next(m for m in graph.navigation(Settings(), {"lidar"}, cloud) if m.name == "localization_node")
        )
        surfaces = rig.node.create_publisher(Float64MultiArray, match_messages.SURFACES_TOPIC, 100)
        pointer = rig.node.create_publisher(PoseWithCovarianceStamped, "initialpose", 1)

        def send(count):
            for _ in range(count):
                surfaces.publish(Float64MultiArray(data=match_messages.pack_surfaces(next(scans))))

        rig.until(lambda: maps and surfaces.get_subscription_count() and pointer.get_subscription_count())
        rig.until(lambda: "several places" in rig.said("localization_node"), lambda: send(1))
        assert not poses and maps[0].header.frame_id == "map" and maps[0].width > 10_000

        pointed = PoseWithCovarianceStamped()
        pointed.header.frame_id = "map"
        fill_pose(pointed.pose.pose, twin @ pose_at(6, 1, 0.0, 0.3))
        pointer.publish(pointed)
        rig.until(lambda: poses and shown and "several" not in rig.said("localization_node"), lambda: send(1))
    assert position_of(poses[-1]) == pytest.approx((twin @ pose_at(5, 0)).translation, abs=0.02)


def test_a_graph_is_refused_a_missing_map_before_any_node_starts(tmp_path):
    with pytest.raises(InputError, match="no such map"):
        graph.navigation(Settings(), {"imu", "lidar"}, tmp_path / "gone.pcd")

"""The parts of the nodes that need no running graph, and no ROS."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from msnav import __version__
from msnav.core.estimates import Epoch, Estimate
from msnav.core.measurements import OdometryUpdate
from msnav.core.resources import shared_file
from msnav.errors import InputError
from msnav.formats.config import load_settings
from msnav.formats.messages.serialization import blank
from msnav.formats.ros_parameters import to_layer
from msnav.formats.topics import parse_sensors
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.nodes import graph
from msnav.nodes.replay import journal
from msnav.nodes.replay.flow_control import Ledger
from msnav.nodes.runtime import dds, messages
from msnav.nodes.runtime.parameters import to_parameters
from msnav.nodes.runtime.time_jumps import TimeJumps

START = 1_700_000_000 * SECOND


def an_estimate(seed=0):
    random = np.random.default_rng(seed)
    root = 1e-3 * random.normal(size=(15, 15))
    pose = Pose(Rotation.random(random_state=seed).as_matrix(), random.normal(size=3))
    return Estimate(START + 123_456_789, pose, *random.normal(size=(6, 3)), root @ root.T)


def test_odometry_covariance_at_the_base_matches_sampled_errors():
    estimate, random = an_estimate(), np.random.default_rng(1)
    body_from_base = Pose(Rotation.from_euler("z", 0.7).as_matrix(), np.array((-1.5, 0.4, -0.8)))
    errors = random.multivariate_normal(np.zeros(15), estimate.covariance, 40_000)
    attitudes = Rotation.from_rotvec(errors[:, 6:9]) * Rotation.from_matrix(estimate.pose.rotation)
    rates, arm = estimate.angular_rate - errors[:, 12:15], body_from_base.translation
    positions = estimate.pose.translation + errors[:, :3] + attitudes.apply(arm)
    velocities = attitudes.inv().apply(estimate.velocity + errors[:, 3:6]) + np.cross(rates, arm)
    twists = np.hstack((velocities @ body_from_base.rotation, rates @ body_from_base.rotation))

    odometry = blank("nav_msgs/msg/Odometry")
    messages.fill_estimate(odometry, estimate, body_from_base)
    for stated, sampled in (
        (odometry.pose, np.hstack((positions, errors[:, 6:9]))),
        (odometry.twist, twists),
    ):
        spread = np.cov(sampled.T)
        assert stated.covariance.reshape(6, 6) == pytest.approx(spread, abs=0.03 * spread.max())
    linear = odometry.twist.twist.linear
    assert (linear.x, linear.y, linear.z) == pytest.approx(twists.mean(axis=0)[:3], abs=1e-3)


@pytest.mark.parametrize(
    ("valid", "covariance"), [(True, np.diag([1.0, 2, 3, 4, 5, 6])), (True, None), (False, None)]
)
def test_an_update_keeps_its_validity_and_covariance_as_odometry(valid, covariance):
    sent = OdometryUpdate("lidar", START, an_estimate().pose, np.ones(3), np.ones(3), covariance, valid)
    odometry = blank("nav_msgs/msg/Odometry")
    messages.fill_update(odometry, sent)
    got = messages.read_update(odometry, "lidar", START)
    assert got.valid == valid and np.array_equal(got.protection_level, sent.protection_level)
    assert got.pose.matrix == pytest.approx(sent.pose.matrix)


def test_a_journal_that_was_cut_short_gives_its_whole_epochs(tmp_path):
    estimate, frame, writer = an_estimate(), LocalFrame(0.8, 0.1, 100.0), journal.EpochWriter(tmp_path)
    sources = [(OdometryUpdate.invalid("stereo", START, estimate.pose), Pose.identity())]
    for _ in range(3):
        writer.write(Epoch(estimate, an_estimate(1), estimate.pose, sources), frame)
    writer.close()
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-10])
    (epoch, place), _ = journal.read_epochs(tmp_path)
    assert (epoch.fused.stamp, place, epoch.sources[0][0].source) == (estimate.stamp, frame, "stereo")
    assert np.array_equal(epoch.fused.covariance, estimate.covariance)
    assert np.array_equal(epoch.stage1.pose.matrix, an_estimate(1).pose.matrix)


def test_settings_survive_the_trip_through_flat_parameters():
    layer = {
        "gnss": {"outages_s": [[10, 20], [30, 45]], "lever_arm_m": [0, 0, 1]},
        "lidar": {"body_from_lidar": {}},
        "start": {"latitude_deg": 49, "longitude_deg": 8.4},
        "input": {"topics": {"points": "", "imu": "1"}, "day": "2020-02-29"},
    }
    settings = load_settings(shared_file("config/kitti.yaml"), layer)
    parameters = to_parameters(settings)
    assert parameters["gnss.lever_arm_m"] == [0.0, 0.0, 1.0]
    assert load_settings(None, to_layer(parameters)).model_dump() == settings.model_dump()


def test_outside_poses_take_the_place_of_the_front_ends():
    def names(**topics):
        settings = load_settings(shared_file("config/live.yaml"), {"input": {"topics": topics}})
        return [member.name for member in graph.navigation(settings, parse_sensors("lidar, stereo"))]

    assert names() == ["lidar_node", "stereo_odometry", "stereo_bridge", "fusion_node", "ins_node"]
    assert names(lidar_pose="a", stereo_pose="b") == [
        "lidar_bridge",
        "stereo_bridge",
        "fusion_node",
        "ins_node",
    ]
    with pytest.raises(InputError, match="'radar' is no sensor"):
        parse_sensors("imu,radar")


def heard_after_jumps(*messages):
    """Negative times are the follower's."""
    heard = []
    jumps = TimeJumps(lambda: heard.append("reset"))
    for tenths in messages:
        (jumps.lead if tenths > 0 else jumps.follow)(START + abs(tenths) * SECOND // 10, heard.append, tenths)
    return heard


def test_a_jump_back_keeps_what_came_early_and_nothing_from_before():
    heard = heard_after_jumps(*range(90, 101), -2, 1, 2, 3, 4, 5, -100, -6, 6)
    assert heard[heard.index("reset") :] == ["reset", 1, 2, -2, 3, 4, 5, -6, 6]


@pytest.mark.parametrize("odd", [(10, 11, 12), (9000,)], ids=["late", "stray"])
def test_a_few_odd_stamps_reset_nothing(odd):
    stamps = [*range(90, 101), *odd, *range(101, 120)]
    assert heard_after_jumps(*stamps) == stamps


def test_the_player_is_held_back_by_each_node_in_a_row():
    ledger = Ledger(["camera", "bridge"])
    ledger.report("camera", {"/image": 0})
    assert ledger.absent() == ["bridge"]
    ledger.report("bridge", {"/pose": 0})
    for tenths in range(4):
        ledger.sent("/image", tenths)
    assert ledger.behind(3) and not ledger.behind(4)
    ledger.report("camera", {"/image": 4, ">/pose": 4})
    assert ledger.behind(0)
    ledger.report("bridge", {"/pose": 4})
    assert not ledger.behind(0)


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, "FASTDDS fastdds.xml"),
        ({"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}, "FASTDDS fastdds_localhost.xml"),
        ({"ROS_DISTRO": "humble", "ROS_LOCALHOST_ONLY": "1"}, "FASTRTPS fastdds_localhost.xml"),
        ({"ROS_DISTRO": "humble", "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST"}, "FASTRTPS fastdds.xml"),
        ({"FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"}, ""),
    ],
)
def test_the_dds_profile_follows_discovery_and_yields_to_the_users_own(environment, expected):
    chosen = dds.transport_variables(environment)
    assert "".join(f"{name.split('_')[0]} {Path(path).name}" for name, path in chosen.items()) == expected


SOURCED = {
    "humble": {"ROS_DISTRO": "humble", "ROS_LOCALHOST_ONLY": "0"},
    "jazzy": {"ROS_DISTRO": "jazzy", "ROS_AUTOMATIC_DISCOVERY_RANGE": "SUBNET"},
    "fleet": {"ROS_STATIC_PEERS": "robot", "ROS_DISCOVERY_SERVER": "robot:11811", "CYCLONEDDS_URI": "a.xml"},
    "profile": {"FASTDDS_DEFAULT_PROFILES_FILE": "peers.xml"},
}


@pytest.mark.parametrize("name", SOURCED)
def test_replays_keep_to_this_machine_and_apart_unless_told_otherwise(name):
    shell = SOURCED[name]
    with dds.replay_environment(shell) as first, dds.replay_environment(shell) as second:
        assert first.pop("ROS_DOMAIN_ID") != second["ROS_DOMAIN_ID"]
    assert first["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"
    assert first.get("ROS_LOCALHOST_ONLY") == ("1" if name == "humble" else None)
    assert not first.keys() & {*SOURCED["fleet"], *SOURCED["profile"]}
    assert [Path(path).name for path in dds.transport_variables(first).values()] == ["fastdds_localhost.xml"]
    with dds.replay_environment({**shell, "ROS_DOMAIN_ID": "7"}, network=True) as told:
        assert told == {**shell, "ROS_DOMAIN_ID": "7"}


def test_a_middleware_that_cannot_be_confined_is_named(caplog):
    dds.confined({"RMW_IMPLEMENTATION": "rmw_cyclonedds_cpp"})
    assert not caplog.text
    dds.confined({"RMW_IMPLEMENTATION": "rmw_zenoh_cpp"})
    assert "cannot keep rmw_zenoh_cpp to this machine" in caplog.text


def test_the_three_statements_of_the_version_agree():
    root = Path(__file__).parents[2]
    assert ElementTree.parse(root / "package.xml").findtext("version") == __version__
    assert f'version="{__version__}"' in (root / "setup.py").read_text()

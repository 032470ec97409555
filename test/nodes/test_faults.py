"""One graph with every sensor, in a namespace, on one long drive. Each test drives on from there."""

import copy
import math
import random
import signal
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from ros_rig import Rig, Vehicle, links_of, position_of, sigma_of  # isort: split

from geometry_msgs.msg import Vector3Stamped
from nav_msgs.msg import Odometry, Path
from rcl_interfaces.srv import DescribeParameters, ListParameters
from sensor_msgs.msg import NavSatFix
from std_msgs.msg import Bool
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from msnav.core.resources import shared_file
from msnav.formats.config import load_settings
from msnav.formats.messages.decode import pose_of, stamp_of
from msnav.geometry.timescales import SECOND
from msnav.nodes import graph
from msnav.nodes.localization_node import LocalizationNode
from msnav.nodes.mapping_node import MappingNode
from msnav.nodes.runtime.inputs import message_class
from msnav.nodes.runtime.parameters import leaves
from msnav.settings import updated
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

pytestmark = pytest.mark.xdist_group("live-graph")

GNSS = ("gnss_fix", "gnss_velocity")
ROLES = ("initial_state", "imu", "points", "stereo_pose", "wheel_odometry", *GNSS)


@pytest.fixture(scope="module")
def live():
    """The nodes are told no extrinsics. Those come on /tf_static, late, with leading slashes."""
    simulation = Simulation(
        load_scenario("street", duration_s=600, imu={"rate_hz": 50}, scene={"traffic": 0})
    )
    mount = {"vehicle": {"body_from_vehicle": {"translation_m": [0.0, 0.0, -0.5]}}}
    placed = updated(load_settings(None, simulation.config), mount)
    bare = load_settings(
        None, {"imu": simulation.config["imu"], "input": {"topics": {"stereo_pose": "stereo/pose"}}}
    )
    with Rig("/car") as rig:
        rig.start(*graph.navigation(bare, simulation.sensors))
        fused, ins = rig.record("fused/odometry", Odometry), rig.record("ins/odometry", Odometry)
        car = Vehicle(rig, simulation, placed, ROLES)
        car.drive(0.5)
        rig.until(lambda: "/tf_static has no transform" in rig.said("lidar_node"))
        transforms = car.encoder.static_transforms(car.now)
        for link in transforms.transforms:
            link.header.frame_id, link.child_frame_id = f"/{link.header.frame_id}", f"/{link.child_frame_id}"
        car.static.publish(transforms)
        rig.until(lambda: all("extrinsics" not in rig.said(name) for name in rig.members))
        car.drive(7)
        yield SimpleNamespace(
            rig=rig, car=car, fused=fused, ins=ins, base=placed.vehicle.body_from_vehicle.pose
        )


def error_of(live, odometry):
    body = pose_of(odometry.pose.pose) @ live.base.inverse()
    return float(np.linalg.norm(body.translation - live.car.truth(stamp_of(odometry))))


def drive(live, seconds, **options):
    """Drive on, and return the fused output of that stretch, which must be finite and within its bounds."""
    begin = live.car.now
    live.fused.clear()
    live.car.drive(seconds, **options)
    live.rig.until(lambda: live.fused and abs(stamp_of(live.fused[-1]) - live.car.now) < 1.2 * SECOND)
    stretch = [m for m in live.fused if begin - 2 * SECOND < stamp_of(m) <= live.car.now]
    assert stretch
    for odometry in stretch[::5]:
        assert error_of(live, odometry) < 4 * sigma_of(odometry) < math.inf
    return stretch


def crawl_until(live, condition, **options):
    """For what is judged on the wall clock."""
    live.rig.until(condition, lambda: live.car.drive(0.02, **options))


def recover(live):
    crawl_until(live, lambda: all(live.rig.said(name) == "OK" for name in live.rig.members))
    fused = {
        source: live.rig.count("fusion_node", f"{source}.fused") for source in ("lidar", "stereo", "gnss")
    }
    assert error_of(live, drive(live, 1.5)[-1]) < 2.0
    live.rig.until(lambda: all(live.rig.count("fusion_node", f"{s}.fused") > n for s, n in fused.items()))


def test_every_output_tells_the_same_story(live):
    rig = live.rig
    tf, fixes = rig.record("/tf", TFMessage), rig.record("fused/fix", NavSatFix)
    stereo, stage1 = rig.record("stereo/fix", NavSatFix), rig.record("ins_lidar/odometry", Odometry)
    levels, updates = (
        rig.record("lidar/protection_level", Vector3Stamped),
        rig.record("lidar/odometry", Odometry),
    )
    valid = rig.record("lidar/valid", Bool)
    crawl_until(live, lambda: all((tf, fixes, stereo, stage1, levels, updates, valid)))
    tf.clear()
    fused = {stamp_of(m): m for m in drive(live, 2)}

    links, ins = links_of(tf), {stamp_of(m): m for m in live.ins}
    assert links.keys() == {("map", "odom"), ("odom", "base_link")}
    stamp = max(links["map", "odom"].keys() & ins.keys())
    map_from_base = links["map", "odom"][stamp] @ links["odom", "base_link"][stamp]
    assert map_from_base.matrix == pytest.approx(pose_of(ins[stamp].pose.pose).matrix, abs=1e-9)
    assert (ins[stamp].header.frame_id, ins[stamp].child_frame_id) == ("map", "base_link")
    assert error_of(live, ins[stamp]) < 1.5
    assert error_of(live, stage1[-1]) < 1.5

    def in_map(fix):
        return live.car.simulation.frame.from_geodetic(
            *np.radians((fix.latitude, fix.longitude)), fix.altitude
        )

    fix = next(fix for fix in reversed(fixes) if stamp_of(fix) in fused)
    assert in_map(fix) == pytest.approx(position_of(fused[stamp_of(fix)]), abs=1e-4)
    assert math.sqrt(fix.position_covariance[::4].sum()) == pytest.approx(sigma_of(fused[stamp_of(fix)]))
    assert np.linalg.norm(in_map(stereo[-1]) - live.car.truth(stamp_of(stereo[-1]))) < 30

    level = levels[-3]
    update = next(update for update in updates if stamp_of(update) == stamp_of(level))
    assert valid[-1].data
    assert level.vector.x == pytest.approx(3 * math.sqrt(update.twist.covariance[0]))


def test_rviz_layout_matches_the_running_graph(live):
    kinds = {
        "Path": "nav_msgs/msg/Path",
        "Odometry": "nav_msgs/msg/Odometry",
        "PointCloud2": "sensor_msgs/msg/PointCloud2",
        "Marker": "visualization_msgs/msg/Marker",
    }
    layout = yaml.safe_load(shared_file("rviz/msnav.rviz").read_text())["Visualization Manager"]
    shown = {d["Topic"]["Value"]: d["Class"].split("/")[1] for d in layout["Displays"] if "Topic" in d}
    shown = {topic: name for topic, name in shown.items() if "localization/" not in topic}  # it has no map
    heard = {topic: live.rig.record(topic, message_class(kinds[name]), 1) for topic, name in shown.items()}
    tf = live.rig.record("/tf", TFMessage)
    crawl_until(live, lambda: all(heard.values()) and tf)
    frames = {frame for link in links_of(tf) for frame in link}
    used = {messages[-1].header.frame_id for messages in heard.values()}
    assert (
        used | {layout["Global Options"]["Fixed Frame"], layout["Views"]["Current"]["Target Frame"]} <= frames
    )

    cloud = heard["lidar/segmented"][-1]
    points = np.frombuffer(cloud.data, [(f.name, "<f4" if f.name in "xyz" else "<u4") for f in cloud.fields])
    ground = points[(points["label"] == 1) & (np.hypot(points["x"], points["y"]) < 12)]
    assert np.median(ground["z"]) < 0 < len(np.unique(points["rgb"][points["label"] > 1])) - 3
    assert len(np.unique(ground["rgb"])) == 1
    for subscription in list(live.rig.node.subscriptions)[-len(heard) - 1 :]:
        live.rig.node.destroy_subscription(subscription)


def test_every_setting_is_a_parameter_with_a_description(live):
    declared = set()
    for node in live.rig.members:
        names = live.rig.call(f"{node}/list_parameters", ListParameters).result.names
        names = [name for name in names if name not in ("use_sim_time", "start_type_description_service")]
        descriptors = live.rig.call(
            f"{node}/describe_parameters", DescribeParameters, names=names
        ).descriptors
        assert [d.name for d in descriptors if d.description] == names
        declared |= set(names)
    undeclared = {leaf.name for leaf in leaves(load_settings(None))} - declared
    # No node adjusts, and this graph has no map.
    assert {name.split(".")[0] for name in undeclared} == {"version", "adjust", "mapping", "localization"}
    assert "mapping" in MappingNode.SECTIONS and "localization" in LocalizationNode.SECTIONS


@pytest.mark.parametrize(("node", "source"), [("lidar_node", "lidar"), ("stereo_bridge", "stereo")])
def test_the_others_carry_on_while_a_front_end_is_killed_and_restarted(live, node, source):
    live.rig.kill(node)
    live.car.ledger.excuse(node)
    assert len(drive(live, 3.5)) > 40
    crawl_until(live, lambda: f"{source}: silent" in live.rig.said("fusion_node"))
    live.rig.start(live.rig.members[node])
    live.car.wait_for_nodes()
    recover(live)


def test_ins_node_coasts_while_fusion_node_is_dead_and_hands_its_state_back(live):
    tf = live.rig.record("/tf", TFMessage)
    crawl_until(live, lambda: tf)
    live.rig.kill("fusion_node")
    live.car.ledger.excuse("fusion_node")
    live.car.drive(0.5)
    live.ins.clear()
    live.car.drive(3)
    live.rig.until(lambda: "coasting" in live.rig.said("ins_node"))
    assert sigma_of(live.ins[-1]) > sigma_of(live.ins[0])
    assert error_of(live, live.ins[-1]) < 4 * sigma_of(live.ins[-1])

    live.rig.start(live.rig.members["fusion_node"])
    live.car.wait_for_nodes()
    drive(live, 3)
    recover(live)
    odom = links_of(tf)["odom", "base_link"]
    steps = np.linalg.norm(np.diff([pose.translation for pose in odom.values()], axis=0), axis=1)
    assert (steps / (np.diff(list(odom)) / SECOND)).max() < 14  # m/s; the street's limit is 12


def test_ins_node_killed_and_restarted(live):
    live.rig.kill("ins_node")
    live.car.ledger.excuse("ins_node")
    assert len(drive(live, 1.5)) > 10
    live.rig.start(live.rig.members["ins_node"])
    live.car.wait_for_nodes()
    live.ins.clear()
    recover(live)
    assert error_of(live, live.ins[-1]) < 2.0


def test_silent_sensors_are_named_and_the_covariance_grows_until_they_are_back(live):
    silent = set(ROLES) - {"imu"}
    stretch = drive(live, 6, without=silent)
    assert sigma_of(stretch[-1]) > 1.05 * sigma_of(stretch[0])
    crawl_until(
        live, lambda: "/car/points: silent: rig has stopped" in live.rig.said("lidar_node"), without=silent
    )
    crawl_until(live, lambda: "/car/gnss/fix: silent" in live.rig.said("fusion_node"), without=silent)
    recover(live)


def test_the_filter_coasts_through_a_silent_imu(live):
    live.car.drive(2.5, without={"imu"})
    live.rig.until(lambda: "imu: silent" in live.rig.said("fusion_node"))
    drive(live, 2)
    recover(live)


def test_a_sensor_that_goes_wrong_in_mid_drive_is_named_and_the_output_stays_bounded(live):
    def too_fast(role, message):
        if role == "wheel_odometry":
            message.twist.twist.linear.x += 3.0
        live.car.send(role, message)

    drive(live, 4, through=too_fast)
    crawl_until(live, lambda: "verdict: degraded" in live.rig.said("fusion_node"), through=too_fast)
    assert "odometer: " in live.rig.said("fusion_node")
    drive(live, 4)
    recover(live)


def test_a_slow_consumer_loses_its_oldest_messages_and_holds_nobody_up(live):
    slow = live.rig.processes["lidar_node"]
    slow.send_signal(signal.SIGSTOP)
    live.car.ledger.excuse("lidar_node")
    del live.rig.processes["lidar_node"]
    try:
        assert len(drive(live, 4)) > 50
    finally:
        live.rig.processes["lidar_node"] = slow
        slow.send_signal(signal.SIGCONT)
    live.rig.until(lambda: "not keeping up" in live.rig.said("lidar_node"))
    recover(live)


def test_reordered_messages_are_used_and_late_ones_are_counted(live):
    rig, car, batch, shuffler = live.rig, live.car, [], random.Random(1)
    resets, late = rig.count("fusion_node", "resets"), rig.count("fusion_node", "imu.late")
    stale = []

    def shuffled(role, message):
        batch.append((role, copy.deepcopy(message)))
        if len(batch) == 5:
            shuffler.shuffle(batch)
            stale.extend(item for item in batch if item[0] == "imu")
            while batch:
                car.send(*batch.pop())

    stamps = [stamp_of(m) for m in drive(live, 3, through=shuffled)]
    for item in batch + stale[:3]:
        car.send(*item)
    stamps += [stamp_of(m) for m in drive(live, 1)]
    assert (np.diff(stamps) > 0).all()
    rig.until(lambda: rig.count("fusion_node", "imu.late") >= late + 3)
    assert (rig.count("fusion_node", "imu.late"), rig.count("fusion_node", "resets")) == (late + 3, resets)


def numbers_in(message):
    """(holder, key) of every floating-point number."""
    for name in message.get_fields_and_field_types():
        value = getattr(message, name)
        if isinstance(value, float):
            yield message, name
        elif isinstance(value, np.ndarray):
            yield value, 0
        elif hasattr(value, "get_fields_and_field_types"):
            yield from numbers_in(value)


def test_nan_in_any_field_is_counted_and_reaches_no_output(live):
    untried, turn = {}, dict.fromkeys(ROLES, 0)

    def spoilt(role, message):
        turn[role] += 1
        numbers = list(numbers_in(message := copy.deepcopy(message)))
        left = untried.setdefault(role, list(range(len(numbers))))
        if role == "points" and turn[role] % 10 == 1:
            np.frombuffer(message.data, np.float32)[:: 1 if turn[role] == 1 else 7] = np.nan
        elif left and (role != "imu" or turn[role] % 3 == 0):
            holder, key = numbers[left.pop()]
            holder.__setitem__(key, math.nan) if key == 0 else setattr(holder, key, math.nan)
        live.car.send(role, message)

    live.ins.clear()
    stretch = drive(live, 3, through=spoilt)
    assert not any(untried.values())
    for odometry in stretch + live.ins:
        assert np.isfinite([h[k] if k == 0 else getattr(h, k) for h, k in numbers_in(odometry)]).all()
    counted = [("fusion_node", f"{sensor}.not_finite") for sensor in ("imu", "gnss", "odometer")]
    live.rig.until(
        lambda: all(live.rig.count(*key) for key in [*counted, ("stereo_bridge", "stereo.not_finite")])
    )
    recover(live)


def test_a_bag_that_loops_starts_every_node_again(live):
    rig, paths = live.rig, live.rig.record("fused/path", Path, 1)
    resets = {name: rig.count(name, "resets") for name in rig.members}
    live.car.rewind()
    live.ins.clear()
    assert error_of(live, drive(live, 3)[-1]) < 0.5
    rig.until(lambda: all(rig.count(name, "resets") == before + 1 for name, before in resets.items()))
    rig.until(lambda: paths and stamp_of(paths[-1]) <= live.car.now)
    assert stamp_of(paths[-1].poses[0]) == live.car.simulation.start
    assert error_of(live, live.ins[-1]) < 0.5
    live.car.drive(4)
    recover(live)


def test_reset_service_starts_a_new_map_at_the_next_fix(live):
    assert live.rig.call("fusion_node/reset", Trigger).success
    reset_at = live.car.now
    live.fused.clear()
    live.car.drive(3)
    live.rig.until(lambda: live.fused and stamp_of(live.fused[-1]) > reset_at + SECOND)
    assert np.linalg.norm(live.car.truth(reset_at)) > 1.0
    moved = np.linalg.norm(live.car.truth(stamp_of(live.fused[-1])) - live.car.truth(reset_at))
    assert np.linalg.norm(position_of(live.fused[-1])) == pytest.approx(moved, abs=6.0)
    assert np.linalg.norm(position_of(live.fused[-1]) - live.car.truth(stamp_of(live.fused[-1]))) > 1.0
    live.car.rewind()  # leave the other tests the map that they know
    live.car.drive(7.5)

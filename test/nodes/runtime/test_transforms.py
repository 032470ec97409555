"""Sharing /tf with other nodes, and topics that do not connect."""

import signal

import numpy as np
import pytest
from ros_rig import LATCHED, Rig, Vehicle, links_of  # isort: split

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu, LaserScan
from tf2_msgs.msg import TFMessage

from msnav.formats.config import load_settings
from msnav.formats.messages.decode import pose_of, stamp_of
from msnav.formats.messages.encode import fill_transform
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.nodes import graph
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario


def transform(stamp, parent, child, pose):
    link = TransformStamped()
    fill_transform(link, stamp, parent, child, pose)
    return TFMessage(transforms=[link])


def start_car(rig, frames=None, tf_topic="/tf", placed=True, **options):
    simulation = Simulation(
        load_scenario("highway", duration_s=600, lidar=None, stereo=None, gnss=None, odometer=None)
    )
    settings = load_settings(
        None, simulation.config | ({} if placed else {"vehicle": {}}), {"frames": frames or {}}
    )
    rig.start(*graph.navigation(settings, {"imu"}))
    tf, ins = rig.record(tf_topic, TFMessage), rig.record("ins/odometry", Odometry)
    return Vehicle(rig, simulation, settings, ("initial_state", "imu"), **options), tf, ins


@pytest.mark.parametrize(
    ("told", "topic"),
    [(True, "tf"), (False, "tf"), (False, "/tf")],
    ids=["switched_off_and_remapped", "unasked_and_remapped", "unasked"],
)
def test_map_to_odom_follows_another_owner_of_odom_to_base_link(told, topic):
    with Rig("/robot", [f"/tf:={topic}"]) as rig:
        car, tf, ins = start_car(rig, {"publish_odom_to_base": not told}, topic)
        wheels, theirs = rig.node.create_publisher(TFMessage, topic, 100), {}

        def with_wheels(role, message):
            car.send(role, message)
            stamp = stamp_of(message)
            seconds = (stamp - car.simulation.start) * 1e-9
            odom_from_map = Pose(rotations.from_rpy(0, 0, 1.0), np.array((100.0, 0.3 * seconds, 70.0)))
            truth = car.simulation.state_at(np.array([stamp]))
            theirs[stamp] = odom_from_map @ Pose(truth.rotations[0], truth.positions[0])
            wheels.publish(transform(stamp, "odom", "base_link", theirs[stamp]))

        def is_following():
            odom = links_of(tf[-4:])["map", "odom"]
            return odom and np.linalg.norm(odom[max(odom)].translation) > 50

        rig.until(is_following, lambda: car.drive(0.05, through=with_wheels))
        begin = car.now
        car.drive(1.0, through=with_wheels)
        rig.until(lambda: stamp_of(ins[-1]) == car.now)
        links = links_of(tf)
        assert all(pose.translation[2] > 50 for t, pose in links["odom", "base_link"].items() if t > begin)
        ours = {stamp_of(m): pose_of(m.pose.pose) for m in ins}
        misses = [
            np.linalg.norm((pose @ theirs[stamp]).translation - ours[stamp].translation)
            for stamp, pose in links["map", "odom"].items()
            if stamp > begin
        ]
        assert np.median(misses) < 0.1  # their odom drifts by 0.3 m/s
        if not told:
            rig.until(lambda: "frames.publish_odom_to_base: false" in rig.said("ins_node"))


def test_best_effort_imu_a_base_footprint_no_map_to_odom_and_ctrl_c():
    with Rig() as rig:
        car, tf, ins = start_car(rig, {"publish_map_to_odom": False}, best_effort={"imu"})
        raised = Pose(np.eye(3), np.array((0.0, 0.0, 0.3)))
        car.static.publish(transform(0, "base_footprint", "base_link", raised))
        rig.until(lambda: ins and ("odom", "base_footprint") in links_of(tf[-1:]), lambda: car.drive(0.05))
        tf.clear()
        car.drive(0.5)
        rig.until(lambda: tf)
        assert links_of(tf).keys() == {("odom", "base_footprint")}
        for process in rig.processes.values():
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 0


@pytest.mark.parametrize("planar", [False, True])
def test_the_base_starts_at_zero_in_odom_and_a_volatile_publisher_loses_no_mounting(planar):
    with Rig("/robot", ["/tf:=tf", "/tf_static:=tf_static"]) as rig:
        mast = Pose(np.eye(3), np.array((0.0, 0.0, 1.2)))
        rig.node.create_publisher(TFMessage, "tf_static", LATCHED).publish(transform(0, "mast", "imu", mast))
        volatile = rig.node.create_publisher(TFMessage, "tf_static", 1)
        car, tf, ins = start_car(rig, {"planar": planar}, "tf", placed=False)

        def as_mounted(role, message):
            if role == "imu":
                message.header.frame_id = "imu"
            car.send(role, message)

        def depth_below_the_imu():
            return car.truth(stamp_of(ins[-1]))[2] - ins[-1].pose.pose.position.z if ins else 0.0

        def go_on():
            volatile.publish(transform(0, "base_link", "mast", Pose(np.eye(3), np.array((0.0, 0.0, 0.3)))))
            car.drive(0.02, through=as_mounted)

        rig.until(lambda: depth_below_the_imu() > 1.4, go_on)
        begin = car.now
        car.drive(0.2, through=as_mounted)
        rig.until(lambda: stamp_of(ins[-1]) == car.now and car.now in links_of(tf[-1:])["map", "odom"])
    links, in_map = links_of(tf), pose_of(ins[-1].pose.pose)
    in_odom = links["odom", "base_link"][car.now]
    climbed = car.truth(car.now)[2] - car.truth(stamp_of(ins[0]))[2]
    on_tf = links["map", "odom"][car.now] @ in_odom
    if planar:
        later = [pose for link in links.values() for stamp, pose in link.items() if stamp > begin]
        assert all(pose.matrix[2] == pytest.approx((0, 0, 1, 0), abs=1e-12) for pose in later)
        assert on_tf.translation[:2] == pytest.approx(in_map.translation[:2])
        assert rotations.to_rpy(on_tf.rotation)[2] == pytest.approx(rotations.to_rpy(in_map.rotation)[2])
    else:
        assert in_odom.translation[2] == pytest.approx(climbed, abs=0.05)
        assert on_tf.matrix == pytest.approx(in_map.matrix)


def test_a_silent_topic_is_reported_with_its_likely_cause():
    with Rig() as rig:
        rig.node.create_publisher(Imu, "/xsens/data", LATCHED)
        rig.node.create_publisher(LaserScan, "/points", LATCHED)
        rig.start(graph.navigation(load_settings(None), {"imu", "lidar"})[0])
        rig.until(lambda: "/imu: silent: nobody publishes it" in rig.said("lidar_node"))
        rig.until(lambda: "/xsens/data" in rig.said("lidar_node"))
        rig.until(lambda: "/points: silent: it carries sensor_msgs/msg/LaserScan" in rig.said("lidar_node"))

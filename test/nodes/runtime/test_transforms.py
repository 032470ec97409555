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


def start_car(rig, frames=None, **options):
    simulation = Simulation(
        load_scenario("highway", duration_s=600, lidar=None, stereo=None, gnss=None, odometer=None)
    )
    settings = load_settings(None, simulation.config, {"frames": frames or {}})
    rig.start(*graph.navigation(settings, {"imu"}))
    tf, ins = rig.record("/tf", TFMessage), rig.record("ins/odometry", Odometry)
    return Vehicle(rig, simulation, settings, ("initial_state", "imu"), **options), tf, ins


@pytest.mark.parametrize("told", [True, False], ids=["switched_off", "unasked"])
def test_map_to_odom_follows_another_owner_of_odom_to_base_link(told):
    with Rig() as rig:
        car, tf, ins = start_car(rig, {"publish_odom_to_base": not told})
        wheels, theirs = rig.node.create_publisher(TFMessage, "/tf", 100), {}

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


def test_a_silent_topic_is_reported_with_its_likely_cause():
    with Rig() as rig:
        rig.node.create_publisher(Imu, "/xsens/data", LATCHED)
        rig.node.create_publisher(LaserScan, "/points", LATCHED)
        rig.start(graph.navigation(load_settings(None), {"imu", "lidar"})[0])
        rig.until(lambda: "/imu: silent: nobody publishes it" in rig.said("lidar_node"))
        rig.until(lambda: "/xsens/data" in rig.said("lidar_node"))
        rig.until(lambda: "/points: silent: it carries sensor_msgs/msg/LaserScan" in rig.said("lidar_node"))

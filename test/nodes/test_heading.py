"""A two-antenna heading, live, as nmea_navsat_driver sends it."""

import math

import numpy as np
import pytest
from ros_rig import Rig, Vehicle  # isort: split

from geometry_msgs.msg import QuaternionStamped
from nav_msgs.msg import Odometry

from msnav.formats.config import load_settings
from msnav.formats.messages.decode import pose_of, stamp_of
from msnav.geometry import rotations
from msnav.nodes import graph
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario


def test_the_filter_takes_its_heading_from_the_receiver():
    simulation = Simulation(load_scenario("street", duration_s=600, lidar=None, stereo=None, odometer=None))
    given = {"gnss": {"heading_offset_deg": 0}, "input": {"gnss_heading_axes": "ned"}}
    settings = load_settings(None, simulation.config, given)

    def true_yaw(stamp):
        return rotations.to_rpy(simulation.state_at(np.array([stamp])).rotations[0])[2]

    with Rig() as rig:
        headings = rig.node.create_publisher(QuaternionStamped, "gnss/heading", 100)
        rig.start(*graph.navigation(settings, {"imu", "gnss"}))
        fused, car = (
            rig.record("fused/odometry", Odometry),
            Vehicle(rig, simulation, settings, ("imu", "gnss_fix")),
        )
        rig.until(headings.get_subscription_count)

        def with_heading(role, message):
            car.send(role, message)
            if role == "gnss_fix":
                heading, half = (
                    QuaternionStamped(header=message.header),
                    (math.pi / 2 - true_yaw(stamp_of(message))) / 2,
                )
                heading.quaternion.z, heading.quaternion.w = math.sin(half), math.cos(half)
                headings.publish(heading)

        car.drive(3, without=("initial_state", "gnss_velocity"), through=with_heading)
        rig.until(
            lambda: (
                rig.count("fusion_node", "gnss_heading.fused") and fused and fused[-1].pose.covariance[35] < 1
            )
        )
    yaw = rotations.to_rpy(pose_of(fused[-1].pose.pose).rotation)[2]
    assert math.remainder(yaw - true_yaw(stamp_of(fused[-1])), math.tau) == pytest.approx(0.0, abs=0.01)
    assert math.degrees(math.sqrt(fused[-1].pose.covariance[35])) == pytest.approx(1.0, abs=0.1)

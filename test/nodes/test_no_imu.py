"""The graph on scans alone."""

from functools import partial

import numpy as np
import pytest
from ros_rig import Rig, Vehicle, links_of, position_of, sigma_of  # isort: split

from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from msnav.errors import InputError
from msnav.formats.config import load_settings
from msnav.formats.messages.decode import pose_of, stamp_of
from msnav.formats.topics import ROLES
from msnav.geometry.pose import Pose
from msnav.nodes import graph
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

NO_IMU = {"input": {"topics": {"imu": ""}}}


def test_scans_are_needed():
    with pytest.raises(InputError, match="needs scans"):
        graph.navigation(load_settings(None, NO_IMU), {"imu", "gnss"})


def test_the_base_is_tracked_on_tf_through_restarts_of_the_nodes_and_of_the_bag():
    simulation = Simulation(load_scenario("street", duration_s=600, stereo=None, scene={"traffic": 0}))
    placed = load_settings(None, simulation.config)
    mount, base = placed.lidar.body_from_lidar.pose, placed.vehicle.body_from_vehicle

    def true_pose(stamp):
        state = simulation.state_at(np.array([stamp]))
        return Pose(state.rotations[0], state.positions[0])

    with Rig() as rig:
        rig.start(*graph.navigation(load_settings(None, NO_IMU), {"imu", "lidar", "gnss"}))
        fused, ins = rig.record("fused/odometry", Odometry), rig.record("ins/odometry", Odometry)
        tf, car = rig.record("/tf", TFMessage), Vehicle(rig, simulation, placed, ("points",))
        car.static.publish(car.encoder.static_transforms(car.now))

        drive = partial(car.drive, without=ROLES.keys() - {"points"})

        def miss_after(seconds):
            """``map`` is the LiDAR at its first scan, and the outputs are those of the base."""
            drive(seconds)
            rig.until(lambda: ins and abs(stamp_of(ins[-1]) - car.now) < 0.25e9)
            lidar_at_first = true_pose(stamp_of(fused[0])) @ mount
            truth = (
                lidar_at_first.inverse()
                @ true_pose(stamp_of(ins[-1]))
                @ (base.pose if base else Pose.identity())
            )
            return np.linalg.norm(position_of(ins[-1]) - truth.translation)

        assert miss_after(11) < min(0.2, 3 * sigma_of(ins[-1]))
        assert np.linalg.norm(position_of(ins[-1])) > 5 and np.linalg.norm(mount.translation) > 0.5
        stamp, last = stamp_of(ins[-1]), pose_of(ins[-1].pose.pose)
        rig.until(lambda: stamp in links_of(tf)["map", "odom"])
        links = links_of(tf)
        assert (links["map", "odom"][stamp] @ links["odom", "base_link"][stamp]).matrix == pytest.approx(
            last.matrix
        )
        rig.until(lambda: all(rig.said(name) == "OK" for name in rig.members), lambda: drive(0.05))

        for node in ("fusion_node", "lidar_node"):
            before = sigma_of(ins[-1])
            rig.kill(node)
            car.ledger.excuse(node)
            rig.start(rig.members[node])
            car.wait_for_nodes()
            assert miss_after(2.5) < min(1.0, 3 * sigma_of(ins[-1])), node
            assert sigma_of(ins[-1]) > before

        car.rewind()
        assert miss_after(2) < 0.2
        rig.until(lambda: all(rig.count(name, "resets") == 1 for name in rig.members))

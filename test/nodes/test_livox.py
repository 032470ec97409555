import numpy as np
import pytest
from ros_rig import Rig  # isort: split

from nav_msgs.msg import Odometry

from msnav.core.measurements import Scan
from msnav.formats.config import load_settings
from msnav.formats.messages.encode import fill_header
from msnav.nodes import graph
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

livox = pytest.importorskip("livox_ros_driver2.msg", reason="needs the messages of Livox's driver")


def test_lidar_node_tracks_custom_messages():
    simulation = Simulation(load_scenario("street", duration_s=0.6, stereo=None))
    settings = load_settings(None, {"input": {"topics": {"imu": ""}}})
    with Rig() as rig:
        publisher = rig.node.create_publisher(livox.CustomMsg, "points", 10)
        updates = rig.record("lidar/odometry", Odometry)
        rig.start(graph.navigation(settings, {"lidar"})[0])
        rig.until(lambda: publisher.get_subscription_count() and rig.node.count_publishers("lidar/odometry"))
        scans = [item for item in simulation.measurements() if isinstance(item, Scan)]
        for scan in scans:
            offsets = np.rint((scan.times - scan.times.min()) * 1e9).astype(int).tolist()
            rows = zip(offsets, scan.points.tolist(), strict=True)
            message = livox.CustomMsg(
                points=[livox.CustomPoint(offset_time=t, x=x, y=y, z=z) for t, (x, y, z) in rows]
            )
            fill_header(message.header, scan.stamp, "livox_frame")
            publisher.publish(message)
        rig.until(lambda: rig.count("lidar_node", "lidar.valid") >= 3)
        rig.until(lambda: updates)
    assert updates[-1].child_frame_id == "livox_frame"

"""Outputs stay bounded, and are free while nobody listens."""

import numpy as np
from ros_rig import Rig  # isort: split

from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2

from msnav.core.estimates import SegmentedScan
from msnav.core.measurements import OdometryUpdate
from msnav.formats.messages.decode import stamp_of
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.nodes.runtime.lidar_display import LidarDisplay
from msnav.nodes.runtime.outputs import MOST_PATH_POSES, PathOutput


def test_a_path_covers_hours_in_a_bounded_number_of_poses():
    with Rig() as rig:
        path, heard, here = PathOutput(rig.node, "path", "map"), rig.record("path", Path), Pose.identity()
        for second in range(1, 36_001):
            path.add(second * SECOND, here, here)
        rig.until(lambda: heard, path.send)
    stamps = [stamp_of(pose) / SECOND for pose in heard[0].poses]
    assert MOST_PATH_POSES / 2 <= len(stamps) <= MOST_PATH_POSES
    assert stamps[0] == 1 and stamps[-1] > 35_800


def test_a_scan_is_segmented_for_display_only_while_someone_subscribes():
    calls = []

    def segmented():
        calls.append(1)
        return SegmentedScan(SECOND, np.ones((2, 3), "f4"), np.array((1, 3), "u1"), np.array((-1, 5), "i4"))

    with Rig() as rig:
        display, here = LidarDisplay(rig.node, "base_link"), Pose.identity()
        update = OdometryUpdate.invalid("lidar", SECOND, here)
        display.show(update, segmented, here)
        assert not calls
        clouds = rig.record("lidar/segmented", PointCloud2)
        rig.until(lambda: clouds, lambda: display.show(update, segmented, here))
    assert clouds[0].width == 2

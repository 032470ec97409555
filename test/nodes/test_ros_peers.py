"""msnav has its own view of PointCloud2 and its own rotations, so as to work without ROS. They must agree."""

import numpy as np
import pytest

from msnav.core.measurements import Scan
from msnav.formats.messages.decode import Decoder
from msnav.formats.messages.encode import fill_scan
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.settings import Settings


@pytest.fixture
def point_cloud2():
    return pytest.importorskip(
        "sensor_msgs_py.point_cloud2", reason="needs sensor_msgs_py, from a full ROS 2"
    )


@pytest.fixture
def scan():
    random = np.random.default_rng(0)
    points, intensities = random.normal(0, 20, (500, 3)), random.uniform(0, 255, 500)
    times, rings = np.linspace(0, 0.099, 500, dtype="f4"), random.integers(0, 16, 500, "u2")
    return Scan(1_700_000_000_000_000_000, points.astype("f4"), times, intensities.astype("f4"), rings)


def test_sensor_msgs_py_reads_the_clouds_that_msnav_writes(point_cloud2, scan):
    cloud = point_cloud2.PointCloud2()
    fill_scan(cloud, scan, point_cloud2.PointField)
    read = point_cloud2.read_points(cloud)
    assert np.array_equal(np.column_stack([read[axis] for axis in "xyz"]), scan.points)
    assert np.array_equal(read["time"], scan.times) and np.array_equal(read["ring"], scan.rings)


def test_msnav_reads_the_clouds_that_sensor_msgs_py_writes(point_cloud2, scan):
    field = point_cloud2.PointField
    layout = [("x", 0, field.FLOAT32), ("y", 4, field.FLOAT32), ("z", 8, field.FLOAT32)]
    layout += [
        ("ring", 12, field.UINT16),
        ("time", 14, field.FLOAT32),
    ]  # unaligned, as Velodyne's driver has it
    fields = [field(name=name, offset=offset, datatype=kind, count=1) for name, offset, kind in layout]
    header = point_cloud2.Header(frame_id="lidar")
    header.stamp.sec = 1_700_000_000
    rows = list(zip(*scan.points.T, scan.rings, scan.times, strict=True))
    read = Decoder(Settings()).scan(point_cloud2.create_cloud(header, fields, rows))
    assert np.array_equal(read.points, scan.points)
    assert read.times == pytest.approx(scan.times, abs=1e-7)


def test_rotations_and_poses_agree_with_tf_transformations():
    tf = pytest.importorskip("tf_transformations", reason="needs tf_transformations, from a full ROS 2")
    random = np.random.default_rng(1)
    for rpy in random.uniform(-1, 1, (200, 3)) * (np.pi, np.pi / 2, np.pi):
        quaternion, shift = np.array(tf.quaternion_from_euler(*rpy)), random.normal(size=3)
        pose = Pose(rotations.from_rpy(*rpy), shift)
        theirs = tf.translation_matrix(shift) @ tf.quaternion_matrix(quaternion)
        assert pose.matrix == pytest.approx(theirs, abs=1e-12)
        assert pose.quaternion == pytest.approx(quaternion * np.sign(quaternion[3]), abs=1e-12)
        assert rotations.to_rpy(pose.rotation) == pytest.approx(tf.euler_from_matrix(theirs), abs=1e-9)
        assert pose.inverse().matrix == pytest.approx(tf.inverse_matrix(theirs), abs=1e-12)

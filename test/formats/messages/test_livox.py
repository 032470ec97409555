"""Messages are serialised by rosbags, from the drivers' own definitions."""

import random

import made_inputs as made
import numpy as np
import pytest
from made_inputs import MS, T0, of_kind
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from msnav.core.measurements import Scan
from msnav.formats.messages.decode import Decoder
from msnav.formats.messages.serialization import deserialize
from msnav.formats.recording import open_recording
from msnav.inspection.findings import inspect_input
from msnav.nodes.replay.playback import open_playback

POINTS = np.random.default_rng(0).normal(0, 5, (50, 3)).astype(np.float32)
OFFSETS = np.arange(50) * 2 * MS


def custom(package="livox_ros_driver2", frame="livox_frame", count=50):
    """A type store that knows the message, and one such message."""
    store, kind = get_typestore(Stores.ROS2_HUMBLE), f"{package}/msg/CustomMsg"
    point = "uint32 offset_time\nfloat32 x\nfloat32 y\nfloat32 z\nuint8 reflectivity\nuint8 tag\nuint8 line"
    sweep = "std_msgs/Header header\nuint64 timebase\nuint32 point_num\nuint8 lidar_id\nuint8[3] rsvd\n"
    store.register(get_types_from_msg(point, f"{package}/msg/CustomPoint"))
    store.register(get_types_from_msg(sweep + "CustomPoint[] points", kind))
    new = store.types[f"{package}/msg/CustomPoint"]
    points = [new(int(OFFSETS[i]), *POINTS[i].tolist(), i, 16, i % 6) for i in range(count)]
    header = made.message("sensor_msgs/Imu", T0, frame).header
    return store, store.types[kind](header, T0, count, 0, np.zeros(3, np.uint8), points)


def assert_is_the_sweep(scan):
    assert scan.stamp == T0 and np.array_equal(scan.points, POINTS)
    assert scan.times == pytest.approx(OFFSETS / 1e9) and scan.intensities.tolist() == list(range(50))


@pytest.mark.parametrize("package", ["livox_ros_driver", "livox_ros_driver2"])
@pytest.mark.parametrize("kind", ["ros1", "db3", "mcap with no definitions"])
def test_sweeps_are_read_inspected_and_replayed(tmp_path, package, kind):
    (store, message), path = custom(package), tmp_path / "run"
    name, data = message.__msgtype__, bytes(store.serialize_cdr(message, message.__msgtype__))
    if kind in ("ros1", "db3"):
        with rosbag1.Writer(path) if kind == "ros1" else rosbag2.Writer(path, version=8) as writer:
            link = writer.add_connection("/livox/lidar", name, typestore=store)
            writer.write(link, T0, store.cdr_to_ros1(data, name) if kind == "ros1" else data)
    else:
        made.mcap_file(path, [("/livox/lidar", T0, (name, "cdr", data))])
    assert_is_the_sweep(*of_kind(open_recording(path), Scan))
    assert "field offset_time, in ns" in inspect_input(path).report()
    playback = open_playback(path)
    [(_, role, played)] = playback.messages()
    assert playback.topics[role][1] == "sensor_msgs/msg/PointCloud2"
    assert_is_the_sweep(Decoder(playback.settings).scan(deserialize(played, playback.topics[role][1], "cdr")))


@pytest.mark.parametrize("little_endian", [True, False])
def test_any_length_of_frame_id_and_either_byte_order(little_endian):
    for length in range(9):
        store, message = custom(frame="f" * length)
        data = store.serialize_cdr(message, message.__msgtype__, little_endian=little_endian)
        cloud = deserialize(data, message.__msgtype__, "cdr")
        assert cloud.header.frame_id == "f" * length
        assert_is_the_sweep(Decoder(made.settings_with()).scan(cloud))


def test_an_empty_sweep_is_one_and_a_damaged_one_is_none_or_whole():
    store, message = custom(count=0)
    name, rng = message.__msgtype__, random.Random(0)
    assert deserialize(store.serialize_cdr(message, name), name, "cdr").width == 0
    data = bytes(store.serialize_cdr(custom()[1], name))
    assert all(deserialize(data[:end], name, "cdr") is None for end in range(len(data)))
    for _ in range(300):
        spoilt = bytearray(data)
        spoilt[rng.randrange(60)] = rng.randrange(256)
        cloud = deserialize(bytes(spoilt), name, "cdr")
        assert cloud is None or len(cloud.data) == 19 * cloud.width <= len(data)


def test_a_point_cloud_goes_first_unless_the_topic_is_named(tmp_path):
    store, message = custom()
    sweep = message.__msgtype__, "cdr", bytes(store.serialize_cdr(message, message.__msgtype__))
    bag = made.mcap_file(
        tmp_path / "a.mcap", [("/livox/lidar", T0, sweep), ("/cloud", T0, made.cloud(POINTS))]
    )
    assert open_recording(bag).settings.input.topics.points == "/cloud"
    config = made.config_file(tmp_path, input={"topics": {"points": "/livox/lidar"}})
    assert_is_the_sweep(*of_kind(open_recording(bag, config), Scan))

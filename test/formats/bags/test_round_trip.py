"""Measurements come back the same through a written bag, through playback, and through rclpy's messages."""

import dataclasses
from importlib import import_module

import made_inputs as made
import numpy as np
import pytest
import yaml
from made_inputs import MS, T0

from msnav.core.estimates import Reference
from msnav.core.measurements import GnssFix, GnssVelocity, ImuSample, InitialState, Scan, SlamPose, WheelSpeed
from msnav.core.resources import shared_file
from msnav.formats.bags.writer import BagWriter
from msnav.formats.config import load_settings
from msnav.formats.conversion import write_bag
from msnav.formats.messages.decode import Decoder
from msnav.formats.messages.encode import Encoder
from msnav.formats.messages.serialization import deserialize
from msnav.formats.recording import open_recording
from msnav.geometry.pose import Pose
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.nodes.replay.playback import open_playback

MOUNT = {"translation_m": [1, 2, 3], "rpy_deg": [10, 20, 30]}
SETTINGS = load_settings(
    None,
    {
        "lidar": {"body_from_lidar": MOUNT},
        "stereo": {"body_from_camera": MOUNT},
        "vehicle": {"body_from_vehicle": MOUNT},
        "gnss": {"lever_arm_m": [0, 0, 1], "second_lever_arm_m": [2, 0, 1]},
    },
)
PLACE, TURN = LocalFrame(0.8, -2.0, 120.0), SETTINGS.lidar.body_from_lidar.pose
POINTS, TIMES = made.sweep(4, 90)
ITEMS = [
    InitialState(T0 + 5 * MS, PLACE, TURN.rotation, np.array([1.0, 2, 3])),
    ImuSample(T0, np.array([0.0, 0.01, 0.02]), np.array([0.0, 1, 9.8])),
    Scan(
        T0 + 1,
        POINTS.reshape(-1, 3),
        np.float32(TIMES - 0.05).ravel(),
        np.ones(360, "f4"),
        np.ones(360, "u2"),
    ),
    SlamPose("stereo", T0 + 2, TURN, 0.01 * np.eye(6)),
    GnssFix(T0 + 3, 0.8, -2.0, 121.0, np.diag([1.0, 2, 3])),
    GnssFix(T0 + 4, 0.8, -2.0, 122.0, None, 1),
    GnssVelocity(T0 + 5, np.array([1.0, 2, np.nan]), None),
    GnssVelocity(T0 + 6, np.array([1.0, 2, 0]), np.eye(3)),
    WheelSpeed(T0 + 7, -2.0, 0.01),
    WheelSpeed(T0 + 8, 3.0),
]


def assert_same(a, b):
    if dataclasses.is_dataclass(a):
        assert type(a) is type(b)
        for field in dataclasses.fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, list):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    elif isinstance(a, np.ndarray | float):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-8)
    else:
        assert a == b


@pytest.fixture
def written(tmp_path):
    truth = Trajectory.from_poses([T0, T0 + MS], [Pose.identity(), TURN])
    with BagWriter(tmp_path / "bag", SETTINGS, {"fusion": {"max_lag_s": 2.5}}) as bag:
        for item in ITEMS:
            bag.write(item)
        bag.write_reference(Reference(truth, PLACE, simulated=True))
    return tmp_path


def test_a_written_bag_gives_back_measurements_settings_and_a_simulated_reference(written):
    recording = open_recording(written)  # the folder above the bag, as the simulator leaves it
    assert_same(list(recording.measurements()), ITEMS)
    assert recording.settings.fusion.max_lag_s == 2.5
    for section in ("lidar", "stereo", "vehicle", "gnss"):
        assert getattr(recording.settings, section) == getattr(SETTINGS, section)
    reference = recording.reference()
    assert reference.simulated and reference.independent
    assert_same(reference.frame, PLACE)
    assert_same(reference.trajectory.pose(1), TURN)


def test_a_written_bag_has_metadata_that_humble_parses_and_passes_the_reference_reader(written):
    from mcap.reader import make_reader

    metadata = yaml.safe_load((written / "bag/metadata.yaml").read_text())["rosbag2_bagfile_information"]
    topics = {t["topic_metadata"]["name"]: t["topic_metadata"] for t in metadata["topics_with_message_count"]}
    assert metadata["version"] < 9
    for name, durability in (("/tf_static", 1), ("/initial_state", 1), ("/points", 2)):
        (qos,) = yaml.safe_load(
            topics[name]["offered_qos_profiles"]
        )  # a string of numbers, not a list of names
        assert (qos["reliability"], qos["durability"]) == (1, durability)
    with (written / "bag" / metadata["relative_file_paths"][0]).open("rb") as file:
        assert (
            len(list(make_reader(file, validate_crcs=True).iter_messages()))
            == metadata["message_count"]
            == 13
        )


@pytest.mark.parametrize("sensors", [None, "imu,gnss"])
@pytest.mark.parametrize("preset_again", [False, True])
def test_a_converted_drive_gives_the_drives_measurements(tmp_path, sensors, preset_again):
    drive = open_recording(made.kitti_drive(tmp_path), sensors=sensors)
    write_bag(drive, tmp_path / "bag")
    bag = open_recording(tmp_path / "bag", shared_file("config/kitti.yaml") if preset_again else None)
    assert_same(list(bag.measurements()), list(drive.measurements()))
    assert bag.settings.model_dump(exclude={"input"}) == drive.settings.model_dump(exclude={"input"})
    assert bag.reference().independent == (sensors is None)
    assert_same(bag.reference().trajectory.positions, drive.reference().trajectory.positions)


@pytest.mark.parametrize("kind", ["drive", "ROS 1", "ROS 2"])
def test_playback_decodes_to_the_recordings_measurements(written, kind):
    path = written / "bag"
    if kind == "drive":
        path = made.kitti_drive(written)
    elif kind == "ROS 1":
        path = made.ros1_bag(written / "old.bag", [*made.imu_run(5), ("/fix", T0 + 1, made.fix())])
    playback = open_playback(path)
    decoder, played = Decoder(playback.settings), list(playback.messages())
    assert [time for time, _, _ in played] == sorted(time for time, _, _ in played)
    items = [
        decoder.decode(role, deserialize(data, playback.topics[role][1], "cdr")) for _, role, data in played
    ]
    assert_same([item for item in items if item], list(playback.recording.measurements()))


def test_rclpy_messages_are_filled_and_decoded_alike(tmp_path, ros):
    wire = import_module("rclpy.serialization")

    def new(name):
        package, _, kind = name.split("/")
        return getattr(import_module(f"{package}.msg"), kind)()

    items = ITEMS + list(open_recording(made.kitti_drive(tmp_path, 2), sensors="stereo").measurements())
    encoder, decoder, decoded = Encoder(SETTINGS, new), Decoder(load_settings(None)), []
    for item in items:
        for role, message in encoder.encode(item):
            decoded.append(
                decoder.decode(role, wire.deserialize_message(wire.serialize_message(message), type(message)))
            )
    assert_same([item for item in decoded if item], items)

"""gps_msgs/GPSFix. Its layout is spelt out here, apart from the reader's."""

import math
import random

import made_inputs as made
import numpy as np
import pytest
from made_inputs import T0, of_kind
from rosbags import rosbag1
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from msnav.core.measurements import GnssFix
from msnav.formats.messages.decode import Decoder
from msnav.formats.messages.serialization import deserialize
from msnav.formats.recording import open_recording
from msnav.nodes.replay.playback import open_playback

STATUS = "std_msgs/Header header\nuint16 used\nint32[] prn\nuint16 seen\nint32[] a\nint32[] b\nint32[] c\n"
STATUS += "int32[] d\nint16 status\nuint16[3] sources"
FIX = "std_msgs/Header header\nGPSStatus status\nfloat64[3] place\nfloat64[13] up_to_err\n"
FIX += "float64[2] horizontal_and_vertical\nfloat64[7] other_errors\nfloat64[9] covariance\nuint8 kind"


def gps_fix(package="gps_msgs", status=19, variance=0.04, errors=(0.0, 0.0)):
    """A type store that knows the message, its type, and its CDR."""
    store, kind = get_typestore(Stores.ROS2_HUMBLE), f"{package}/msg/GPSFix"
    store.register(get_types_from_msg(STATUS, f"{package}/msg/GPSStatus") | get_types_from_msg(FIX, kind))
    header, satellites = made.message("sensor_msgs/Imu", T0, "gps").header, np.arange(5, dtype=np.int32)
    state = store.types[f"{package}/msg/GPSStatus"](
        header, 5, satellites, 5, *[satellites] * 4, status, np.ones(3, np.uint16)
    )
    numbers = np.array((48.0, 11.0, 500.0)), np.ones(13), np.array(errors), np.ones(7)
    message = store.types[kind](header, state, *numbers, variance * np.eye(3).ravel(), 2 * bool(variance))
    return store, kind, bytes(store.serialize_cdr(message, kind))


def decoded(**values):
    _, kind, data = gps_fix(**values)
    return Decoder(made.settings_with()).fix(deserialize(data, kind, "cdr"))


@pytest.mark.parametrize("package", ["gps_msgs", "gps_common"])
def test_fixes_are_read_from_a_bag(tmp_path, package):
    (store, kind, data), path = gps_fix(package), tmp_path / "run"
    if package == "gps_common":
        with rosbag1.Writer(path) as writer:
            writer.write(
                writer.add_connection("/gps", kind, typestore=store), T0, store.cdr_to_ros1(data, kind)
            )
    else:
        made.mcap_file(path, [("/gps", T0, (kind, "cdr", data))])
    recording = open_recording(path, imu=made.imu_csv(tmp_path / "imu.csv"))
    [fix] = of_kind(recording, GnssFix)
    assert (fix.stamp, fix.latitude, fix.longitude, fix.height) == (
        T0,
        math.radians(48),
        math.radians(11),
        500,
    )
    assert fix.covariance == pytest.approx(0.04 * np.eye(3))


def test_a_replay_needs_no_gps_msgs(tmp_path):
    _, kind, data = gps_fix()
    playback = open_playback(
        made.mcap_file(tmp_path / "a", [("/gps", T0, (kind, "cdr", data)), *made.imu_run()])
    )
    [played] = [cdr for _, role, cdr in playback.messages() if role == "gnss_fix"]
    assert playback.topics["gnss_fix"][1] == "sensor_msgs/msg/NavSatFix"
    assert deserialize(played, "sensor_msgs/msg/NavSatFix", "cdr").altitude == 500


def test_a_nav_sat_fix_beside_it_goes_first(tmp_path):
    _, kind, data = gps_fix()
    entries = [("/extended_fix", T0, (kind, "cdr", data)), ("/fix", T0, made.fix()), *made.imu_run()]
    assert open_recording(made.mcap_file(tmp_path / "a", entries)).settings.input.topics.gnss_fix == "/fix"


def test_errors_stand_in_for_a_covariance_and_no_fix_is_dropped():
    sigma = np.sqrt(np.diag(decoded(variance=0.0, errors=(5.0, 8.0)).covariance))
    errors = np.random.default_rng(0).normal(size=(100_000, 3)) * sigma
    assert np.quantile(np.hypot(errors[:, 0], errors[:, 1]), 0.95) == pytest.approx(5.0, rel=0.01)
    assert np.quantile(np.abs(errors[:, 2]), 0.95) == pytest.approx(8.0, rel=0.01)
    assert decoded(variance=0.0, errors=(math.nan, 0.0)).covariance is None
    assert decoded(status=-1) is None


def test_damage_gives_none_or_a_fix():
    (_, kind, data), rng = gps_fix(), random.Random(0)
    assert all(deserialize(data[:end], kind, "cdr") is None for end in range(len(data)))
    for _ in range(300):
        damaged = bytearray(data)
        damaged[rng.randrange(len(data))] = rng.randrange(256)
        message = deserialize(bytes(damaged), kind, "cdr")
        assert message is None or message.position_covariance.shape == (9,)

import shutil
import sqlite3
import struct

import made_inputs as made
import numpy as np
import pytest
from made_inputs import MS, T0, config_file, of_kind

from msnav.core.measurements import GnssFix, ImuSample, Scan, StereoPair, WheelSpeed
from msnav.errors import InputError
from msnav.formats.recording import open_recording

UPRIGHT = (0, 0, 0, 1)
FIXES = [("/gps/fix", T0 + i * 500 * MS + 1, made.fix(T0 + i * 500 * MS + 1)) for i in range(4)]
ENTRIES = sorted(made.imu_run(200, "/xsens/data") + FIXES, key=lambda entry: entry[1])
STAMPS = [time for _, time, _ in ENTRIES]
CLOUDS = [
    ("/top/points", T0 + i * 100 * MS, made.cloud(made.sweep(4, 90)[0], T0 + i * 100 * MS)) for i in range(2)
]
MOUNT = made.transforms(("/imu", "lidar", (1, 2, 3), UPRIGHT))


def stamps_in(path):
    return [item.stamp for item in open_recording(path).measurements()]


def without_metadata(folder):
    (folder / "metadata.yaml").unlink()
    return folder


def split(folder):
    folder.mkdir()
    for part in range(12):
        made.mcap_file(folder / f"run_{part}.mcap", ENTRIES[17 * part : 17 * (part + 1)])
    return folder


UNKNOWN = [
    ("/vendor", T0, ("acme_msgs/msg/Status", "cdr", b"??")),
    ("/imu", T0, ("sensor_msgs/msg/Imu", "json", b"{}")),
]
KINDS = {
    "ROS 1": lambda p: made.ros1_bag(p, ENTRIES),
    "ROS 1, bz2": lambda p: made.ros1_bag(p, ENTRIES, "BZ2"),
    "ROS 1, lz4": lambda p: made.ros1_bag(p, ENTRIES, "LZ4"),
    "db3": lambda p: made.ros2_bag(p, ENTRIES, "SQLITE3"),
    "db3, file compression": lambda p: made.ros2_bag(p, ENTRIES, "SQLITE3", "FILE"),
    "db3, message compression": lambda p: made.ros2_bag(p, ENTRIES, "SQLITE3", "MESSAGE"),
    "db3, no metadata": lambda p: without_metadata(made.ros2_bag(p, ENTRIES, "SQLITE3")),
    "MCAP folder": lambda p: made.ros2_bag(p, ENTRIES),
    "MCAP, file compression": lambda p: made.ros2_bag(p, ENTRIES, "MCAP", "FILE"),
    "MCAP, zstd": lambda p: made.mcap_file(p, ENTRIES, "ZSTD"),
    "MCAP, lz4": lambda p: made.mcap_file(p, ENTRIES, "LZ4"),
    "MCAP, no chunks": lambda p: made.mcap_file(p, ENTRIES, use_chunking=False),
    "MCAP, no summary": lambda p: made.mcap_file(p, ENTRIES, repeat_channels=False, repeat_schemas=False),
    "MCAP, topic after topic": lambda p: made.mcap_file(p, sorted(ENTRIES, key=lambda entry: entry[0])[::-1]),
    "MCAP, unknown types": lambda p: made.mcap_file(p, UNKNOWN + ENTRIES),
    "split": split,
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_bag_gives_the_same_measurements(tmp_path, kind):
    recording = open_recording(KINDS[kind](tmp_path / "run"))
    assert [item.stamp for item in recording.measurements()] == STAMPS
    assert (recording.sensors, recording.span, recording.counts) == (
        {"imu", "gnss"},
        (T0, T0 + 1990 * MS),
        {},
    )
    sample = of_kind(recording, ImuSample)[-1]
    assert (sample.angular_rate.tolist(), sample.specific_force.tolist()) == ([0, 0, 0.01], [0.1, 0.2, 9.8])


@pytest.mark.parametrize("frame", ["", "a", "imu", "imu_link", "vehicle/imu_link"])
@pytest.mark.parametrize("write", [made.ros1_bag, made.mcap_file])
def test_imu_messages_are_unpacked_at_every_alignment(tmp_path, frame, write):
    samples = list(open_recording(write(tmp_path / "run", made.imu_run(3, frame=frame))).measurements())
    assert [sample.specific_force.tolist() for sample in samples] == [[0.1, 0.2, 9.8]] * 3


@pytest.mark.parametrize(
    "kind", ["ROS 1", "ROS 1, bz2", "ROS 1, lz4", "db3", "MCAP, zstd", "MCAP, no chunks", "MCAP folder"]
)
def test_a_bag_cut_short_gives_what_is_whole_and_says_so(tmp_path, kind, caplog):
    path = KINDS[kind](tmp_path / "run")
    file = max(path.iterdir(), key=lambda part: part.stat().st_size) if path.is_dir() else path
    file.write_bytes(file.read_bytes()[: int(0.7 * file.stat().st_size)])
    recording = open_recording(path)
    stamps = [item.stamp for item in recording.measurements()]
    assert 80 < len(stamps) < len(STAMPS) and stamps == STAMPS[: len(stamps)]
    assert recording.counts == {"bag.cut_short": 1}
    assert "cut short" in caplog.text and "messages up to 2023-11-14 22:13:2" in caplog.text


def test_a_ros1_bag_that_was_never_closed_gives_its_open_chunk(tmp_path):
    path = made.ros1_bag(tmp_path / "run.bag.active", ENTRIES[:10])
    data = bytearray(path.read_bytes())
    struct.pack_into("<Q", data, data.index(b"index_pos=") + 10, 0)
    size = data.index(b"size=") + 5
    length_at = 13 + 4096 + 4 + struct.unpack_from("<I", data, 13 + 4096)[0]
    end = length_at + 4 + struct.unpack_from("<I", data, length_at)[0]
    data[size : size + 4] = data[length_at : length_at + 4] = bytes(4)
    path.write_bytes(data[:end])
    assert stamps_in(path) == STAMPS[:10]


def test_messages_still_in_sqlites_journal_are_read_and_the_bag_is_not_touched(tmp_path):
    source = made.ros2_bag(tmp_path / "live", ENTRIES, "SQLITE3") / "live.db3"
    database = sqlite3.connect(source)
    rows = database.execute("SELECT * FROM messages WHERE id > 100").fetchall()
    database.executescript("DELETE FROM messages WHERE id > 100; PRAGMA journal_mode = WAL")
    with database:
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
    crashed = shutil.copytree(source.parent, tmp_path / "crashed")
    database.close()
    before = {path: path.read_bytes() for path in crashed.iterdir()}
    assert stamps_in(crashed) == STAMPS
    assert {path: path.read_bytes() for path in crashed.iterdir()} == before


def test_a_damaged_chunk_is_reported_and_the_rest_is_read(tmp_path):
    path = made.mcap_file(tmp_path / "run.mcap", ENTRIES)
    data = bytearray(path.read_bytes())
    data[data.index(struct.pack("<d", 9.8), len(data) // 2)] ^= 1
    path.write_bytes(data)
    recording = open_recording(path)
    stamps = [item.stamp for item in recording.measurements()]
    assert 170 < len(stamps) < len(STAMPS) and stamps[-1] == STAMPS[-1]
    assert recording.counts == {"bag.damaged_chunks": 1}


def test_a_missing_part_of_a_split_bag_is_reported(tmp_path, caplog):
    folder = split(tmp_path / "run")
    names = sorted(path.name for path in folder.iterdir())
    (folder / "metadata.yaml").write_text(f"rosbag2_bagfile_information: {{relative_file_paths: {names}}}")
    (folder / "run_3.mcap").unlink()
    assert stamps_in(folder) == STAMPS[:51] + STAMPS[68:]
    assert "run_3.mcap is missing" in caplog.text


def test_a_folder_of_unrelated_bags_is_not_taken_for_one(tmp_path):
    for name in ("monday.bag", "tuesday.bag"):
        made.ros1_bag(tmp_path / name, ENTRIES[:5])
    with pytest.raises(InputError, match="several recordings"):
        open_recording(tmp_path)


def test_several_candidates_are_listed_and_the_config_chooses(tmp_path):
    path = made.mcap_file(tmp_path / "run", made.imu_run(5, "/a/imu") + made.imu_run(9, "/car/b/imu"))
    with pytest.raises(InputError, match=r"could be imu: /a/imu, /car/b/imu\. Set input\.topics\.imu"):
        open_recording(path)
    config = config_file(tmp_path, input={"topics": {"imu": "b/imu"}})
    assert len(list(open_recording(path, config).measurements())) == 9
    with pytest.raises(InputError, match=r"'c/imu' has no messages.*Choose from: /a/imu"):
        open_recording(path, config_file(tmp_path, input={"topics": {"imu": "c/imu"}}))


def test_estimates_commands_and_ground_truth_never_pass_for_wheels(tmp_path):
    names = ["/odometry/filtered", "/ground_truth/odom", "/kiss/odometry", "/zed/odom", "/lidar/odometry"]
    others = [(name, T0, made.twist("nav_msgs/Odometry")) for name in names]
    others.append(("/vehicle/cmd_vel", T0, made.twist("geometry_msgs/TwistStamped")))
    assert open_recording(made.mcap_file(tmp_path / "a", ENTRIES + others)).sensors == {"imu", "gnss"}
    others.append(("/simulator/odom", T0, made.twist("nav_msgs/Odometry", linear=(7, 0, 0))))
    assert [
        w.speed for w in of_kind(open_recording(made.mcap_file(tmp_path / "b", ENTRIES + others)), WheelSpeed)
    ] == [7]


@pytest.mark.parametrize(
    "late", [[("/car/tf_static", T0 + 1900 * MS, MOUNT)], [("/tf", T0, MOUNT), ("/tf", T0 + 100 * MS, MOUNT)]]
)
def test_extrinsics_come_from_late_static_or_from_steady_transforms(tmp_path, late):
    recording = open_recording(made.ros1_bag(tmp_path / "run", ENTRIES + CLOUDS + late))
    assert recording.settings.lidar.body_from_lidar.translation_m == (1, 2, 3)
    assert recording.settings.vehicle.body_from_vehicle is None and len(of_kind(recording, Scan)) == 2


def test_a_lidar_with_no_transform_names_the_setting_and_can_be_left_out(tmp_path):
    path = made.mcap_file(tmp_path / "run", ENTRIES + CLOUDS)
    with pytest.raises(InputError, match=r"between 'imu' and 'lidar'.*lidar\.body_from_lidar"):
        open_recording(path)
    assert not of_kind(open_recording(path, sensors="imu,gnss"), Scan)


def test_a_second_antenna_and_a_stereo_pair_are_found_in_a_ros1_bag(tmp_path):
    pixels = np.zeros((6, 8), np.uint8)
    links = [("imu", name, (i, 0, 0), UPRIGHT) for i, name in enumerate(["gps", "rear", "camera_optical"])]
    extra = [("/gnss2/fix", T0, made.fix(frame="rear")), ("/tf_static", T0, made.transforms(*links))]
    for side, baseline in (("left", 0.0), ("right", 0.5)):
        extra.append((f"/cam/{side}/image_mono", T0, made.image(pixels)))
        extra.append((f"/cam/{side}/camera_info", T0 + MS, made.camera_info(baseline=baseline)))
    recording = open_recording(made.ros1_bag(tmp_path / "run", ENTRIES + extra))
    assert sorted(fix.antenna for fix in of_kind(recording, GnssFix)) == [0, 0, 0, 0, 1]
    assert recording.settings.gnss.second_lever_arm_m == (1, 0, 0)
    assert recording.settings.stereo.body_from_camera.translation_m == (2, 0, 0)
    assert of_kind(recording, StereoPair)[0].right_camera.projection[0, 3] == -50


def test_clocks_seconds_apart_are_reported_with_the_offset(tmp_path, caplog):
    early = [("/fix", T0 + i * 10**9, made.fix(T0 + (i - 3) * 10**9)) for i in range(10)]
    path = made.mcap_file(tmp_path / "run", made.imu_run(100, step=100 * MS) + early)
    open_recording(path)
    assert "set input.time_offset_s.gnss: 3.000" in caplog.text
    caplog.clear()
    recording = open_recording(path, config_file(tmp_path, input={"time_offset_s": {"gnss": 3}}))
    assert of_kind(recording, GnssFix)[0].stamp == T0 and "time_offset" not in caplog.text


@pytest.mark.parametrize("index", [0, 20, 150])
def test_one_wild_stamp_costs_one_sample(tmp_path, index):
    entries = made.imu_run(200)
    entries[index][2].header.stamp.sec += 10**6
    recording = open_recording(made.mcap_file(tmp_path / "run", entries))
    assert len(list(recording.measurements())) == 199 and recording.counts == {"imu.wild_stamp": 1}


def test_real_husky_bag_needs_no_config_and_agrees_with_another_reader(data):
    from rosbags.highlevel import AnyReader

    recording = open_recording(data / "bags/husky.bag")
    assert (
        recording.sensors == {"imu", "gnss", "odometer"}
        and recording.settings.vehicle.body_from_vehicle is None
    )
    items = list(recording.measurements())
    with AnyReader([data / "bags/husky.bag"]) as reader:
        assert len(items) == reader.message_count
        link, _, raw = list(reader.messages([c for c in reader.connections if "Imu" in c.msgtype]))[-1]
        expected = reader.deserialize(raw, link.msgtype).angular_velocity
    last = next(item for item in reversed(items) if isinstance(item, ImuSample))
    assert last.angular_rate.tolist() == [expected.x, expected.y, expected.z]


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("novatel.bag", "/gps/imu: a covariance starts with -1"),
        ("db3_zstd", "no topic is of type sensor_msgs/Imu. It holds /rosout"),
        ("split_mcap", "no topic is of type sensor_msgs/Imu. It holds AAA"),
        ("ouster.mcap", "two clocks, set input.time_offset_s.imu"),
        ("hesai_cloud.cdr", "single message, with no topic and no IMU"),
    ],
)
def test_real_bags_that_cannot_be_navigated_say_what_they_lack(data, name, said):
    with pytest.raises(InputError, match=said):
        open_recording(data / "bags" / name)

"""Seeded damage to every kind of input: the readers give finite measurements or raise InputError."""

import contextlib
import random

import made_inputs as made
import numpy as np
import pytest
from made_inputs import MS, POS_HEADER, T0

from msnav.core.measurements import GnssVelocity, Scan
from msnav.errors import InputError
from msnav.formats.recording import open_recording
from msnav.inspection.findings import inspect_input

ROUNDS = 40
WORDS = [
    b"nan",
    b"-inf",
    b"1e999",
    b"9" * 30,
    b"-",
    b",",
    b";",
    b'"',
    b"\n",
    b"\0",
    b" ",
    b":",
    b"[",
    b"&a",
    b"0",
    b"\xff\xff\xff\xff",
]
MOUNTED = {"lidar": {"body_from_lidar": {}}, "input": {"day": "2023-11-14", "time_offset_s": {"imu": 0.01}}}


def damaged(data, rng, binary):
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 2, 5))):
        at, action = rng.randrange(len(data) + 1), rng.random()
        word = rng.choice(WORDS) if action < 0.6 else rng.randbytes(rng.choice((1, 2, 8)))
        if action > 0.93:
            del data[at:]
        else:
            data[at : at + (len(word) if binary else rng.randrange(8))] = word
    return data


def assert_sound(recording):
    """Returns the kinds of measurement that were read."""
    items = list(recording.measurements())
    for item in items:
        assert isinstance(item.stamp, int)
        for name in (
            "angular_rate",
            "specific_force",
            "latitude",
            "longitude",
            "height",
            "speed",
            "times",
            "attitude",
        ):
            if (value := getattr(item, name, None)) is not None:
                assert np.isfinite(value).all(), item
        if isinstance(item, Scan):
            assert item.points.shape[1] == 3 and (item.times is None or len(item.times) == len(item.points))
        if isinstance(item, GnssVelocity):
            assert np.isfinite(item.velocity[:2]).all()
        if (pose := getattr(item, "pose", None)) is not None:
            assert np.isfinite(pose.matrix).all() and np.linalg.det(pose.rotation) == pytest.approx(1)
        if (covariance := getattr(item, "covariance", None)) is not None:
            assert np.linalg.eigvalsh(covariance).min() > 0
    recording.reference()
    return {type(item) for item in items}


def survives(files, binary, arguments, seed):
    """Also fails if the damage always costs a whole kind of measurement."""
    rng, opened = random.Random(seed), 0
    kinds = assert_sound(open_recording(**arguments))
    assert len(kinds) >= len(open_recording(**arguments).sensors)
    for turn in range(ROUNDS):
        path = rng.choice(files)
        original = path.read_bytes()
        path.write_bytes(damaged(original, rng, binary))
        with contextlib.suppress(InputError):
            opened += assert_sound(open_recording(**arguments)) == kinds
        if turn % 6 == 0 and arguments["input"]:
            with contextlib.suppress(InputError):
                inspect_input(arguments["input"]).report()
        path.write_bytes(original)
    assert opened > 0


TEXTS = {
    "pos": POS_HEADER
    + " vn ve vu\n"
    + "".join(f"2023/11/14 22:13:38.{i} 48.1 11.2 500 1 9 .1 .1 .2 0 0 0 1 2 3\n" for i in range(4)),
    "nmea": "".join(
        made.nmea_sentence(f"GPGGA,221320.{i},4830.0,N,01115.0,E,1,9,1.0,450.0,M,47.5,M,,").split("*")[0]
        + "\n"
        + made.nmea_sentence(f"GPRMC,221320.{i},A,4830.0,N,01115.0,E,10.0,90.0,141123,,,A")
        for i in range(3)
    ),
    "table": "time,lat,lon,height,eph,vn,ve\n"
    + "".join(f"1700000000.{i},48.{i},11.2,500,1.5,1,2\n" for i in range(5)),
    "gpx": "<gpx><trk>\n"
    + "".join(
        f'<trkpt lat="48.{i}" lon="11"><ele>5</ele><time>2023-11-14T22:13:20.{i}Z</time></trkpt>\n'
        for i in range(4)
    )
    + "</trk></gpx>",
    "wheels": "time,left,right\n" + "".join(f"1700000000.{i},1.5,1.{i}\n" for i in range(5)),
    "poses": "# t x y z qx qy qz qw\n" + "".join(f"1700000000.{i} {i} 0 0 0 0 0.6 0.8\n" for i in range(5)),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["imu", "config", *TEXTS])
def test_damaged_text_files(tmp_path, kind):
    arguments = {
        "input": None,
        "imu": made.imu_csv(tmp_path / "imu.csv", 8),
        "config": made.config_file(tmp_path, **MOUNTED),
    }
    if kind in TEXTS:
        (tmp_path / kind).write_text(TEXTS[kind])
        arguments[{"poses": "lidar_poses", "wheels": "wheels"}.get(kind, "gnss")] = tmp_path / kind
    survives([arguments.get(kind, tmp_path / kind)], False, arguments, kind)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["ros1", "mcap", "zstd", "db3"])
def test_damaged_bags(tmp_path, kind):
    points, times = made.sweep(2, 8)
    entries = [
        *made.imu_run(6),
        ("/tf_static", T0, made.transforms(("imu", "lidar", (1, 0, 0), (0, 0, 0, 1)))),
        ("/points", T0, made.cloud(points, time=times)),
        ("/fix", T0 + MS, made.fix()),
        ("/gps/vel", T0 + MS, made.twist("geometry_msgs/TwistWithCovarianceStamped", variances=[1] * 6)),
        ("/odom", T0 + MS, made.twist("nav_msgs/Odometry")),
    ]
    if kind == "ros1":
        path = made.ros1_bag(tmp_path / "run", entries)
    elif kind == "db3":
        path = made.ros2_bag(tmp_path / "run", entries, "SQLITE3") / "run.db3"
    else:
        path = made.mcap_file(
            tmp_path / "run", entries, "ZSTD" if kind == "zstd" else "NONE", enable_crcs=False
        )
    survives([path], True, {"input": path}, kind)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_damaged_kitti_drive(tmp_path):
    drive = made.kitti_drive(tmp_path, 2)
    survives(
        sorted(tmp_path.rglob("*.*")), False, {"input": drive, "sensors": "imu,lidar,stereo,gnss"}, "kitti"
    )

"""Exported IMU, GNSS and scanner files as one bag."""

import numpy as np
import pytest

from msnav.errors import InputError
from msnav.formats.recording import open_recording
from msnav.formats.survey.scanner import open_scanner
from msnav.formats.survey.scanner_stream import with_scanner
from msnav.geometry.timescales import SECOND

WEEK_S, START = 3 * 86400 + 43200, 1707307182  # noon of GPS time on 7 February 2024
CONFIG = "lidar: {body_from_lidar: {translation_m: [-0.5, 0, 0.6], rpy_deg: [90, 0, 90]}}\n"


@pytest.fixture
def files(tmp_path):
    noise = np.random.default_rng(0).normal(0, 1e-3, (600, 6))
    imu = np.c_[WEEK_S + np.arange(600) / 300, noise + np.array([0, 0, 0, 0, 0, 9.81])]
    names = "GPS seconds of week,gyro_x,gyro_y,gyro_z,accel_x,accel_y,accel_z"
    np.savetxt(tmp_path / "imu.csv", imu, "%.6f", ",", header=names, comments="")
    rows = [f"2024/02/07 12:00:{0.2 * i:06.3f} 52.0 5.0 50.0 1 12 0.01 0.01 0.02" for i in range(10)]
    names = "%  GPST latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m)"
    (tmp_path / "gnss.pos").write_text("\n".join([names, *rows]) + "\n")
    times = np.arange(3000) / 2000 + 0.0002
    points = np.c_[43200 + times, 5 * np.cos(times * 300), 5 * np.sin(times * 300), 0 * times]
    np.savetxt(tmp_path / "scanner.csv", points, "%.6f", ",", header="time,x,y,z", comments="")
    return tmp_path, times, points[:, 1:]


def test_a_scanner_in_seconds_of_day_joins_an_imu_in_seconds_of_week(files, msnav):
    folder, times, points = files
    (folder / "rig.yaml").write_text(CONFIG + "input: {time_offset_s: {lidar: 0.25}}")
    given = {"imu": "imu.csv", "gnss": "gnss.pos", "scanner": "scanner.csv", "config": "rig.yaml"}
    msnav(
        "convert", "bag", *(word for flag, name in given.items() for word in (f"--{flag}", name)), cwd=folder
    )
    assert open_recording(folder / "bag").sensors == {"imu", "gnss", "lidar"}
    scanner = open_scanner(folder / "bag")
    (block,) = scanner.blocks()
    assert (block.zero - START * SECOND) / SECOND + block.seconds == pytest.approx(times + 0.25, abs=1e-6)
    assert block.points == pytest.approx(points, abs=1e-5)
    assert scanner.settings.lidar.body_from_lidar.translation_m == pytest.approx((-0.5, 0, 0.6))


def test_a_scanner_with_no_mounting_names_the_setting(files):
    folder = files[0]
    recording = open_recording(None, imu=folder / "imu.csv", gnss=folder / "gnss.pos")
    with pytest.raises(InputError, match=r"lidar\.body_from_lidar"):
        with_scanner(recording, folder / "scanner.csv", None)

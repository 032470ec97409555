import made_inputs as made
import numpy as np
import pytest
import yaml
from made_inputs import MS, T0, of_kind

from msnav.core.measurements import ImuSample
from msnav.errors import InputError
from msnav.formats.recording import open_recording
from msnav.inspection.findings import inspect_input
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario


def test_one_call_lists_every_problem_and_writes_a_config_that_mends_what_it_can(msnav, tmp_path):
    entries = (
        made.imu_run(200, force=(0, 0, -1.0)) + made.imu_run(600, force=(0, 0, -1.0), rate=(0, 0, 12.0))[400:]
    )
    entries += [
        ("/points", T0 + i * 100 * MS, made.cloud(made.sweep()[0], T0 + i * 100 * MS)) for i in range(3)
    ]
    bag, config = made.mcap_file(tmp_path / "run.mcap", entries), tmp_path / "start.yaml"
    said = msnav("inspect", bag, "--write-config", config).stdout
    for fact in (
        "100.0 Hz, 1 gaps, the longest 2.010 s",
        "16 beams from -15.0 to 15.0 deg",
        "times come from azimuth",
    ):
        assert fact in said
    problems = said.split("Problems that stop a run")[1]
    assert all(
        key in problems for key in ("imu_accel_unit", "imu_axes", "imu_gyro_unit", "lidar.body_from_lidar")
    )
    sample = of_kind(open_recording(bag, config, "imu"), ImuSample)[-1]
    np.testing.assert_allclose([sample.specific_force[2], sample.angular_rate[2]], [9.80665, -np.radians(12)])
    assert "lidar" not in yaml.safe_load(config.read_text())  # a mounting is never made up
    assert "--overwrite" in msnav("inspect", bag, "--write-config", config, code=2).stderr


def test_a_profiler_is_recognised_and_control_characters_in_names_are_not_printed(tmp_path):
    profile = made.sweep(3)[0][1]
    entries = [("/scan\x1b[2J", T0, made.cloud(profile[:, [2, 0, 1]].copy()))]
    said = inspect_input(made.mcap_file(tmp_path / "run.mcap", entries)).report()
    assert "2D profiler" in said and "\x1b" not in said


def test_the_reference_is_not_offered_as_a_wheel(tmp_path):
    Simulation(load_scenario("demo", duration_s=1, lidar=None, stereo=None)).write(tmp_path)
    said = inspect_input(tmp_path).report()
    assert "input.topics.reference: /reference" in said and "wheel_odometry" not in said


def test_what_cannot_be_read_at_all_is_an_error(tmp_path):
    (tmp_path / "notes.txt").write_text("no data here")
    with pytest.raises(InputError, match="not a ROS 1 bag"):
        inspect_input(tmp_path / "notes.txt")


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        (
            "bags/ouster.mcap",
            ["64 beams", "field t, in ns", "+0.0 to +99.9 ms", "rpy_deg: [0.0, 0.0, 180.0]"],
        ),
        ("bags/hesai_cloud.cdr", ["32 beams", "field timestamp, in s, absolute", "+0.0 to +49.8 ms"]),
        ("bags/novatel.bag", ["novatel_oem7_msgs/CORRIMU", "no usable IMU sample"]),
        ("bags/db3_zstd", ["/rosout (rcl_interfaces/Log): 6 messages", "has no imu"]),
        ("bags/split_mcap", ["AAA (std_msgs/String): 804 messages", "has no imu"]),
        ("gnss/hemisphere.nmea", ["21 fixes", "42.363", "--imu"]),
        (
            "kitti/2011_09_26/2011_09_26_drive_0009_sync",
            ["51 frames", "about 64 beams", "sensors: imu, lidar"],
        ),
    ],
)
def test_real_files_are_described(data, name, facts):
    said = inspect_input(data / name).report()
    assert [fact for fact in facts if fact not in said] == [], said

import json
import logging

import made_inputs as made
import numpy as np
import pytest
import yaml
from made_drives import STRAIGHT, TOWN, Drive
from made_inputs import of_kind
from scipy.spatial.transform import Rotation

from msnav.core.measurements import GnssVelocity, ImuSample, WheelSpeed
from msnav.errors import InputError
from msnav.formats.recording import open_recording
from msnav.inspection.diagnosis import Opener, diagnose, open_mended
from msnav.inspection.findings import inspect_input

MOUNT = {"body_from_lidar": {"translation_m": [0.3, 0.0, 0.5], "rpy_deg": [0.0, 0.0, 0.0]}}


def diagnosed(folder, drive=None, files=None, **layer):
    reopen = Opener(drive and drive.bag(folder), made.config_file(folder, **layer), None, files or {})
    return diagnose(reopen({}), reopen)


def remedies(found):
    return [mistake.remedy for mistake in found.mistakes]


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_faultless_drive_passes_every_test(tmp_path):
    drive = Drive(rocking_deg=8).imu().fixes(0.02, (0.5, 0, 0.6)).gnss_velocity().wheels().poses()
    found = diagnosed(tmp_path, drive, gnss={"lever_arm_m": [0.5, 0, 0.6]}, lidar=MOUNT)
    assert not found.mistakes and [each.verdict for each in found.others] == ["passed"] * 7


def test_what_the_motion_does_not_show_is_neither_passed_nor_mended(tmp_path):
    bag = Drive(STRAIGHT).imu(lambda rate: rate * [1, 1, -1]).fixes(0.02).bag(tmp_path)
    said = inspect_input(bag).report()
    assert "No problem found" not in said and "Set-up mistakes" not in said
    assert all(
        part in said.split("Could not be tested")[1] for part in ("gyro's x, y, z", "clock", "lever arm")
    )


@pytest.mark.parametrize(
    ("gyro", "accel", "remedy"),
    [
        ([[1, 0, 0], [0, 1, 0], [0, 0, -1]], np.eye(3), {"input.imu_gyro_remap": "x,y,-z"}),
        ([[0, 1, 0], [-1, 0, 0], [0, 0, 1]], np.eye(3), {"input.imu_gyro_remap": "-y,x,z"}),
        (np.eye(3), np.diag([-1, 1, 1]), {"input.imu_accel_remap": "-x,y,z"}),
    ],
)
def test_an_imu_axis_with_the_wrong_sign_or_place_is_put_right(tmp_path, gyro, accel, remedy):
    drive = Drive(rocking_deg=8).imu(lambda v: v @ np.transpose(gyro), lambda v: v @ np.transpose(accel))
    found = diagnosed(tmp_path, drive.fixes(0.02))
    assert remedies(found) == [remedy]
    samples = of_kind(found.recording, ImuSample)
    np.testing.assert_allclose([each.angular_rate for each in samples], drive.rate[::5], atol=0.01)
    np.testing.assert_allclose([each.specific_force for each in samples], drive.force[::5], atol=0.1)


def test_gravity_alone_shows_a_wrong_roll_rate(tmp_path):
    found = diagnosed(tmp_path, Drive([(30, 0, 0)], rocking_deg=8).imu(lambda rate: rate * [-1, 1, 1]))
    assert remedies(found) == [{"input.imu_gyro_remap": "-x,y,z"}]


def test_a_yaw_rate_that_only_the_wheels_contradict_is_named_but_not_changed(tmp_path):
    (mistake,) = diagnosed(tmp_path, Drive().imu(lambda rate: rate * [1, 1, -1]).wheels()).mistakes
    assert "opposite signs" in mistake.why and not mistake.remedy


def test_overriding_the_config_is_said_and_can_be_turned_off(tmp_path, caplog):
    bag = Drive().imu().fixes().bag(tmp_path)
    for mode, unit, words in (
        ("mend", "rad/s", 'in place of the config\'s input.imu_gyro_unit: "deg/s"'),
        ("warn", "deg/s", 'Set input.imu_gyro_unit: "rad/s"'),
        ("none", "deg/s", ""),
    ):
        caplog.clear()
        config = made.config_file(tmp_path, input={"imu_gyro_unit": "deg/s", "setup_check": mode})
        assert open_mended(bag, config).settings.input.imu_gyro_unit == unit
        assert [words in line for line in warnings(caplog)] == [True] * bool(words)


@pytest.mark.parametrize(
    ("late", "sensor", "offset"),
    [({"gnss": 18}, "gnss", -18), ({"imu": 1.5}, "imu", -1.5), ({"odometer": -2}, "odometer", 2)],
)
def test_the_clock_that_the_others_contradict_is_moved(tmp_path, late, sensor, offset):
    drive = Drive().imu(late_s=late.get("imu", 0)).fixes(0.1, late_s=late.get("gnss", 0))
    found = diagnosed(tmp_path, drive.wheels(late_s=late.get("odometer", 0)))
    assert remedies(found) == [{f"input.time_offset_s.{sensor}": pytest.approx(offset, abs=0.1)}]
    assert ("leap seconds" in found.mistakes[0].why) == (offset == -18)


@pytest.mark.parametrize(
    ("alter", "remedy"),
    [
        (lambda v: v[:, [1, 0, 2]] * [1, 1, -1], {"input.gnss_velocity_axes": "ned"}),
        (lambda v: v * 100, {"input.gnss_velocity_scale": 0.01}),
        (lambda v: Rotation.from_euler("z", 40, degrees=True).apply(v), {"input.topics.gnss_velocity": ""}),
        (np.abs, {"input.topics.gnss_velocity": ""}),
        (np.zeros_like, {"input.topics.gnss_velocity": ""}),
    ],
)
def test_a_gnss_velocity_is_used_rightly_or_not_at_all(tmp_path, alter, remedy):
    drive = Drive().imu().fixes().gnss_velocity(alter)
    found = diagnosed(tmp_path, drive)
    assert remedies(found) == [remedy]
    used = np.reshape([each.velocity for each in of_kind(found.recording, GnssVelocity)], (-1, 3))
    np.testing.assert_allclose(used, drive.velocity[::50] if all(remedy.values()) else used[:0], atol=0.15)


def test_a_gnss_velocity_in_the_vehicles_axes_is_named_and_left_out(tmp_path, caplog):
    drive = Drive()
    recording = open_mended(drive.imu().fixes().gnss_velocity(drive.attitude.inv().apply).bag(tmp_path))
    assert not of_kind(recording, GnssVelocity) and "in the vehicle's axes" in warnings(caplog)[0]


@pytest.mark.parametrize(
    ("fault", "posed", "remedy"),
    [
        ("zero", True, {"input.wheel_speed_from": "pose"}),
        ("unsigned", True, {"input.wheel_speed_from": "pose"}),
        ("fixed frame", True, {"input.wheel_speed_from": "pose"}),
        ("km/h", True, {"input.wheel_speed_scale": 0.277778}),
        ("negated", False, {"input.wheel_speed_scale": -1.0}),
        ("zero", False, {"input.topics.wheel_odometry": ""}),
        ("unsigned", False, {"input.topics.wheel_odometry": ""}),
        ("fixed frame", False, {"input.topics.wheel_odometry": ""}),
    ],
)
def test_a_wheel_twist_is_used_rightly_or_not_at_all(tmp_path, fault, posed, remedy):
    drive = Drive()
    alter = {
        "zero": np.zeros_like,
        "unsigned": np.abs,
        "fixed frame": lambda v: drive.velocity,
        "km/h": lambda v: 3.6 * v,
        "negated": np.negative,
    }[fault]
    found = diagnosed(tmp_path, drive.imu().fixes().wheels(alter, posed), vehicle={"body_from_vehicle": {}})
    assert remedies(found) == [remedy]
    used = of_kind(found.recording, WheelSpeed)
    true = np.interp([(each.stamp - made.T0) / 1e9 for each in used], drive.t, drive.speed)
    np.testing.assert_allclose([each.speed for each in used], true, atol=0.05)
    assert len(used) > 400 if all(remedy.values()) else not used


@pytest.mark.parametrize(("alter", "kept"), [(lambda speed: 3.6 * speed, True), (np.abs, False)])
def test_a_wheel_file_is_used_rightly_or_not_at_all(tmp_path, alter, kept):
    drive = Drive()
    rows = np.c_[made.T0 / 1e9 + drive.t, alter(drive.speed)][::10]
    np.savetxt(tmp_path / "wheels.csv", rows, "%.4f", ",", header="time,speed")
    used = of_kind(open_mended(drive.imu().fixes().bag(tmp_path), wheels=tmp_path / "wheels.csv"), WheelSpeed)
    np.testing.assert_allclose([each.speed for each in used], drive.speed[::10] if kept else [], atol=0.05)


def test_with_no_fixes_the_accelerometer_shows_a_wheel_files_clock_and_unit(tmp_path):
    drive, file = Drive().imu(), tmp_path / "wheels.csv"
    rows = np.column_stack([made.T0 / 1e9 + 3 + drive.t, 3.6 * drive.speed])[::10]
    np.savetxt(file, rows, "%.3f", ",", header="time,speed", comments="")
    assert remedies(diagnosed(tmp_path, drive, {"wheels": file})) == [
        {"input.time_offset_s.odometer": pytest.approx(-3, abs=0.1)},
        {"input.wheel_speed_scale": 0.277778},
    ]


@pytest.mark.parametrize("seed", range(12))
def test_short_and_broken_recordings_raise_no_alarm_and_no_error(tmp_path, seed):
    """Each sensor starts and ends anywhere, and has gaps."""
    rng = np.random.default_rng(seed)
    drive = Drive(TOWN[: rng.integers(1, 6)], seed=seed).imu().fixes(0.05).gnss_velocity().wheels().poses()
    kept = []
    for topic in sorted({entry[0] for entry in drive.entries}):
        entries = [entry for entry in drive.entries if entry[0] == topic]
        count = len(entries) if topic == "/imu" else rng.choice([1, 2, 5, len(entries)])
        gap = rng.integers(count) + 1
        kept += entries[:gap] + entries[gap + rng.integers(count) // 3 : count]
    drive.entries = kept
    assert not diagnosed(tmp_path, drive, lidar=MOUNT, vehicle={"body_from_vehicle": {}}).mistakes


def test_wheels_that_stand_are_believed_while_the_fixes_wander(tmp_path):
    drive = Drive([(90, 0, 0)]).imu().wheels().gnss_velocity(np.zeros_like)
    drive.place = 6 * np.sin(np.outer(drive.t, [0.3, 0.2, 0.1]))
    assert not diagnosed(tmp_path, drive.fixes(0.5)).mistakes


@pytest.mark.parametrize(
    ("stated", "mended"),
    [([-0.7, 0.0, -0.4], [0.7, 0.0, 0.4]), ([0.0, 0.8, 0.4], pytest.approx([0.7, 0.0, 0.4], abs=0.1))],
)
def test_a_wrong_lever_arm_shows_in_the_turns(tmp_path, stated, mended):
    found = diagnosed(tmp_path, Drive().imu().fixes(0.02, (0.7, 0, 0.4)), gnss={"lever_arm_m": stated})
    assert remedies(found) == [{"gnss.lever_arm_m": mended}]


@pytest.mark.parametrize(
    ("yaw", "wheels", "wrong"), [(90, False, True), (180, True, True), (180, False, False)]
)
def test_bends_show_that_the_imu_is_turned_on_the_vehicle(tmp_path, yaw, wheels, wrong):
    drive = Drive().imu().wheels() if wheels else Drive().imu().fixes()
    found = diagnosed(tmp_path, drive, vehicle={"body_from_vehicle": {"rpy_deg": [0, 0, yaw]}})
    assert len(found.mistakes) == wrong
    assert found.recording.settings.vehicle.body_from_vehicle.rpy_deg == (0, 0, 0 if wrong else yaw)


@pytest.mark.parametrize("rpy_deg", [(0, 0, 180), (180, 0, 90), (-90, 0, -90)])
def test_a_mounting_that_is_off_by_right_angles_is_put_right(tmp_path, rpy_deg):
    found = diagnosed(tmp_path, Drive().imu().poses(rpy_deg), lidar=MOUNT)
    mount = found.recording.settings.lidar.body_from_lidar
    true = Rotation.from_euler("xyz", rpy_deg, degrees=True).as_matrix()
    np.testing.assert_allclose(mount.pose.rotation, true, atol=1e-6)
    assert mount.translation_m == (0.3, 0, 0.5) and len(found.mistakes) == 1


def test_an_odometry_also_shows_a_wrong_gyro_and_its_own_late_clock(tmp_path):
    found = diagnosed(tmp_path, Drive().imu(lambda rate: rate * [1, 1, -1]).poses(), lidar=MOUNT)
    assert remedies(found) == [{"input.imu_gyro_remap": "x,y,-z"}]
    found = diagnosed(tmp_path, Drive().imu().poses(late_s=0.6), lidar=MOUNT)
    assert remedies(found) == [{"input.time_offset_s.lidar": pytest.approx(-0.6, abs=0.05)}]


def test_a_sensor_that_nothing_mends_is_left_out_or_stops_the_run(tmp_path, caplog):
    drive, config = Drive().imu().poses((0, 0, 135)), made.config_file(tmp_path, lidar=MOUNT)
    with pytest.raises(InputError, match=r"13\d degrees off.*lidar\.body_from_lidar"):
        open_mended(drive.bag(tmp_path), config)
    assert open_mended(drive.fixes().bag(tmp_path), config).sensors == {"imu", "gnss"}
    assert "goes without it" in warnings(caplog)[0]


def test_clouds_that_stand_still_while_the_imu_turns_stop_the_run(tmp_path):
    rays = made.sweep()[0].reshape(-1, 3)
    walls = np.where(rays > 0, (9, 6, 1.5), (-7, -4, -1)) / np.where(rays == 0, -1e-9, rays)
    room = rays * walls.min(axis=1, keepdims=True)
    drive = Drive([(2, 0, 0), (3, 1, 30)]).imu()
    for stamp in range(made.T0, made.T0 + 5000 * made.MS, 200 * made.MS):
        noisy = room + drive.rng.normal(0, 0.01, room.shape)
        drive.entries.append(("/points", stamp, made.cloud(noisy, stamp, frame="vision")))
    with pytest.raises(InputError, match="the frame 'vision', which is not on the body"):
        open_mended(drive.bag(tmp_path), made.config_file(tmp_path, lidar=MOUNT))


def test_clouds_in_the_odom_frame_are_not_met_with_advice_to_give_a_mounting(tmp_path):
    clouds = [("/points", made.T0, made.cloud(made.sweep()[0], frame="robot/odom"))]
    with pytest.raises(InputError, match="'robot/odom', which is not on the body"):
        open_recording(made.mcap_file(tmp_path / "run.mcap", made.imu_run() + clouds))


def test_inspect_names_saturation(tmp_path):
    drive = Drive([(3, 0, 0), (3, 0, 300), (3, 0, 0)])
    said = inspect_input(drive.imu(lambda rate: rate.clip(max=np.radians(250))).bag(tmp_path)).report()
    assert "gyro saturates at 250 deg/s on z" in said and "accelerometer saturates" not in said
    drive.entries.clear()
    assert "saturates" not in inspect_input(drive.imu().bag(tmp_path)).report()


def test_an_unused_topic_and_a_run_on_the_imu_alone_are_announced(tmp_path, caplog):
    bag = Drive([(4, 1, 0)]).imu().wheels(topic="/base/state").wheels(topic="/ground_truth").bag(tmp_path)
    open_mended(bag, sensors="imu")
    assert not warnings(caplog)
    open_mended(bag)
    unused, alone = warnings(caplog)
    assert unused.startswith("/base/state is not used") and alone.startswith("Only the IMU is used")


def test_a_run_and_inspect_both_record_the_remedy(msnav, tmp_path):
    bag = Drive().imu().fixes().gnss_velocity(lambda v: v[:, [1, 0, 2]] * [1, -1, 1]).bag(tmp_path)
    assert "warning: The velocity on /gps/vel" in msnav("run", bag, "--out", tmp_path / "out").stderr
    for text in ((tmp_path / "out/config.yaml").read_text(), inspect_input(bag).config()):
        assert yaml.safe_load(text)["input"]["gnss_velocity_axes"] == "nwu"
    counts = json.loads((tmp_path / "out/metrics.json").read_text())["counts"]
    assert counts["gnss_velocity.fused"] > 140 and not counts.get("gnss.rejected")


def platform(data, name):
    folder = data / "platforms" / name
    files = {"imu": folder / "imu.csv", "gnss": folder / "gnss.pos"}
    return files, json.loads((folder / "case.json").read_text())["settings"]


@pytest.mark.parametrize("name", ["walk", "plane", "px4", "rover", "moto", "kitti05"])
def test_real_platforms_raise_no_alarm(data, tmp_path, name):
    files, layer = platform(data, name)
    assert not diagnosed(tmp_path, None, files, **layer).mistakes


def test_real_leap_seconds_and_a_phone_as_ios_logs_it(data, tmp_path):
    assert remedies(diagnosed(tmp_path, None, platform(data, "walk")[0])) == [
        {"input.time_offset_s.imu": -18.0}
    ]
    files = platform(data, "moto")[0]
    header, *rows = files["imu"].read_text().splitlines()
    negated = np.loadtxt(rows, delimiter=",") * [1, -1, -1, -1, 1, 1, 1]
    np.savetxt(tmp_path / "ios.csv", negated, "%.6f", ",", header=header, comments="")
    found = diagnosed(tmp_path, None, files | {"imu": tmp_path / "ios.csv"}, input={"imu_axes": "frd"})
    assert remedies(found) == [{"input.imu_accel_remap": "-x,-y,-z", "input.imu_axes": "flu"}]


def test_a_real_slow_robot_on_its_side_shows_its_yaw_rate(data, tmp_path):
    for remap, mended in (("x,y,z", []), ("x,-y,z", [{"input.imu_gyro_remap": "x,y,z"}])):
        reopen = Opener(data / "bags/husky.bag", made.config_file(tmp_path, input={"imu_gyro_remap": remap}))
        assert remedies(diagnose(reopen({}), reopen)) == mended

"""msnav calibrate, from a recording to a run with its config."""

import json

import numpy as np
import pytest
import real_scans
import yaml
from made_inputs import config_file, imu_csv
from made_motions import recorded_imu
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

from msnav.cli.main import build_app
from msnav.core.estimates import Reference
from msnav.core.measurements import Scan
from msnav.errors import InputError
from msnav.formats.config import load_settings
from msnav.formats.recording import open_recording
from msnav.offline import process
from msnav.simulation.drive import Simulation
from msnav.simulation.export import write_drive
from msnav.simulation.scenario import load_scenario


def calibrate(*arguments):
    done = CliRunner().invoke(build_app(), ["calibrate", *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0
    return done


def degrees_apart(a, b):
    return np.degrees(Rotation.from_matrix(a @ b.T).magnitude())


def aligned_rmse(track, reference):
    reference = reference.select(track.covers(reference.stamps))
    ours, theirs = (p - p.mean(axis=0) for p in (track.at(reference.stamps).positions, reference.positions))
    assert len(ours) > 250
    return Rotation.align_vectors(ours, theirs)[1] / np.sqrt(len(ours))


def sensors_in(folder):
    return json.loads((folder / "metrics.json").read_text())["sensors"]


def test_real_scans_at_any_angle_and_on_another_clock_give_a_good_run(data, tmp_path):
    source, turn = data / "scans/avia_hku2", Rotation.from_euler("xyz", (140, -50, 75), degrees=True)
    scans = [
        Scan(scan.stamp + 170_000_000, np.float32(scan.points @ turn.as_matrix()), None)
        for scan in real_scans.read_scans(source)
    ]
    samples = recorded_imu(source)
    reference, measurements = (
        real_scans.read_reference(source),
        sorted(samples + scans, key=lambda m: m.stamp),
    )
    carried = {"input": {"point_time_field": "none"}, "vehicle": {"wheeled": False}}
    write_drive(tmp_path, measurements, Reference(reference, None), carried, None)
    with pytest.raises(InputError, match="msnav calibrate"):
        open_recording(tmp_path / "bag")

    calibrate(tmp_path / "bag", "--out", tmp_path / "out")
    recording = open_recording(tmp_path / "bag", tmp_path / "out/config.yaml")
    assert degrees_apart(recording.settings.lidar.body_from_lidar.pose.rotation, turn.as_matrix()) < 1.0
    assert recording.settings.input.time_offset_s.lidar == pytest.approx(-0.17, abs=0.01)
    run = process(recording)
    assert aligned_rmse(run.tracks["lidar"], reference) < 0.2
    assert aligned_rmse(run.fused.trajectory, reference) < 0.5  # as with the maker's mounting


def test_a_car_with_everything_wrong_is_put_right_and_keeps_the_time_of_gnss(tmp_path):
    faults = {
        "imu": {"clock_offset_s": 0.2},
        "gnss": {"lever_arm_error_m": (-0.8, 0.5, 0.0), "second_lever_arm_m": (-1.0, 0.0, 0.8)},
        "odometer": {"fixed_scale_percent": 12.0},
        "stereo": {"mounting_error_deg": (20, -30, 10), "clock_offset_s": 0.05, "drift_deg_rt_m": 0.005},
    }
    drive = Simulation(load_scenario("suburb", duration_s=60, lidar=None, **faults), 0)
    drive.write(tmp_path)
    own = config_file(tmp_path, fusion={"output_rate_hz": 10}, input={"wheel_speed_scale": 1.05})
    calibrate(tmp_path / "bag", "--config", own, "--out", tmp_path / "out")

    found = load_settings(tmp_path / "out/config.yaml")
    assert found.fusion.output_rate_hz == 10
    assert found.input.wheel_speed_scale == pytest.approx(1 / 1.12, abs=0.002)
    assert found.gnss.lever_arm_m == pytest.approx(drive.gnss.lever_arms[0], abs=0.03)
    assert (
        degrees_apart(found.stereo.body_from_camera.pose.rotation, drive.stereo.body_from_camera.rotation)
        < 0.5
    )
    offsets = {"imu": -0.2, "lidar": 0.0, "stereo": -0.05, "gnss": 0.0, "odometer": 0.0}
    assert found.input.time_offset_s.model_dump() == pytest.approx(offsets, abs=0.01)
    assert sensors_in(tmp_path / "out")["gnss2"]["lever_arm_m"]["value"] == pytest.approx(
        (-1, 0, 0.8), abs=0.03
    )
    track = process(open_recording(tmp_path / "bag", tmp_path / "out/config.yaml")).fused.trajectory
    track = track.select(drive.truth.trajectory.covers(track.stamps))
    assert np.sqrt(np.mean((track.positions - drive.state_at(track.stamps).positions) ** 2)) < 0.03


def test_kitti_keeps_the_height_that_level_driving_cannot_show(drive, tmp_path):
    done = calibrate(drive("2011_09_26", 5), "--sensors", "imu,lidar", "--out", tmp_path)
    lidar = sensors_in(tmp_path)["lidar"]
    worst = lidar["lever_arm_m"]["directions"][-1]
    assert worst["sigma"] is None and worst["axis"][2] > 0.9
    saved = yaml.safe_load((tmp_path / "config.yaml").read_text())["lidar"]["body_from_lidar"]
    assert np.subtract(saved["translation_m"], lidar["lever_arm_m"]["given"]) @ worst[
        "axis"
    ] == pytest.approx(0, abs=1e-3)
    assert saved["rpy_deg"] == pytest.approx(lidar["rotation_deg"]["given"], abs=0.6)
    assert "z (up), so kept as given" in done.stdout
    assert "Turn the rig back and forth" in (tmp_path / "report.html").read_text()


def test_a_sensor_at_rest_is_warned_of_and_gets_no_mounting(tmp_path, caplog):
    imu_csv(tmp_path / "imu.csv", 1000, start=1.7e9)
    noise = np.random.default_rng(0).normal(1.0, 1e-4, (90, 3))
    np.savetxt(
        tmp_path / "poses.tum", np.c_[1.7e9 + 0.1 * np.arange(90), noise, np.tile((0, 0, 0, 1), (90, 1))]
    )
    files = "--imu", tmp_path / "imu.csv", "--lidar-poses", tmp_path / "poses.tum"
    calibrate(*files, "--out", tmp_path / "out")
    assert any("LiDAR: nothing was found" in r.message for r in caplog.records if r.levelname == "WARNING")
    assert load_settings(tmp_path / "out/config.yaml") == load_settings(None)
    with pytest.raises(InputError, match="nothing to calibrate"):
        calibrate(*files[:2], "--out", tmp_path / "alone")

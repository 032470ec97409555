"""msnav run on real drives, scored against the OXTS by code of the test's own."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyproj
import pytest
from scipy.spatial.transform import Rotation, Slerp

from msnav.formats.recording import open_recording
from msnav.offline import process


def score(drive, stamps, positions, quaternions):
    """Horizontal and up RMSE in metres, and attitude RMSE in degrees."""
    rows = np.array([np.loadtxt(path) for path in sorted((drive / "oxts/data").iterdir())])
    lines = (drive / "oxts/timestamps.txt").read_text().strip().replace(" ", "T").splitlines()
    times = np.array(lines, "datetime64[ns]").astype(np.int64) * 1e-9
    origin = "+lat_0={} +lon_0={} +h_0={}".format(*rows[0, :3])
    local = pyproj.Transformer.from_pipeline(
        f"+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 {origin}"
    )
    assert stamps[0] - 1e-3 < times[0] < times[-1] < stamps[-1] + 1e-3
    at = np.clip(times, stamps[0], stamps[-1])
    error = [np.interp(at, stamps, axis) for axis in positions.T] - np.array(
        local.transform(*rows[:, [1, 0, 2]].T)
    )
    turn = Slerp(stamps, Rotation.from_quat(quaternions))(at) * Rotation.from_euler("xyz", rows[:, 3:6]).inv()
    return np.sqrt(
        np.mean([(error[:2] ** 2).sum(axis=0), error[2] ** 2, np.degrees(turn.magnitude()) ** 2], axis=1)
    )


def score_file(drive, path):
    rows = np.loadtxt(path)
    return score(drive, rows[:, 0], rows[:, 1:4], rows[:, 4:])


def score_poses(drive, stereo_poses):
    files = {"imu": drive / "imu_100hz.csv", "lidar_poses": drive / "lidar_poses.tum"}
    run = process(open_recording(drive, stereo_poses=stereo_poses, **files))
    track = run.fused.trajectory
    return run, score(drive, track.stamps * 1e-9, track.positions, track.quaternions)


def test_drive_0005_needs_no_flag(msnav, drive, tmp_path):
    msnav("run", drive("2011_09_26", 5), "--out", tmp_path)
    assert (score_file(drive("2011_09_26", 5), tmp_path / "fused.tum") <= (1.6, 0.4, 0.22)).all()
    counts = json.loads((tmp_path / "metrics.json").read_text())["counts"]
    assert counts["lidar.valid"] >= 0.95 * 154
    assert counts["stereo.fused"] >= 0.9 * 154
    tracks = {f"{name}.tum" for name in ("fused", "ins", "lidar", "stereo", "ins_lidar")}
    assert {path.name for path in tmp_path.iterdir()} >= tracks | {"fused.csv", "report.html", "config.yaml"}


def test_drive_0009_runs_with_its_100_hz_imu_and_sees_only_the_first_oxts_state(msnav, drive, tmp_path):
    real = drive("2011_09_26", 9)
    spoilt = tmp_path / "day" / real.name
    shutil.copytree(real / "oxts", spoilt / "oxts")
    for path in (real / "velodyne_points", *real.parent.glob("calib_*")):
        ((spoilt if path.is_dir() else spoilt.parent) / path.name).symlink_to(path)
    for path in sorted((spoilt / "oxts/data").iterdir())[1:]:
        path.write_text(" ".join(["48", "9", "500", *["0.3"] * 8, *path.read_text().split()[11:]]))

    msnav("run", real, "--imu", real / "imu_100hz.csv", "--out", tmp_path / "fast")
    assert (score_file(real, tmp_path / "fast/fused.tum") <= (1.6, 0.4, 0.4)).all()
    tracks = [process(open_recording(folder)).fused.trajectory for folder in (real, spoilt)]
    fast = np.loadtxt(tmp_path / "fast/fused.tum")[-1, 1:4]
    assert np.linalg.norm(fast - tracks[0].positions[-1]) > 1e-3  # else --imu changed nothing
    assert np.array_equal(tracks[0].positions, tracks[1].positions)
    assert np.array_equal(tracks[0].quaternions, tracks[1].quaternions)


@pytest.mark.parametrize(("number", "published"), [(42, (22.36, 10.70)), (34, (8.38, 6.22))])
def test_long_drives_beat_the_published_cascade(drive, number, published):
    folder = drive("2011_10_03", number)
    assert (score_poses(folder, folder / "stereo_poses.tum")[1][:2] < published).all()


@pytest.mark.parametrize("rate", [100, 10])
@pytest.mark.parametrize(
    ("day", "number", "better"),
    [("2011_10_03", 42, (6.31, 2.06)), ("2011_09_30", 34, (1.62, 1.29)), ("2011_09_30", 27, (0.59, 0.20))],
)
def test_fusion_stays_near_an_input_that_is_hard_to_beat(drive, day, number, better, rate):
    folder = drive(day, number)
    files = {f"{source}_poses": folder / f"{source}_poses.tum" for source in ("lidar", "stereo")}
    imu = folder / "imu_100hz.csv" if rate == 100 else None
    track = process(open_recording(folder, imu=imu, **files)).fused.trajectory
    assert (score(folder, track.stamps * 1e-9, track.positions, track.quaternions)[:2] / better <= 1.25).all()


def test_stereos_scale_error_in_one_turn_is_not_carried_down_the_motorway(msnav, drive, tmp_path):
    folder = drive("2011_10_03", 42)
    msnav("run", folder, "--stereo-poses", folder / "stereo_poses.tum", "--out", tmp_path)
    assert score_file(folder, tmp_path / "fused.tum")[0] < 1.5 * 22.64
    accuracy = json.loads((tmp_path / "metrics.json").read_text())["accuracy"]
    assert accuracy["fused"]["within_3_sigma"]["position"] >= 0.95


def test_the_run_goes_on_with_lidar_when_the_stereo_poses_stop(drive, tmp_path):
    folder = drive("2011_10_03", 42)
    (tmp_path / "half.tum").write_text(
        "".join((folder / "stereo_poses.tum").read_text().splitlines(True)[:550])
    )
    run, figures = score_poses(folder, tmp_path / "half.tum")
    assert run.counts["stereo.fused"] < 550 < 1090 < run.counts["lidar.fused"]
    assert (figures[:2] < (22.36, 10.70)).all()


def test_the_oxts_can_stand_in_for_gnss_and_the_report_says_so(msnav, drive, tmp_path):
    (tmp_path / "outage.yaml").write_text("gnss: {outages_s: [[40, 50]]}")
    folder, out = drive("2011_09_30", 27), tmp_path / "out"
    msnav(
        "run", folder, "--sensors", "imu,gnss", "--config", tmp_path / "outage.yaml", "--smooth", "--out", out
    )
    assert score_file(folder, out / "smoothed.tum")[0] < score_file(folder, out / "fused.tum")[0] < 0.6
    assert "not independent" in (out / "report.html").read_text()
    assert json.loads((out / "metrics.json").read_text())["counts"]["gnss.withheld"] > 90


def test_an_imu_file_and_a_pos_file_need_no_config(msnav, data, tmp_path):
    files = "--imu", data / "rtk_car/imu.csv", "--gnss", data / "rtk_car/gnss.pos"
    msnav("run", *files, "--smooth", "--out", tmp_path)
    found = json.loads((tmp_path / "metrics.json").read_text())["calibration"]
    assert abs(found["imu_mounting_pitch_deg"]["value"]) == pytest.approx(7, abs=1)
    assert len(np.loadtxt(tmp_path / "smoothed.tum")) > 5400
    assert {"smoothed.sbet", "smoothed.smrmsg", "smoothed.geojson"} <= {
        path.name for path in tmp_path.iterdir()
    }


def test_bad_input_gets_one_message_and_leaves_nothing(msnav, drive, tmp_path):
    real, out = drive("2011_09_26", 9), tmp_path / "out"
    cut = tmp_path / "day" / real.name
    shutil.copytree(real, cut, copy_function=lambda source, target: Path(target).symlink_to(source))
    assert "calib_imu_to_velo" in msnav("run", cut, "--out", out, code=2).stderr
    for path in real.parent.glob("calib_*"):
        shutil.copy(path, cut.parent)
    scan = cut / "velodyne_points/data/0000000030.bin"
    start = scan.read_bytes()[:100_001]
    scan.unlink()
    scan.write_bytes(start)
    assert scan.name in msnav("run", cut, "--out", out, code=2).stderr
    (tmp_path / "typo.yaml").write_text("fusion: {max_lag: 2}")
    assert "max_lag_s" in msnav("run", real, "--config", tmp_path / "typo.yaml", "--out", out, code=2).stderr
    assert "no such file" in msnav("run", tmp_path / "absent", "--out", out, code=2).stderr
    assert {path.name for path in tmp_path.iterdir()} == {"day", "typo.yaml"}


def test_ctrl_c_keeps_what_was_computed_and_marks_it(data, tmp_path):
    """The command interrupts itself a third of the way in, so the test does not depend on timing."""
    script = """
import os, signal, msnav.offline as offline
from msnav.cli.main import main
process = offline.process
def interrupted(recording, smooth, progress, **options):
    def report(share):
        if share > 0.3:
            os.kill(os.getpid(), signal.SIGINT)
        progress(share)
    return process(recording, smooth, report, **options)
offline.process = interrupted
main()
"""
    files = "--imu", data / "rtk_car/imu.csv", "--gnss", data / "rtk_car/gnss.pos"
    done = subprocess.run(
        [sys.executable, "-c", script, "run", *files, "--out", tmp_path], capture_output=True
    )
    assert (done.returncode, b"Traceback" in done.stderr) == (130, False)
    assert json.loads((tmp_path / "metrics.json").read_text())["partial"]
    assert np.ptp(np.loadtxt(tmp_path / "fused.tum")[:, 0]) == pytest.approx(0.3 * 549, abs=5)

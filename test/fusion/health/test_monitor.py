"""Faults in mid-drive: the right sensor is named and left out, or the verdict says not to trust."""

from dataclasses import replace

import numpy as np
import pytest
from navigating import errors, faulty, fly, measurements_of, simulate, within_3_sigma

from msnav.core.measurements import ImuSample
from msnav.formats.bags.writer import BagWriter
from msnav.formats.config import load_settings


@pytest.fixture(scope="module")
def drive():
    gnss = {"horizontal_m": 0.5, "vertical_m": 1.0}
    return simulate(duration_s=90, imu={"preset": "consumer"}, gnss=gnss, odometer={}, stereo={})


def left_out(run):
    return [span for span in run.navigator.verdict()["spans"] if "left out" in span["reason"]]


def test_a_faultless_drive_is_good(drive):
    assert fly(drive).navigator.verdict() == {"level": "good", "spans": []}


@pytest.mark.parametrize(
    ("sensor", "kind"),
    [("gnss", "step"), ("gnss", "freeze"), ("gnss_velocity", "freeze"), ("odometer", "step")],
)
def test_the_sensor_that_the_others_contradict_is_left_out_and_taken_back(drive, sensor, kind, caplog):
    run = fly(drive, measurements=faulty(drive, sensor, kind, 25, 60), smooth=True)
    (span,) = left_out(run)
    assert span["subject"] == sensor
    assert f"{sensor}: the other sensors contradict it" in caplog.text
    assert 60 < span["to_unix_s"] - drive.start * 1e-9 < 80
    assert run.navigator.verdict()["level"] == "degraded"
    assert np.linalg.norm(errors(drive, run.fused)[:, 0, :2], axis=1).max() < 3.0
    assert len(run.smoothed.trajectory) == len(run.fused.trajectory)
    assert min(within_3_sigma(drive, track) for track in (run.fused, run.smoothed)) > 0.9


def mirrored_yaw(drive):
    turned = np.array((1.0, 1.0, -1.0))
    return [
        replace(m, angular_rate=m.angular_rate * turned) if isinstance(m, ImuSample) else m
        for m in measurements_of(drive)
    ]


def test_a_faulty_gyro_blames_no_other_sensor_and_is_unreliable(drive):
    run = fly(drive, measurements=mirrored_yaw(drive))
    assert (left_out(run), run.navigator.verdict()["level"]) == ([], "unreliable")


def test_a_saturated_gyro_is_named_and_widens_the_heading(caplog):
    simulation = simulate(duration_s=6, gnss=None)
    clipped = [
        replace(m, angular_rate=np.array((0, 0, 4.36)))
        if isinstance(m, ImuSample) and 4.0e9 < m.stamp - simulation.start <= 4.5e9
        else m
        for m in measurements_of(simulation)
    ]
    sigma = fly(simulation, {"vehicle": {"wheeled": False}}, clipped).fused.sigmas[91, 2, 2]
    assert sigma == pytest.approx(0.3 * 4.36 * 0.5, rel=0.05)
    assert "gyro is saturated" in caplog.text


def test_the_verdict_leads_the_summary_and_strict_exits_with_3(msnav, tmp_path):
    crabbing = simulate("flight", duration_s=20)
    with BagWriter(tmp_path / "bag", load_settings(None, crabbing.config)) as bag:
        for measurement in crabbing.measurements():
            bag.write(measurement)
    (tmp_path / "car.yaml").write_text("vehicle: {wheeled: true}")
    good = msnav("run", tmp_path / "bag", "--out", tmp_path / "good", "--strict")
    bad = msnav(
        "run",
        tmp_path / "bag",
        "--out",
        tmp_path / "bad",
        "--strict",
        "--config",
        tmp_path / "car.yaml",
        code=3,
    )
    assert good.stdout.startswith("Verdict: good.") and bad.stdout.startswith("Verdict: unreliable.")
    assert "Verdict: unreliable." in (tmp_path / "bad/report.html").read_text()
    assert '"level": "unreliable"' in (tmp_path / "bad/metrics.json").read_text()

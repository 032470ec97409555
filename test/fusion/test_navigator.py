"""Time, order and faults at the filter's door."""

from dataclasses import replace

import numpy as np
import pytest
from navigating import at_rest, errors, fly, measurements_of, navigate, simulate, within_3_sigma

from msnav.core.measurements import GnssFix, GnssVelocity, ImuSample, OdometryUpdate, WheelSpeed
from msnav.errors import InputError
from msnav.formats.config import load_settings
from msnav.fusion.navigator import Navigator
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings


@pytest.fixture(scope="module")
def drive():
    return simulate(duration_s=20, imu={"preset": "consumer"}, odometer={}, stereo={})


@pytest.fixture(scope="module")
def clean(drive):
    return fly(drive).fused.trajectory


def during(drive, measurement, first_s, last_s):
    return first_s <= (measurement.stamp - drive.start) / SECOND < last_s


def test_the_order_of_arrival_makes_no_difference_within_the_lag(drive, clean):
    rng, delays = (
        np.random.default_rng(0),
        {OdometryUpdate: 0.6, GnssFix: 0.3, GnssVelocity: 0.35, WheelSpeed: 0.1},
    )
    arrivals = sorted(
        measurements_of(drive),
        key=lambda m: (
            m.stamp + SECOND * (rng.uniform(0, 0.05) if type(m) is ImuSample else delays.get(type(m), 0))
        ),
    )
    found = fly(drive, measurements=arrivals).fused.trajectory
    assert found.stamps.tolist() == clean.stamps.tolist()
    assert found.positions == pytest.approx(clean.positions, abs=1e-9)


def test_the_output_is_causal(drive, clean):
    found = fly(drive, measurements=[m for m in measurements_of(drive) if during(drive, m, 0, 12.001)])
    assert found.fused.trajectory.positions == pytest.approx(clean.positions[:241], abs=1e-12)


def test_repeated_late_and_wild_stamps_are_counted_and_change_nothing(drive, clean):
    measurements = measurements_of(drive)
    sample = next(m for m in measurements if type(m) is ImuSample and during(drive, m, 10, 11))
    fix = next(m for m in measurements if type(m) is GnssFix and during(drive, m, 10, 11))
    at = max(measurements.index(sample), measurements.index(fix)) + 1
    strays = [replace(m, stamp=m.stamp + s * SECOND) for m in (sample, fix) for s in (-5, 1000, 0)]
    run = fly(drive, measurements=[*measurements[:at], *strays, *measurements[at:]])
    for key in ("imu.repeated", "imu.late", "imu.wild_stamp", "gnss.repeated", "gnss.late", "gnss.ahead"):
        assert run.counts[key] == 1, key
    assert run.fused.trajectory.positions == pytest.approx(clean.positions, abs=1e-9)


@pytest.mark.parametrize("sensors", [{"imu"}, {"imu", "gnss"}, {"imu", "stereo"}])
def test_the_covariance_grows_over_an_imu_gap_and_covers_the_error(drive, sensors, caplog):
    kept = [m for m in measurements_of(drive) if not (type(m) is ImuSample and during(drive, m, 12, 15))]
    run, whole = fly(drive, measurements=kept, sensors=sensors), fly(drive, sensors=sensors)
    assert np.diff(run.fused.trajectory.stamps).tolist() == [SECOND // 20] * 400
    assert run.fused.sigmas[299, 1, 0] > 2 * whole.fused.sigmas[299, 1, 0]
    assert within_3_sigma(drive, run.fused) > 0.95
    assert "no samples for 3.0 s" in caplog.text


def test_the_others_carry_on_while_the_imu_is_silent(drive):
    navigator, epochs = Navigator(load_settings(None, drive.config), drive.sensors), []
    for measurement in measurements_of(drive):
        if type(measurement) is not ImuSample or during(drive, measurement, 0, 12):
            epochs += navigator.push(measurement)
    last = epochs[-1].fused
    assert last.stamp > drive.start + 18.5 * SECOND
    assert last.pose.translation == pytest.approx(
        drive.state_at(np.array([last.stamp])).positions[0], abs=0.2
    )
    assert "silent" in navigator.faults()["imu"]


@pytest.mark.parametrize(("offset_s", "word"), [(4, "4.0 s ahead of"), (-4, "4.0 s behind")])
def test_clocks_that_are_seconds_apart_are_reported_with_the_setting(drive, offset_s, word, caplog):
    moved = [
        replace(m, stamp=m.stamp + offset_s * SECOND) if type(m) is GnssFix else m
        for m in measurements_of(drive)
    ]
    assert word in fly(drive, measurements=moved).navigator.faults()["gnss"]
    assert "input.time_offset_s" in caplog.text


def test_a_sensor_that_falls_silent_is_named(drive):
    kept = [m for m in measurements_of(drive) if type(m) is not WheelSpeed or during(drive, m, 0, 10.05)]
    assert fly(drive, measurements=kept).navigator.faults() == {"odometer": "silent for 10.0 s"}


def test_a_leap_past_the_gap_limit_is_refused():
    later = at_rest(1, start=1_700_100_000 * SECOND)[1:]
    with pytest.raises(InputError, match="limit is 3600 s"):
        navigate(at_rest(2) + later, Settings(), {"imu"})


def test_a_start_can_be_given_in_the_settings():
    start = {"latitude_deg": np.degrees(0.9), "longitude_deg": 10.0, "rpy_deg": [0, 0, 0]}
    run = navigate(at_rest(5)[1:], load_settings(None, {"start": start}), {"imu"})
    assert run.navigator.frame.longitude == pytest.approx(np.radians(10))
    assert np.abs(run.epochs[-1].ins.translation).max() < 1e-6
    with pytest.raises(InputError, match=r"start\.time_s"):
        navigate(at_rest(5)[1:], load_settings(None, {"start": start | {"time_s": 1e9}}), {"imu"})


def test_with_no_place_on_earth_it_starts_level_where_it_is():
    simulation = simulate(duration_s=40, known_start=False, gnss=None, stereo={})
    run = fly(simulation)
    truth = simulation.state_at(run.fused.trajectory.stamps).positions
    assert run.navigator.frame is None
    ranges = [np.linalg.norm(track - track[0], axis=1) for track in (run.fused.trajectory.positions, truth)]
    assert ranges[0] == pytest.approx(ranges[1], abs=2.0)


def test_a_late_first_fix_begins_map_anew():
    simulation = simulate(duration_s=30, known_start=False, gnss={"outages_s": [[0, 12]]})
    run = fly(simulation)
    assert run.fused.trajectory.stamps[0] >= simulation.start + 12 * SECOND
    assert np.abs(errors(simulation, run.fused)[-100:, 0]).max() < 0.1


def test_a_second_navigator_resumes_from_the_firsts_estimate(drive):
    estimate, navigator = (
        fly(drive).epochs[200].fused,
        Navigator(load_settings(None, drive.config), drive.sensors),
    )
    navigator.resume(estimate, drive.frame)
    epochs = [e for m in measurements_of(drive)[1:] if during(drive, m, 9, 20) for e in navigator.push(m)]
    assert epochs[0].fused.stamp == estimate.stamp
    truth = drive.state_at(np.array([epochs[-1].fused.stamp])).positions[0]
    assert epochs[-1].fused.pose.translation == pytest.approx(truth, abs=0.06)


def maltreated(measurement, rng):
    """Finite but absurd values, as a decoder would let through."""
    size = 10.0 ** rng.uniform(-3, 3)
    if isinstance(measurement, ImuSample):
        kick = rng.normal(0, min(size, 50), 3)
        return replace(measurement, angular_rate=0.1 * kick, specific_force=kick)
    if isinstance(measurement, GnssFix):
        return replace(
            measurement, height=measurement.height + size, covariance=np.eye(3) * 10.0 ** rng.uniform(-12, 8)
        )
    if isinstance(measurement, WheelSpeed):
        return replace(measurement, speed=rng.normal(0, min(size, 100)), variance=10.0 ** rng.uniform(-12, 4))
    if isinstance(measurement, OdometryUpdate):
        pose = replace(measurement.pose, translation=rng.normal(0, size, 3))
        return replace(measurement, pose=pose, covariance=np.diag(10.0 ** rng.uniform(-12, 6, 6)))
    return replace(measurement, stamp=measurement.stamp + int(rng.normal(0, 2) * SECOND))


@pytest.mark.parametrize("seed", range(12))
def test_whatever_comes_in_the_output_is_finite_ordered_and_positive_definite(drive, seed):
    rng = np.random.default_rng(seed)
    share, start, *rest = 10.0 ** rng.uniform(-3, -0.3), *measurements_of(drive)
    silences = {kind: rng.uniform(0, 30) + np.array((0, 4)) for kind in (ImuSample, GnssFix, OdometryUpdate)}
    rest = [m for m in rest if not during(drive, m, *silences.get(type(m), (0, 0)))]
    rest = [maltreated(m, rng) if rng.random() < share else m for m in rest]
    layer = {"fusion": {"stereo": {"mode": ("increments", "velocity", "pose")[seed % 3]}}}
    run = fly(drive, layer, [start, *rest] if seed % 2 else rest, smooth=True)
    assert (np.diff(run.fused.trajectory.stamps) > 0).all()
    for history in (run.fused, run.smoothed):
        assert np.isfinite(np.c_[history.trajectory.positions, history.trajectory.quaternions]).all()
        assert (np.linalg.eigvalsh(history.covariances) > 0).all()
    for epoch in run.epochs:
        np.linalg.cholesky(epoch.fused.covariance)

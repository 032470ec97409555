"""Matches in a map as an aid, on a simulated IMU, with odometry and matches made from the truth."""

from operator import attrgetter

import numpy as np
import pytest
from navigating import navigate, simulate

from msnav.core.measurements import MapMatch, MatchStatus, OdometryUpdate
from msnav.formats.config import load_settings
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.ins.tracker import InsTracker

SIGMAS = np.repeat((0.01, 3e-4), 3)
HERE = Pose.identity()


def drive(placed=lambda seconds: HERE, status=None, gnss=False, duration_s=12.0, smooth=False):
    """``placed`` gives the map's frame from the simulation's at each time. The first match is at 2 s."""
    fitted = {} if gnss else {"gnss": None}
    simulation = simulate(
        "demo", duration_s=duration_s, imu={"preset": "consumer"}, **fitted | ({"gnss": {}} if gnss else {})
    )
    stamps = simulation.start + np.arange(1, 10 * duration_s, dtype=np.int64) * SECOND // 10
    truth, rng, made = simulation.state_at(stamps), np.random.default_rng(0), []
    poses = list(map(Pose, truth.rotations, truth.positions))
    frame = simulation.frame if gnss else None
    for k, stamp in enumerate(stamps.tolist()[1:], 1):
        made.append(
            OdometryUpdate.from_step("lidar", stamp, poses[k - 1], poses[k], 0.1, np.diag(SIGMAS**2) / 25)
        )
        seconds = (k + 1) / 10
        state = (status or {}).get(k + 1, MatchStatus.SEARCHING if seconds < 2 else MatchStatus.TRACKING)
        noise, moved = rng.normal(0, SIGMAS), placed(seconds)
        pose = moved @ poses[k] @ Pose(rotations.from_rotvec(noise[3:]), noise[:3])
        vectors = moved.rotation @ truth.velocities[k], np.array((0.0, 0.0, 1.0))
        made.append(MapMatch(stamp, state, frame, pose, np.diag(SIGMAS**2), *vectors))
    measurements = sorted([*simulation.measurements(), *made], key=attrgetter("stamp"))
    run = navigate(
        measurements, load_settings(None, simulation.config), simulation.sensors | {"lidar", "map"}, smooth
    )
    true = simulation.state_at(run.fused.trajectory.stamps).positions
    run.times = (run.fused.trajectory.stamps - simulation.start) / SECOND
    run.errors = run.fused.trajectory.positions - [
        placed(t).apply(p) for t, p in zip(run.times, true, strict=True)
    ]
    run.simulation = simulation
    return run


def test_results_begin_at_the_first_match_and_the_maps_own_error_is_not_averaged_away():
    run = drive()
    assert run.times[0] == pytest.approx(2.0) and run.counts["map.fused"] == 100
    assert np.abs(run.errors).max() < 0.04 and run.navigator.verdict()["level"] == "good"
    # A hundred independent matches of 3 cm would give 3 mm. Over 100 m, the map errs in a few ways only.
    assert run.fused.sigmas[:, 0].min() > 0.015 and run.fused.sigmas[-1, 0].max() < 0.035


def test_the_tilt_of_a_map_far_from_its_origin_is_estimated_and_handed_to_the_ins():
    moved = Pose(rotations.from_rpy(0.04, -0.05, 2.0), np.array((5e5, 5.4e6, 300.0)))
    off_the_map = dict.fromkeys(range(170, 200), MatchStatus.NO_FIT)
    run = drive(lambda seconds: moved, off_the_map, duration_s=20.0)
    tilt, last = run.navigator.calibration()["map_tilt_deg"], run.epochs[-30].fused
    assert np.abs(tilt["value"] - np.degrees(moved.rotation[:2, 2])).max() < 3 * max(tilt["sigma"]) < 1.0
    assert (np.abs(run.errors) < 3 * run.fused.sigmas[:, 0]).all() and np.abs(run.errors).max() < 0.1
    tracker = InsTracker()
    tracker.correct(last, None)
    for sample in run.simulation.imu.samples():
        if last.stamp - SECOND < sample.stamp <= last.stamp + SECOND:
            coasted = tracker.push(sample)
    true = run.simulation.state_at(np.array([coasted.estimate.stamp])).positions[0]
    assert coasted.estimate.pose.translation == pytest.approx(moved.apply(true), abs=0.1)


def test_a_lost_place_widens_the_bounds_and_the_next_match_starts_the_filter_again(caplog):
    elsewhere = Pose(rotations.from_rpy(0, 0, 1.0), np.array((40.0, -30.0, 0.0)))
    lost = dict.fromkeys(range(60, 80), MatchStatus.LOST) | {80: MatchStatus.FOUND}
    run = drive(lambda seconds: elsewhere if seconds > 5.999 else HERE, lost, smooth=True)
    assert (np.abs(run.errors) < 3 * run.fused.sigmas[:, 0]).all() and np.abs(
        run.errors[run.times >= 8]
    ).max() < 0.04
    assert run.counts["map.restarts"] == 1 and "was lost" in caplog.text
    assert run.navigator.verdict()["level"] == "degraded"
    assert (np.diff(run.times) > 0).all()
    assert np.array_equal(run.smoothed.trajectory.stamps, run.fused.trajectory.stamps)


def test_matches_that_leap_and_stay_are_followed_and_the_run_is_called_unreliable():
    run = drive(lambda seconds: Pose(np.eye(3), np.array((5.0 * (seconds > 5.95), 0, 0))), duration_s=9.0)
    assert run.counts["map.restarts"] == 1 and np.abs(run.errors[run.times > 7.05]).max() < 0.04
    assert run.navigator.verdict()["level"] == "unreliable"


def test_a_few_false_matches_are_rejected():
    run = drive(lambda seconds: Pose(np.eye(3), np.array((1.0 * (5.95 < seconds < 6.45), 0, 0))))
    assert run.counts["map.rejected"] == 5 and not run.counts["map.restarts"]
    assert np.abs(run.errors[run.times > 6.5]).max() < 0.04


def test_gnss_starts_the_run_and_its_offset_from_the_map_is_estimated():
    offset, late = np.array((1.5, -1.0, -43.0)), dict.fromkeys(range(20, 50), MatchStatus.SEARCHING)
    off_the_map = dict.fromkeys(range(90, 120), MatchStatus.NO_FIT)
    run = drive(lambda seconds: Pose(np.eye(3), offset), late | off_the_map, gnss=True)
    assert run.times[0] < 1.5 and run.navigator.frame == run.simulation.frame
    assert np.abs(run.errors[run.times >= 5]).max() < 0.1 and not run.counts["gnss.rejected"]
    assert run.navigator.calibration()["gnss_from_map_m"]["value"] == pytest.approx(-offset, abs=0.1)

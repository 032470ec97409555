"""Platforms other than cars, and cars that do not say that they are, all with no settings."""

import logging

import numpy as np
import pytest
from navigating import (
    errors,
    fly,
    knocked,
    measurements_of,
    nees,
    platform_errors,
    rms,
    simulate,
    within_3_sigma,
)

from msnav.core.measurements import ImuSample, WheelSpeed
from msnav.geometry.timescales import SECOND

CONSUMER = {"preset": "consumer"}


def crabbing(speed=1.5, crabs=(0, 25, -30, 20), **changes):
    """A level platform on a zigzag, which faces off its course by another angle on each leg."""
    corners = np.array(((0, 0), (10, 0), (17, 7), (27, 7))) * speed
    waypoints = [{"east_m": e, "north_m": n, "crab_deg": c} for (e, n), c in zip(corners, crabs, strict=True)]
    route = {"waypoints": waypoints, "speed_m_s": speed, "corner_m": 2 * speed, "bumps_m": 0, "sway_deg": 0}
    return simulate(route=route, imu=CONSUMER, **changes)


def walk(**changes):
    return simulate("corridor", scene={"kind": "street"}, duration_s=30, **changes)


def unexplained_steps(history):
    dt = np.diff(history.trajectory.stamps)[:, None] / SECOND
    moved = 0.5 * (history.velocities[1:] + history.velocities[:-1]) * dt
    return np.linalg.norm(np.diff(history.trajectory.positions, axis=0) - moved, axis=1)


def test_a_car_is_found_to_be_wheeled_and_does_as_well_as_if_it_had_said_so(caplog):
    caplog.set_level(logging.INFO)
    simulation = simulate(duration_s=55, imu=CONSUMER, gnss={"outages_s": [[30, 55]]})
    unset, stated, free = (
        rms(errors(simulation, fly(simulation, {"vehicle": {"wheeled": flag}}).fused)[:, 0])
        for flag in (None, True, False)
    )
    assert unset == pytest.approx(stated, rel=0.02)
    assert unset < 0.6 * free
    assert caplog.text.count("found to move on wheels") == 1


@pytest.mark.parametrize(
    "make",
    [
        lambda: crabbing(gnss={"outages_s": [[22, 30]]}),
        lambda: walk(gnss={"lever_arm_m": (0, 0, 0.3), "outages_s": [[20, 28]]}),
        lambda: simulate("flight", duration_s=30, gnss={"outages_s": [[20, 28]]}),
    ],
    ids=["boat", "walker", "drone"],
)
def test_a_refuted_constraint_leaves_no_harm_behind(make, caplog):
    caplog.set_level(logging.INFO)
    simulation = make()
    unset, free = (fly(simulation, {"vehicle": {"wheeled": flag}}, smooth=True) for flag in (None, False))
    assert "does not move as if on wheels" in caplog.text
    assert unset.smoothed.trajectory.positions == pytest.approx(free.smoothed.trajectory.positions, abs=1e-6)
    assert within_3_sigma(simulation, unset.fused) > 0.95


def test_wheels_that_were_wrongly_stated_are_warned_of_and_kept(caplog):
    run = fly(crabbing(), {"vehicle": {"wheeled": True}})
    assert "vehicle.wheeled is true, but" in caplog.text
    assert run.counts["constraint.left_out"] == 0 < run.counts["constraint.fused"]


def test_the_sideways_speed_of_mecanum_wheels_is_used():
    simulation = crabbing(1.0, gnss=None)
    stamps = simulation.start + np.arange(1, 20 * int(simulation.duration)) * SECOND // 20
    truth = simulation.state_at(stamps)
    mount = np.array(simulation.config["vehicle"]["body_from_vehicle"]["translation_m"])
    base = truth.positions + truth.rotations @ mount
    speeds = np.einsum("nji,nj->ni", truth.rotations, np.gradient(base, 0.05, axis=0))
    start, *samples = measurements_of(simulation)

    def run(share):
        wheels = [WheelSpeed(int(t), u[0], None, share * u[1]) for t, u in zip(stamps, speeds, strict=True)]
        ordered = sorted(samples + wheels, key=lambda m: m.stamp)
        return fly(simulation, None, [start, *ordered], sensors={"imu", "odometer"}).fused

    reported, withheld = (rms(errors(simulation, run(share))[:, 1]) for share in (1.0, 0.0))
    assert np.abs(speeds[:, 1]).max() > 0.4
    assert reported < 0.06 < 0.3 * withheld


def test_while_the_heading_is_unknown_the_sigma_covers_the_lever_arm():
    route = {"waypoints": [{"east_m": 0, "north_m": 0, "stop_s": 12}, {"east_m": -80, "north_m": 10}]}
    simulation = simulate(route=route, known_start=False, imu=CONSUMER, gnss={"lever_arm_m": (1.5, 0, 1)})
    run = fly(simulation, smooth=True)
    parked = run.seconds < 10
    assert np.abs(errors(simulation, run.fused)[parked, 0]).max() > 1.0
    assert within_3_sigma(simulation, run.fused) > 0.97
    assert np.abs(errors(simulation, run.smoothed)[:, 0]).max() < 0.1


@pytest.mark.parametrize("changes", [{}, {"odometer": {}}, {"stereo": {}}], ids=["imu", "wheels", "stereo"])
def test_what_was_driven_before_the_first_fix_is_in_the_smoothed_track(changes):
    simulation = simulate(
        duration_s=50, known_start=False, imu=CONSUMER, gnss={"outages_s": [[0, 20]]}, **changes
    )
    smoothed = fly(simulation, smooth=True).smoothed
    assert smoothed.trajectory.stamps[0] - simulation.start < SECOND // 10
    assert set(np.diff(smoothed.trajectory.stamps[:-1])) == {SECOND // 20}
    assert simulation.distance_at(np.array([simulation.start + 20 * SECOND])) > 80
    assert np.abs(errors(simulation, smoothed)[:, 0]).max() < 2.0
    assert within_3_sigma(simulation, smoothed) > 0.95
    assert unexplained_steps(smoothed).max() < 0.02


def test_the_smoothed_track_is_continuous_where_the_filter_was_lost():
    simulation = simulate(duration_s=60, imu=CONSUMER, gnss={"outages_s": [[20, 45]]})
    run = fly(simulation, measurements=knocked(simulation, 0.3), smooth=True)
    assert unexplained_steps(run.fused).max() > 10
    assert unexplained_steps(run.smoothed).max() < 0.1


def test_a_walker_is_consistent_over_gaps_in_the_imu():
    simulation = walk(gnss={"lever_arm_m": (0, 0, 0.3)})
    kept = [
        m
        for m in measurements_of(simulation)
        if not (isinstance(m, ImuSample) and (m.stamp - simulation.start) / SECOND % 8 > 6.5)
    ]
    assert (nees(simulation, fly(simulation, measurements=kept).fused).mean(axis=0) < 1.5).all()


def test_standstill_can_be_turned_off():
    simulation = simulate(duration_s=4, imu=CONSUMER, gnss=None)
    on, off = (
        fly(simulation, {"fusion": {"standstill": flag}}).fused.sigmas[-1, 1, 0] for flag in (True, False)
    )
    assert on < 0.1 * off


@pytest.mark.parametrize(
    ("name", "outage_s", "forward_m", "smoothed_m"),
    [("walk", 15, 1.7, 0.15), ("plane", 15, 15.0, 3.5), ("px4", 0, 0.5, 0.5), ("kitti05", 60, 6.0, 0.5)],
)
def test_real_platforms_are_right_and_honest(data, name, outage_s, forward_m, smoothed_m):
    run, (forward, within), (smoothed, _) = platform_errors(data, name, outage_s)
    assert (forward < forward_m, smoothed < smoothed_m, within >= 0.9) == (True,) * 3, (
        forward,
        smoothed,
        within,
    )
    assert unexplained_steps(run.smoothed).max() < 0.2
    assert run.wheeled == (name == "kitti05")

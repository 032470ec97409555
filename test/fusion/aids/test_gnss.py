from dataclasses import replace

import numpy as np
import pytest
from navigating import (
    against_fixes,
    errors,
    fly,
    knocked,
    measurements_of,
    monte_carlo,
    nees,
    rms,
    rtk_car_outages,
    simulate,
    within_3_sigma,
)

from msnav.core.measurements import GnssFix, GnssVelocity
from msnav.formats.recording import open_recording
from msnav.geometry.timescales import SECOND
from msnav.offline import process

CONSUMER = {"preset": "consumer"}
TWO_ANTENNAS = {"second_lever_arm_m": [-3.2, 0, 0.8], "second_delay_s": 0.07}


def shifted(simulation, metres, first_s, last_s, antenna=0):
    """The simulation's measurements, with one antenna's fixes moved north for a while."""

    def shift(m):
        chosen = isinstance(m, GnssFix) and m.antenna == antenna
        inside = chosen and first_s <= (m.stamp - simulation.start) / SECOND < last_s
        return replace(m, latitude=m.latitude + metres / 6.37e6) if inside else m

    return [shift(m) for m in measurements_of(simulation)]


def yaw_errors_deg(simulation, history):
    return np.degrees(np.abs(errors(simulation, history)[:, 2, 2]))


def test_the_reported_covariance_matches_the_errors_forward_and_smoothed():
    found = monte_carlo(range(8), duration_s=50, imu=CONSUMER, gnss={"outages_s": [[30, 42]]})
    assert ((found > 0.5) & (found < 1.5)).all(), found


def test_the_smoother_bridges_an_outage_far_better_than_the_filter():
    simulation = simulate(duration_s=70, imu=CONSUMER, gnss={"outages_s": [[25, 60]]})
    run = fly(simulation, smooth=True)
    assert rms(errors(simulation, run.smoothed)[:, 0]) < 0.35 * rms(errors(simulation, run.fused)[:, 0])
    assert (run.smoothed.sigmas <= run.fused.sigmas * (1 + 1e-6)).all()


def test_single_false_fixes_are_rejected():
    simulation = simulate(duration_s=50, imu=CONSUMER, gnss={"false_fix_share": 0.08})
    run = fly(simulation)
    assert run.counts["gnss.rejected"] > 8
    assert np.abs(errors(simulation, run.fused)[:, 0]).max() < 0.1


def test_a_jump_that_lasts_for_seconds_is_sat_out():
    simulation = simulate(duration_s=50, imu=CONSUMER)
    run = fly(simulation, measurements=shifted(simulation, 1.0, 30, 38))
    assert run.counts["gnss.rejected"] == 40
    assert np.abs(errors(simulation, run.fused)[:, 0]).max() < 0.5
    assert np.abs(errors(simulation, run.fused)[-20:, 0]).max() < 0.05


def test_gnss_is_taken_back_after_an_outage_in_which_the_filter_went_wrong_unawares():
    simulation = simulate(duration_s=70, imu=CONSUMER, gnss={"outages_s": [[20, 50]]})
    run = fly(simulation, measurements=knocked(simulation, 0.35))
    distance = np.linalg.norm(errors(simulation, run.fused)[:, 0], axis=1)
    assert distance.max() > 15
    assert distance[run.seconds > 56].max() < 0.3


def test_sparse_fixes_win_over_a_start_that_was_given_wrong():
    simulation = simulate(duration_s=30, gnss={"velocity_m_s": None})
    start, *rest = measurements_of(simulation)
    elsewhere = replace(start, frame=replace(start.frame, height=start.frame.height + 200.0))
    fixes = [m for m in rest if isinstance(m, GnssFix)]
    sparse = [m for m in rest if not isinstance(m, GnssFix) or m in fixes[::15]]
    run = fly(simulation, measurements=[elsewhere, *sparse])
    assert 0 < run.counts["gnss.rejected"] <= 2
    end = run.fused.trajectory.select(slice(-80, None))
    assert end.positions == pytest.approx(simulation.state_at(end.stamps, elsewhere.frame).positions, abs=0.3)


def test_withheld_fixes_are_as_good_as_absent():
    simulation = simulate(duration_s=20)
    run = fly(simulation, {"gnss": {"outages_s": [[10.1, 15.1]]}})
    rest = [
        m
        for m in measurements_of(simulation)
        if not (
            isinstance(m, GnssFix | GnssVelocity) and 10.1 <= (m.stamp - simulation.start) / SECOND < 15.1
        )
    ]
    assert run.counts["gnss.withheld"] == 25
    assert np.array_equal(
        run.fused.trajectory.positions, fly(simulation, None, rest).fused.trajectory.positions
    )


def test_the_imus_clock_offset_is_found_and_the_output_keeps_gnss_time():
    simulation = simulate(duration_s=80, imu=CONSUMER | {"clock_offset_s": 0.06})
    run = fly(simulation)
    assert run.navigator.calibration()["imu_stamps_late_s"]["value"] == pytest.approx(0.06, abs=0.015)
    assert rms(errors(simulation, run.fused)[:-5, 0]) < 0.03


def test_scale_factors_are_found():
    fixed = {"gyro_scale_ppm": [0, 0, 8000], "accel_scale_ppm": [-7000, 6000, 0]}
    found = fly(simulate(imu=CONSUMER | {"fixed": fixed})).navigator.calibration()
    assert found["gyro_scale_ppm"]["value"][2] == pytest.approx(8000, abs=1200)
    assert found["accel_scale_ppm"]["value"][:2] == pytest.approx((-7000, 6000), abs=2500)


def test_a_start_at_rest_says_that_its_heading_is_unknown_until_it_moves():
    square = {"gyro_cross_axis_deg": 0, "accel_cross_axis_deg": 0}  # a skew passes for an error in heading
    simulation = simulate(duration_s=40, known_start=False, imu=CONSUMER | square)
    run = fly(simulation, smooth=True)
    assert run.fused.sigmas[run.seconds < 4, 2, 2].min() > 1.5
    assert yaw_errors_deg(simulation, run.fused)[run.seconds > 20].max() < 0.5
    assert yaw_errors_deg(simulation, run.smoothed).max() < 0.5
    assert (nees(simulation, run.fused).mean(axis=0) < 2).all()


@pytest.mark.parametrize("gnss", [{}, {"velocity_m_s": None, "horizontal_m": 1, "vertical_m": 2}])
def test_a_vehicle_that_is_already_moving_starts(gnss):
    simulation = simulate("highway", duration_s=40, known_start=False, imu=CONSUMER, gnss=gnss)
    run = fly(simulation)
    assert yaw_errors_deg(simulation, run.fused)[run.seconds > 20].max() < 2.0
    assert nees(simulation, run.fused)[run.seconds > 10, 2].mean() < 4.0
    assert within_3_sigma(simulation, run.fused) > 0.95


def test_a_platform_without_wheels_finds_its_heading_from_acceleration():
    simulation = simulate(duration_s=40, known_start=False, imu=CONSUMER | {"mounting_error_deg": [0, 0, 50]})
    run = fly(simulation, {"vehicle": {"wheeled": False}})
    assert yaw_errors_deg(simulation, run.fused)[run.seconds > 25].max() < 1.0


@pytest.mark.parametrize(
    ("changes", "bound_deg"),
    [({"imu": {"preset": "rqh"}}, 1.0), ({"imu": CONSUMER, "gnss": TWO_ANTENNAS}, 0.6)],
)
def test_a_good_gyro_or_two_antennas_find_north_at_rest(changes, bound_deg):
    simulation = simulate(duration_s=4.5, known_start=False, **changes)
    run = fly(simulation)
    assert yaw_errors_deg(simulation, run.fused)[-1] < bound_deg
    assert np.degrees(run.fused.sigmas[-1, 2, 2]) < bound_deg


def test_a_baseline_of_the_wrong_length_is_not_fused():
    quiet = TWO_ANTENNAS | {"horizontal_m": 0.003, "second_lever_arm_error_m": [0.0, 0, 0]}
    good = fly(simulate(duration_s=30, imu=CONSUMER, gnss=quiet))
    bad = fly(simulate(duration_s=30, imu=CONSUMER, gnss=quiet | {"second_lever_arm_error_m": [0.05, 0, 0]}))
    assert (good.counts["gnss2.wrong_length"], bad.counts["gnss2.fused"]) == (0, 0)
    assert min(good.counts["gnss2.fused"], bad.counts["gnss2.wrong_length"]) > 140


def test_a_real_car_rides_out_15_s_without_gnss_every_minute(data):
    for (error, sigma), bound in zip(rtk_car_outages(data, 45), (2.0, 0.3), strict=True):
        assert rms(error[:, :2]) <= bound
        assert (np.abs(error) <= 3 * sigma).all(axis=1).mean() >= 0.95


def test_a_real_robot_with_its_imu_on_its_side_follows_its_fixes(data):
    recording = open_recording(data / "bags/husky.bag")
    run, fixes = process(recording), [m for m in recording.measurements() if isinstance(m, GnssFix)]
    assert rms(against_fixes(run.fused, run.frame, fixes)[0][:, :2]) < 3.0
    assert run.counts["odometer.fused"] > 0.9 * 3952


def test_large_corrections_of_the_heading_leave_its_sigma_honest():
    """Coarse fixes know the course to degrees. A filter that claims better has learnt it from itself."""
    gnss, found = {"velocity_m_s": None, "horizontal_m": 1.5, "vertical_m": 3.0}, []
    for seed in range(6):
        simulation = simulate(
            seed=seed, duration_s=20, known_start=False, imu=CONSUMER, gnss=gnss, odometer={}
        )
        run = fly(simulation)
        found.append(
            np.mean((errors(simulation, run.fused)[-100:, 2, 2] / run.fused.sigmas[-100:, 2, 2]) ** 2)
        )
    assert np.mean(found) < 2.0, found

"""The adjustment without a scanner, on simulated drives and on a real one."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from made_surveys import errors, from_truth, rms, smoothed, suburb
from scipy.spatial.transform import Rotation

from msnav.formats.config import load_settings
from msnav.survey.adjust.calibration import RigCalibration
from msnav.survey.adjust.factors.wheels import Wheels
from msnav.survey.adjust.network import Network
from msnav.survey.adjust.observations import check_baselines
from msnav.survey.adjust.state import CLOCK, GYRO_BIAS
from msnav.survey.adjust.workflow import adjust_gnss_imu
from msnav.survey.cluster import Pool

COARSE = {"adjust": {"knot_spacing_s": 0.1}}


def adjusted(survey, settings):
    """From half a metre off, so that a survey which starts on the truth still has to be solved."""
    start = replace(survey.start, positions=survey.start.positions + 0.3)
    result = adjust_gnss_imu(replace(survey, start=start), settings, False, Pool(), Counter())
    assert result.failure is None
    return result


def test_it_recovers_the_trajectory_and_the_gyro_bias_from_a_poor_start():
    simulation = suburb(30, gnss={"second_delay_s": 0.07, "false_fix_share": 0.03, "wander_m": 0.0})
    survey, settings = from_truth(simulation, COARSE)
    turned = Rotation.from_euler("xyz", (2, -2, 10), degrees=True) * survey.start.rotations
    start = replace(survey.start, quaternions=turned.as_quat())
    result = adjusted(replace(survey, start=start), settings)
    metres, degrees = errors(simulation, result.best.trajectory)
    assert rms(metres) < 0.012 and rms(degrees) < 0.1
    assert 0.3 < np.degrees(result.best.windows[0].attitude_sigma) / rms(degrees) < 3.0
    assert not result.calibration.refuted.any()
    bias = result.best.windows[0].state.constants[GYRO_BIAS]
    assert abs(bias - simulation.imu.gyro.bias).max() < 0.1 * abs(simulation.imu.gyro.bias).max()


@pytest.mark.parametrize("heading_deg", (100, 200, 310))
def test_one_antenna_needs_no_given_heading(heading_deg):
    turn = np.exp(1j * np.radians(heading_deg))
    places = [turn * place for place in (0, 30, 30 + 40j, 90 + 40j)]
    route = {"waypoints": [{"east_m": place.real, "north_m": place.imag} for place in places]}
    simulation = suburb(18, route=route, known_start=False, lidar=None, gnss={"second_lever_arm_m": None})
    settings = load_settings(None, simulation.config, COARSE)
    survey = smoothed(simulation, settings)
    metres, degrees = errors(simulation, adjusted(survey, settings).best.trajectory, survey.frame)
    assert rms(metres) < 0.05 and rms(degrees) < 0.3


def test_an_imu_clock_that_is_late_and_gains_is_found():
    simulation = suburb(60, imu={"rate_hz": 50})
    survey, settings = from_truth(simulation, COARSE, {"imu": {"clock_sigma_s": 0.05}})
    imu = replace(survey.imu, times=survey.imu.times * 1.0004 + 0.06)
    result = adjusted(replace(survey, imu=imu), settings)
    late = result.best.windows[0].state.drifts[:, CLOCK]
    np.testing.assert_allclose(late[[0, -1]], (0.06, 0.084), atol=0.004)
    assert rms(errors(simulation, result.best.trajectory)[0]) < 0.04


def test_knots_are_as_dense_as_the_samples_if_asked_and_bridge_a_gap():
    simulation = suburb(10, imu={"rate_hz": 100})
    survey, settings = from_truth(simulation, {"adjust": {"knot_spacing_s": 0.001}})
    imu = survey.imu.select(abs(survey.imu.times - 7.0) > 0.3)
    result = adjusted(replace(survey, imu=imu), settings)
    assert result.best.windows[0].state.spline.spacing == pytest.approx(0.01)
    assert errors(simulation, result.best.trajectory)[0].max() < 0.06


def test_windows_give_the_answer_of_one_solution():
    simulation = suburb(60, imu={"rate_hz": 50})
    whole = adjusted(*from_truth(simulation, COARSE)).best
    parts = adjusted(*from_truth(simulation, COARSE, {"adjust": {"window_s": 40}})).best
    assert (len(whole.windows), len(parts.windows)) == (1, 3)
    assert rms(errors(simulation, parts.trajectory)[0]) < 0.04
    apart = parts.trajectory.positions - whole.trajectory.positions
    assert rms(np.linalg.norm(apart, axis=1)) < 0.006
    assert abs(np.diff(apart, axis=0)).max() < 2e-4  # no step at a seam


def test_a_height_that_level_driving_cannot_show_stays_as_given():
    simulation = suburb(60, imu={"rate_hz": 50}, gnss={"lever_arm_error_m": (0.06, -0.06, 0.0)})
    calibration = adjusted(*from_truth(simulation, COARSE)).calibration
    error = calibration.values[6:] - np.concatenate(simulation.gnss.lever_arms)
    assert calibration.observable[6:].tolist() == [True, True, False] * 2
    assert (abs(error) < 3 * calibration.sigmas[6:]).all()
    assert abs(error[[2, 5]].mean()) < 0.003 < 0.01 < calibration.sigmas[8]


def test_a_sigma_of_zero_fixes_a_lever_arm():
    simulation = suburb(20, imu={"rate_hz": 50}, gnss={"lever_arm_error_m": (0.0, 0.02, 0.0)})
    calibration = adjusted(*from_truth(simulation, COARSE, {"adjust": {"lever_arm_sigma_m": 0}})).calibration
    assert calibration.values[6:9].tolist() == [1.75, 0.0, 1.0]
    assert (calibration.values[9:] != calibration.given[9:]).all()


def test_the_baseline_check_drops_fixes_that_are_3_cm_off_but_not_2():
    exact = {"horizontal_m": 0.0, "vertical_m": 0.0, "wander_m": 0.0, "second_delay_s": 0.08}
    survey, settings = from_truth(suburb(4, gnss=exact))
    second, counts = np.flatnonzero(survey.fixes.antennas), Counter()
    survey.fixes.positions[second[[3, 9]], 0] -= (0.03, 0.02)
    kept, baselines = check_baselines(survey, settings.gnss, True, counts)
    assert counts["gnss.wrong_baseline"] == 2
    assert sorted({*survey.fixes.times} - {*kept.times}) == pytest.approx([0.6, 0.68])
    assert np.median(baselines.lengths) == pytest.approx(3.5, abs=1e-3)


def test_a_wrong_drawing_costs_no_fix_while_the_arms_are_free(caplog):
    exact = {"horizontal_m": 0.0, "vertical_m": 0.0, "lever_arm_error_m": (0.1, 0.0, 0.0)}
    survey, settings = from_truth(suburb(4, gnss=exact))
    assert len(check_baselines(survey, settings.gnss, False, Counter())[0].times) == len(survey.fixes.times)
    assert "3.600 m apart by GNSS, but 3.500 m" in caplog.text
    trusting = check_baselines(survey, settings.gnss, True, Counter())[0]
    assert trusting.antennas.tolist() == [0] * np.sum(survey.fixes.antennas == 0)


def test_a_vehicle_that_never_moves_stays_where_it_is():
    route = {"waypoints": [{"east_m": 0, "north_m": 0, "stop_s": 20}, {"east_m": 50, "north_m": 0}]}
    simulation = suburb(10, route=route, imu={"rate_hz": 50}, gnss={"second_lever_arm_m": None})
    result = adjusted(*from_truth(simulation, COARSE))
    assert not result.calibration.observable.any()
    assert np.degrees(result.best.windows[0].attitude_sigma) > 10.0
    assert np.ptp(result.best.trajectory.positions, axis=0).max() < 0.05
    track = result.best.trajectory  # at rest nothing shows the heading, so only the antenna's place is known
    antenna = track.positions + track.rotations.apply(result.calibration.values[6:9])
    assert abs(antenna - result.best.survey.fixes.positions.mean(axis=0)).max() < 0.05


def test_a_navigation_grade_imu_carries_it_through_an_outage():
    simulation = suburb(40, imu={"preset": "rqh", "rate_hz": 100}, gnss={"outages_s": [(12, 28)]})
    metres, degrees = errors(simulation, adjusted(*from_truth(simulation)).best.trajectory)
    assert metres.max() < 0.05 and degrees.max() < 0.03


def test_a_lever_arm_with_the_wrong_sign_is_set_aside_and_not_averaged_with_the_data():
    simulation = suburb(60, imu={"rate_hz": 50}, gnss={"second_lever_arm_m": None})
    given = {"gnss": {"lever_arm_m": (1.75, 0.0, -1.0)}}
    calibration = adjusted(*from_truth(simulation, COARSE, given)).calibration
    assert calibration.refuted[8] and not calibration.observable[8]
    assert abs(calibration.values[8] - 1.0) < 3 * calibration.sigmas[8] < 1.0
    assert calibration.sigmas[8] == pytest.approx(calibration.data_sigmas[8], rel=0.1)


@pytest.mark.parametrize(
    ("setting", "found", "used"),
    ((None, True, True), (None, False, False), (True, False, True), (False, True, False)),
)
def test_the_wheels_count_as_the_setting_says_or_else_as_the_filter_found(setting, found, used):
    survey, settings = from_truth(suburb(2), {"vehicle": {"wheeled": setting}})
    calibration = RigCalibration.from_settings(settings, True, False)
    (window,) = Network.of(replace(survey, wheeled=found), settings, calibration).windows
    assert any(isinstance(factor, Wheels) for factor in window.factors) == used

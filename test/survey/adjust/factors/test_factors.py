"""Every Jacobian against differences, and the models against the simulator."""

from dataclasses import replace

import numpy as np
import pytest
from made_surveys import from_truth, suburb
from scipy.spatial.transform import Rotation

from msnav.survey.adjust.calibration import RigCalibration
from msnav.survey.adjust.factors.planes import Features, Ties
from msnav.survey.adjust.state import CLOCK
from msnav.survey.adjust.system import linearise
from msnav.survey.adjust.window import open_window

GROUPS = (
    *("gyro", "accel", "gnss", "wheels", "planes", "constants", "jerk", "angular acceleration"),
    *("gyro drift", "accel drift", "gnss drift", "antenna drift", "clock", "clock drift"),
)


@pytest.fixture(scope="module")
def jacobians():
    """Analytic and numerical, by every unknown, far from the solution and with nothing fixed."""
    rng = np.random.default_rng(2)
    layer = {"imu": {"clock_sigma_s": 0.05}, "adjust": {"knot_spacing_s": 0.3, "scanner_origin_sigma_m": 0.1}}
    survey, settings = from_truth(suburb(3, gnss={"second_delay_s": 0.07}), layer)
    window = open_window(
        survey, settings, RigCalibration.from_settings(settings, True, True), (0.0, 2.5), 0.0
    )
    paces = rng.normal(0, 0.1, (12, 3)) * (0, 1, 1)
    features = Features(rng.uniform(0, 2.5, 12), rng.normal(0, 4, (12, 3, 3)), paces, np.ones((12, 3)))
    axes = Rotation.random(4, rng).as_matrix()
    ties = Ties(features, np.arange(12) % 4, rng.normal(0, 5, (4, 3)), axes, np.zeros(4, bool))
    window = window.with_ties(ties, np.zeros((4, 3)))
    state, factors = window.state.moved(rng.normal(0, 0.15, window.state.size)), window.all_factors
    system = linearise(factors, state, np.ones(state.size), {})

    def misses(step):
        return np.concatenate([r.residuals.ravel() for f in factors for r in f.rows(state.moved(step))])

    numerical = np.column_stack([(misses(h) - misses(-h)) / 2e-6 for h in 1e-6 * np.eye(state.size)])
    numerical *= (system.residuals / misses(np.zeros(state.size)))[:, None]
    return system, numerical


@pytest.mark.parametrize("name", GROUPS)
def test_jacobians_agree_with_numerical_ones(jacobians, name):
    system, numerical = jacobians
    assert set(system.groups) == set(GROUPS)
    rows = system.groups[name].rows
    analytic, expected = system.jacobian[rows].toarray(), numerical[rows]
    assert abs(expected).max() > 0
    allowed = 1e-5 * abs(expected).max(axis=0) + 1e-7 * abs(expected).max()  # column by column
    assert (abs(analytic - expected) <= allowed).all()


def test_a_perfect_imu_is_predicted_to_less_than_earth_rate_and_coriolis():
    simulation = suburb(4, imu={"preset": "perfect", "rate_hz": 50}, route={"bumps_m": 0, "sway_deg": 0})
    survey, settings = from_truth(simulation)
    window = open_window(
        survey, settings, RigCalibration.from_settings(settings, True, False), (0.5, 3.0), 0.0
    )
    gyro, accel = window.factors[0].rows(window.state)
    earth_rate, speed = 7.3e-5, 9.0  # on a straight road, where the starting spline is the true path
    assert abs(gyro.residuals).max() < 0.01 * earth_rate
    assert abs(accel.residuals).max() < 0.01 * 2 * earth_rate * speed


def test_a_late_imu_clock_moves_the_place_of_a_fix_on_the_spline():
    survey, settings = from_truth(suburb(4))
    window = open_window(
        survey, settings, RigCalibration.from_settings(settings, True, False), (0.0, 4.0), 0.0
    )
    drifts = window.state.drifts.copy()
    drifts[:, CLOCK] = 0.1
    (rows,) = window.factors[1].rows(replace(window.state, drifts=drifts))
    assert rows.residuals[:, 0].mean() == pytest.approx(0.9, abs=0.03)  # eastward at 9 m/s

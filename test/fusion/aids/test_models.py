"""Every measurement model's Jacobian against finite differences."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from msnav.fusion.aids import gnss_models, odometry_models
from msnav.fusion.aids.vehicle import vehicle_velocity
from msnav.fusion.filter import layout
from msnav.fusion.filter.extrapolation import body_velocity_at
from msnav.ins.state import ATTITUDE, RECENT_SIZE, VELOCITY

FIRST, SIZE = layout.BASE_SIZE, layout.BASE_SIZE + layout.SOURCE_SIZE
TURNING = (ATTITUDE, FIRST + layout.CLONE_ATTITUDE)
ARM, NO_COVARIANCE = np.array((1.0, -0.5, 1.5)), np.zeros((6, 6))
RECENT = np.r_[0.05, -0.1, 0.3, 1.0, -2.0, 0.3, np.zeros(RECENT_SIZE - 6)]


def nominal():
    values = np.random.default_rng(0).normal(0, 1e-3, SIZE)
    values[:9] = 100, -50, 3, 9, -4, 0.5, 0.1, -0.05, 2.0
    values[FIRST : FIRST + 6] += values[[0, 1, 2, 6, 7, 8]]
    return values


def disturbed(values, error):
    result = values + error
    for first in TURNING:
        place = slice(first, first + 3)
        result[place] = (Rotation.from_rotvec(error[place]) * Rotation.from_rotvec(values[place])).as_rotvec()
    return result


def numerical(function):
    steps = 1e-6 * np.eye(SIZE)
    return (
        np.array([function(disturbed(nominal(), e)) - function(disturbed(nominal(), -e)) for e in steps]).T
        / 2e-6
    )


def predicted_by(model):
    """Turn a model that gives a residual into one that gives a prediction."""
    return lambda values: (-model(values)[0], model(values)[1])


BODY_VELOCITY = body_velocity_at(nominal(), RECENT, -0.05)[0]
MODELS = {
    "antenna position": lambda v: gnss_models.antenna_position(v, RECENT, ARM, 0.3 * np.eye(3)),
    "antenna velocity": lambda v: gnss_models.antenna_velocity(v, RECENT, ARM),
    "baseline": lambda v: gnss_models.baseline(v, RECENT, ARM, 0.02, 0.02 * RECENT[:3]),
    "body velocity": lambda v: body_velocity_at(v, RECENT, 0.0),
    "clone": predicted_by(lambda v: odometry_models.measure_clone(v, RECENT, FIRST, NO_COVARIANCE)),
}


@pytest.mark.parametrize("name", MODELS)
def test_measurement_jacobians(name):
    # The models leave out terms of the order of the clock offset or the residual, which are 1e-3 here.
    found = numerical(lambda values: MODELS[name](values)[0])
    assert MODELS[name](nominal())[1] == pytest.approx(found, abs=0.02, rel=0.01)


def test_the_jacobian_of_a_sources_velocity():
    def model(values):
        return odometry_models.measure_velocity(values, RECENT, FIRST, BODY_VELOCITY, NO_COVARIANCE, 0.1)

    # Half a step back, the acceleration is held in map axes but taken to turn with the attitude error.
    assert model(nominal())[1] == pytest.approx(numerical(lambda values: -model(values)[0]), abs=0.12)


def test_the_jacobian_of_the_vehicles_velocity():
    def model(values):
        return vehicle_velocity(values, RECENT, axes, ARM, -values[layout.CLOCK])

    axes = Rotation.from_euler("xyz", (0.1, -0.1, 1.5)).as_matrix()
    assert model(nominal())[1] == pytest.approx(numerical(lambda values: model(values)[0]), abs=0.01)


def test_the_transition_of_a_clone():
    values = nominal()
    shift = Rotation.from_rotvec(values[ATTITUDE:9]).inv().apply(0.1 * values[VELOCITY:6])
    turn = Rotation.from_rotvec((0.01, -0.005, 0.03)).as_matrix()

    def move(values):
        rows = odometry_models.predict_clone(values, FIRST, shift, turn, NO_COVARIANCE, 0.1, 0.1, 1.0)[0]
        return values[FIRST : FIRST + 7], rows

    reference, rows = move(values)

    def moved_errors(values):
        clone = move(values)[0]
        turned = Rotation.from_rotvec(clone[3:6]) * Rotation.from_rotvec(reference[3:6]).inv()
        return np.r_[clone[:3], turned.as_rotvec(), clone[6]]

    assert rows == pytest.approx(numerical(moved_errors), abs=5e-3)

"""The spline against SciPy, and against differences."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial.transform import Rotation

from msnav.survey.adjust.spline import Spline


def wild_spline(rng, knots=9):
    turns = Rotation.from_rotvec(np.cumsum(rng.normal(0, 0.5, (knots, 3)), axis=0))
    return Spline(2.0, 0.25, rng.normal(0, 3, (knots, 3)), turns.as_quat())


def test_position_and_its_derivatives_are_scipys_b_spline():
    spline, times = wild_spline(np.random.default_rng(0)), np.linspace(2.0, 3.5, 40)
    peer = BSpline(2.0 + 0.25 * np.arange(-3, 10), spline.positions, 3)
    for order, ours in enumerate(spline.translation(spline.basis(times))):
        np.testing.assert_allclose(ours, peer(times, order), atol=1e-9)


def test_rates_and_angular_accelerations_are_the_attitudes_derivatives():
    spline, times, step = wild_spline(np.random.default_rng(1)), np.linspace(2.01, 3.49, 30), 1e-6
    before, now, after = (spline.attitude(spline.basis(times + side * step)) for side in (-1, 0, 1))
    turn = Rotation.from_matrix(before.rotations).inv() * Rotation.from_matrix(after.rotations)
    np.testing.assert_allclose(now.rates, turn.as_rotvec() / (2 * step), atol=1e-6)
    np.testing.assert_allclose(now.accelerations, (after.rates - before.rates) / (2 * step), atol=1e-5)
    np.testing.assert_allclose(now.rotations, spline.rotations(spline.basis(times)), atol=1e-12)

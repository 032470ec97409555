import made_motions as made
import numpy as np
import pytest

from msnav.calibration.inertial import GyroFrame
from msnav.calibration.wheels import fit_wheels


def fit(motion, scale, sigma=0.01, slip=1.0):
    """The antenna is a metre off the axle, and the wheels' stamps are 0.15 s late."""
    rng, t = np.random.default_rng(0), np.arange(0.0, 60.0, 0.05)
    speeds = np.linalg.norm(motion(t + 1e-4)[1] - motion(t - 1e-4)[1], axis=1) / 2e-4 / scale
    speeds *= np.where(abs(t - 20) < 1.5, slip, 1.0) * rng.normal(1.0, 0.003, len(t))
    imu, path = made.imu_of(motion, 60, rng), made.fixes_of(motion, 60, rng, (0.8, 0.6, 1.0), 0.0, sigma)
    return fit_wheels(imu, GyroFrame(imu), path, t + 0.15, speeds, np.array((0.0, 1.0, 0.0)))


@pytest.mark.parametrize(("scale", "slip"), [(1.04, 1.0), (0.97, 1.4), (1 / 3.6, 1.0)])
def test_scale_and_clock_are_found_through_turns_and_a_slip(scale, slip):
    found = fit(made.level, scale, slip=slip)
    assert abs(found.scale - scale) < 3 * found.scale_sigma < 0.01 * scale
    assert abs(found.offset + 0.15) < 3 * found.offset_sigma < 0.05


def test_a_steady_circle_cannot_tell_the_scale_from_the_radius():
    found = fit(made.circle, 1.04)
    assert found.scale_sigma > 0.1
    assert found.offset_sigma > 1.0


def test_wheels_that_never_roll_give_nothing():
    assert fit(made.still, 1.0) is None

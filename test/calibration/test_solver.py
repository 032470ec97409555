import made_motions as made
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from msnav.calibration import model
from msnav.calibration.path import SensorPath
from msnav.calibration.segments import cut, levelled
from msnav.calibration.workflow import calibrate_antenna, calibrate_odometry
from msnav.core.schema import Extrinsic
from msnav.geometry.pose import Pose
from msnav.settings import Settings, updated

LEVER = np.array((0.6, -0.3, 0.4))


def odometry(motion, seed, given=None, wrong=0.0, offset=0.13):
    rng, rotation = np.random.default_rng(seed), Rotation.random(random_state=seed).as_matrix()
    layer = {"lidar": {"body_from_lidar": Extrinsic.of(given(rotation)).model_dump()}} if given else {}
    path = made.odometry_of(motion, 24, rng, rotation, LEVER, offset, wrong=wrong)
    return calibrate_odometry(
        made.imu_of(motion, 24, rng), path, updated(Settings(), layer), "lidar"
    ), rotation


def antenna(motion, seed, given=None, sigma=0.01):
    rng = np.random.default_rng(seed)
    path = made.fixes_of(motion, 40, rng, LEVER, -0.1, sigma)
    path.positions[[30, 77]] += 5.0  # false fixes
    return calibrate_antenna(made.imu_of(motion, 40, rng), path, Settings(), given).quantities


def turn_between(a, b):
    return Rotation.from_matrix(a @ b.T).as_rotvec()


@pytest.mark.parametrize("has_attitude", [True, False])
def test_the_derivatives_match_numerical_ones(has_attitude):
    rng, x = np.random.default_rng(0), np.zeros(model.UNKNOWNS)
    x[model.ROTATION], x[model.LEVER] = (0.3, -1.0, 2.0), LEVER
    rotation = Rotation.from_rotvec(x[model.ROTATION]).as_matrix()
    path = made.odometry_of(made.handheld, 12, rng, rotation, LEVER, 0.0)
    path = path if has_attitude else made.fixes_of(made.handheld, 12, rng, LEVER, 0.0)
    segment, steps = cut(made.imu_of(made.handheld, 12, rng), path, 0.0, path.valid)[0]
    here = model.compare(segment, x := levelled(segment, x, path.valid[steps]))

    def residuals(change):
        there = model.compare(segment, model.moved(x, change), False)
        return np.einsum("nij,nkj,pnk->pni", here.axes, there.axes, there.residuals)

    for k, change in enumerate(1e-5 * np.eye(model.UNKNOWNS)):
        numerical = (residuals(-change) - residuals(change)) / 2e-5
        for part, column in zip(numerical, here.jacobian[..., k], strict=True):
            assert np.abs(part - column).max() <= 0.03 * np.abs(part).max() + 1e-6, k


def test_hand_held_motion_shows_everything_and_the_sigmas_fit_the_errors():
    scores = []
    for seed in range(5):
        found, rotation = odometry(made.handheld, seed, wrong=0.08 * seed)
        errors = {
            "rotation": turn_between(found.mounting.rotation, rotation),
            "lever": found.mounting.translation - LEVER,
            "offset": found.quantities["offset"].value - 0.13,
        }
        for (kind, error), most in zip(errors.items(), (np.radians(0.3), 0.02, 0.002), strict=True):
            quantity = found.quantities[kind]
            assert quantity.found.all() and np.linalg.norm(error) < most
            scores += list(quantity.spread.axes @ error / quantity.spread.sigmas)
    assert np.abs(scores).max() < 3.5
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_level_motion_keeps_the_given_height_and_finds_the_rest():
    found, rotation = odometry(made.level, 0, given=lambda _: Pose(np.eye(3), np.array((0.0, 0.0, 1.5))))
    assert found.quantities["lever"].found.tolist() == [True, True, False]
    assert found.mounting.translation == pytest.approx((0.6, -0.3, 1.5), abs=0.03)
    assert np.degrees(np.linalg.norm(turn_between(found.mounting.rotation, rotation))) < 0.6


def test_a_steady_circle_shows_neither_yaw_nor_lever_arm_nor_clock():
    askew = Rotation.from_rotvec((0.0, 0.0, 0.5)).as_matrix() @ Rotation.from_rotvec((0.2, 0, 0)).as_matrix()
    found, rotation = odometry(made.circle, 0, given=lambda true: Pose(askew @ true, np.ones(3)))
    assert turn_between(found.mounting.rotation, rotation) == pytest.approx((0, 0, 0.5), abs=0.04)
    assert found.mounting.translation.tolist() == [1, 1, 1]
    assert found.quantities["offset"].value == 0.0


def test_a_rotation_that_is_neither_given_nor_shown_is_not_made_up():
    assert odometry(made.circle, 1)[0].mounting is None


def test_a_path_of_no_steps_is_a_failure_with_a_reason():
    imu, path = (
        made.imu_of(made.still, 2, np.random.default_rng(0)),
        SensorPath.of_odometry([], 0, Pose.identity()),
    )
    assert "turns do not match" in calibrate_odometry(imu, path, Settings(), "stereo").failure


def test_an_antenna_is_found_with_no_heading_given():
    found = antenna(made.handheld, 0)
    assert found["lever"].value == pytest.approx(LEVER, abs=0.03)
    assert found["offset"].value == pytest.approx(-0.1, abs=0.005)


@pytest.mark.parametrize(("motion", "sigma"), [(made.still, 0.01), (made.handheld, 2.0)])
def test_an_antenna_at_rest_or_with_poor_fixes_stays_as_given(motion, sigma):
    found = antenna(motion, 0, np.ones(3), sigma)
    assert (found["lever"].value.tolist(), found["offset"].value.tolist()) == ([1, 1, 1], [0])

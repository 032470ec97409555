import made_motions as made
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from msnav.calibration.turns import align_turns
from msnav.survey.adjust.factors.inertial import ImuSeries


def case(motion, seed, wrong=0.0):
    rng = np.random.default_rng(seed)
    rotation, offset = Rotation.random(random_state=seed).as_matrix(), rng.uniform(-0.8, 0.8)
    path = made.odometry_of(motion, 30, rng, rotation, (0.3, 0, 0), offset, rate=2.7, wrong=wrong)
    return made.imu_of(motion, 30, rng), path, rotation, offset


@pytest.mark.parametrize("seed", range(4))
def test_any_rotation_and_offset_are_found_among_many_wrong_steps(seed):
    imu, path, rotation, offset = case(made.handheld, seed, wrong=0.45)
    found = align_turns(imu, path)
    assert found.free_axis is None
    assert np.degrees(Rotation.from_matrix(found.rotation @ rotation.T).magnitude()) < 0.6
    assert abs(found.offset - offset) < 0.002


def test_level_motion_leaves_the_rotation_about_the_vertical_free():
    imu, path, rotation, offset = case(made.level, 0)
    found = align_turns(imu, path)
    assert abs(found.free_axis[2]) > 0.999
    assert found.rotation[2] == pytest.approx(rotation[2], abs=0.01)
    assert abs(found.offset - offset) < 0.002


def test_a_sensor_at_rest_shows_nothing():
    assert align_turns(*case(made.still, 0)[:2]) is None


@pytest.mark.parametrize(("late", "factors"), [(2.0, 1.0), (0.0, (1, 1, -1)), (0.0, 57.3)])
def test_a_gyro_that_no_rotation_explains_gives_no_answer(late, factors):
    imu, path, *_ = case(made.handheld, 1)
    assert align_turns(ImuSeries(imu.times + late, imu.rates * factors, imu.forces), path) is None

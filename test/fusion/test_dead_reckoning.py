from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from msnav.core.measurements import OdometryUpdate, WheelSpeed
from msnav.fusion.dead_reckoning import DeadReckoner
from msnav.geometry.pose import Pose

STEP = 100_000_000
SIGMAS = np.array((0.05, 0.1, 0.02, 0.01, 0.02, 0.03))
TWIST = np.array((8.0, 0.0, 0.3, 0.05, 0.0, 0.4))


def updates(twists, step=STEP):
    """An odometry's updates for these (n, 6) twists, after its first."""
    made, dt = [OdometryUpdate.invalid("lidar", step, Pose.identity())], step / 1e9
    for twist in twists:
        half = Rotation.from_rotvec(0.5 * dt * twist[3:]).as_matrix()
        pose = made[-1].pose @ Pose(half @ half, half @ twist[:3] * dt)
        stamp = made[-1].stamp + step
        made.append(OdometryUpdate("lidar", stamp, pose, twist[:3], twist[3:], np.diag(SIGMAS**2), True))
    return made


def reckoned(steps, reckoner=None):
    reckoner = reckoner or DeadReckoner()
    return [epoch.fused for step in steps for epoch in reckoner.push(step)]


def sigma_of(estimate):
    return np.sqrt(np.trace(estimate.covariance[:3, :3]))


def test_the_covariance_is_the_scatter_of_the_compounded_steps():
    rng, exact = np.random.default_rng(0), updates([TWIST] * 25)
    last, errors = reckoned(exact)[-1], []
    assert last.pose.matrix == pytest.approx(exact[-1].pose.matrix)
    for _ in range(400):
        pose = updates(TWIST + rng.normal(0, SIGMAS, (25, 6)))[-1].pose
        turn = Rotation.from_matrix(pose.rotation @ last.pose.rotation.T).as_rotvec()
        errors.append(np.r_[pose.translation - last.pose.translation, turn])
    root = np.linalg.cholesky(last.covariance[np.ix_(np.r_[0:3, 6:9], np.r_[0:3, 6:9])])
    assert np.cov(np.linalg.solve(root, np.transpose(errors))) == pytest.approx(np.eye(6), abs=0.2)


@pytest.mark.parametrize("lost", [2, 10, 30])
def test_hard_braking_while_the_track_is_lost_stays_within_the_bound(lost):
    speeds = np.r_[[20.0] * 10, 20.0 - 0.6 * np.arange(1, lost + 1), [20.0 - 0.6 * lost] * 5]
    truth, blind = (
        updates(np.outer(speeds, np.eye(6)[0])),
        updates(np.outer([20.0] * len(speeds), np.eye(6)[0])),
    )
    steps = [*truth[:11], *(replace(u, valid=False) for u in blind[11 : 11 + lost]), *truth[11 + lost :]]
    estimates = reckoned(steps)
    error = estimates[-1].pose.translation[0] - truth[-1].pose.translation[0]
    assert error == pytest.approx(0.03 * lost * (lost + 1))
    assert error < 3 * np.sqrt(estimates[-1].covariance[0, 0]) < 20 * error
    assert (np.diff([sigma_of(estimate) for estimate in estimates]) > 0).all()


def test_an_odometry_that_restarts_at_its_origin_makes_no_jump():
    truth, again = updates([TWIST] * 30), updates([TWIST] * 9)
    steps = truth[:21] + [replace(u, stamp=u.stamp + 21 * STEP) for u in again]
    assert reckoned(steps)[-1].pose.matrix == pytest.approx(truth[-1].pose.matrix)


def test_slow_scans_give_ten_poses_a_second_that_are_less_sure_between_them():
    truth = updates([TWIST] * 2, 4 * STEP)
    estimates = reckoned([*truth, truth[1], WheelSpeed(20 * STEP, 1.0)])
    assert [estimate.stamp for estimate in estimates] == [i * STEP for i in range(4, 13)]
    assert estimates[4].pose.matrix == pytest.approx(truth[1].pose.matrix)
    assert sigma_of(estimates[2]) > sigma_of(estimates[4])


def test_another_one_carries_on_from_an_estimate():
    steps = updates([TWIST] * 20)
    whole, second = reckoned(steps), DeadReckoner()
    second.resume(whole[10], None)
    last = reckoned(steps[11:], second)[-1]
    assert last.pose.matrix == pytest.approx(whole[-1].pose.matrix)
    assert sigma_of(whole[-1]) < sigma_of(last) < 10 * sigma_of(whole[-1])

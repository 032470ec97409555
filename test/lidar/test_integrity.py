"""The covariance says what the scene shows, and no more."""

import numpy as np
import pytest
from lidar_world import FLOOR, TUNNEL, Drive, simulated, spinning

from msnav.lidar.feature_model import shape_information

LORRY = [((-7, 1.6, 0.4), (9, 4.1, 4.0))]
CARS = [
    ((14, -0.9, 0.2), (18, 0.9, 1.6)),
    ((-16, -0.9, 0.2), (-12, 0.9, 1.6)),
    ((6, -4, 0.2), (10, -2.2, 1.6)),
]
DENSE = spinning(np.linspace(-22, 15, 48), 512)


def assert_honest(drive, updates):
    """All are valid, within their covariances, and tight at least in height."""
    assert updates and all(update.valid for update in updates)
    for update in updates:
        error = np.r_[update.velocity - drive.velocity, update.angular_rate - drive.angular_rate]
        assert np.linalg.eigvalsh(update.covariance).min() > 0
        assert error @ np.linalg.solve(update.covariance, error) < 20  # chi-squared: 99.7 %
        assert update.protection_level[2] < 1.0


def test_shapes_combine_as_the_inverse_of_the_sum_of_their_inverses():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    surface = turn @ np.diag((0.04, 3.5, 3.5)) ** 2 @ turn.T
    pole = np.diag((0.04, 0.04, 3.5)) ** 2
    expected = np.linalg.inv(surface) + 2 * np.linalg.inv(pole)
    np.testing.assert_allclose(shape_information(turn[:, :1].T, np.eye(3)[[2, 2]]), expected)


def test_protection_level_grows_along_a_featureless_tunnel():
    drive = Drive(boxes=TUNNEL, speed=25.0, turn_rate=0.0)
    updates = drive.track(drive.scans(8))[1:]
    levels = np.array([update.protection_level for update in updates])
    assert levels[:, 0].min() > 25
    assert levels[:, 1:].max() < 1.0
    assert_honest(drive, updates)


def test_an_open_field_gives_height_roll_and_pitch_alone():
    drive = Drive(boxes=FLOOR, speed=15.0)
    updates = drive.track(drive.scans(8))[1:]
    sigmas = np.sqrt([update.covariance.diagonal() for update in updates])
    assert sigmas[:, :2].min() > 15 and sigmas[:, 5].min() > 1
    assert sigmas[:, 2].max() < 0.2 and sigmas[:, 3:5].max() < 0.01
    assert_honest(drive, updates)


@pytest.mark.parametrize("pattern", [Drive.pattern, DENSE])
def test_traffic_that_keeps_pace_in_a_tunnel_is_not_taken_for_a_standstill(pattern):
    drive = Drive(pattern, TUNNEL, LORRY + CARS, speed=25.0, turn_rate=0.0)
    updates = drive.track(drive.scans(8))[1:]
    assert min(update.protection_level[0] for update in updates) > 25
    assert max(update.protection_level[1] for update in updates) < 1.0
    assert_honest(drive, updates)


@pytest.mark.parametrize("speed", [2.0, 25.0])
def test_a_lorry_alongside_does_not_drag_the_velocity(speed):
    drive = Drive(companions=LORRY + CARS, speed=speed, turn_rate=0.0)
    updates = drive.track(drive.scans(10))
    assert_honest(drive, updates[1:])
    drive.assert_tracked(updates[3:], tolerance=0.2)


def test_evenly_spaced_posts_give_no_false_speed():
    posts = [
        ((x, side * 4.0, 0), (x + 0.25, side * 4.0 + 0.25, 4)) for x in range(-60, 90, 4) for side in (-1, 1)
    ]
    drive = Drive(boxes=FLOOR + posts, speed=28.0, turn_rate=0.0)
    assert_honest(drive, drive.track(drive.scans(15))[1:])


def test_a_small_room_is_fully_seen():
    walls = [
        ((-5, -4, 0), (-4, 4, 3)),
        ((6, -4, 0), (7, 4, 3)),
        ((-5, -4, 0), (7, -3, 3)),
        ((-5, 3, 0), (7, 4, 3)),
    ]
    drive = Drive(DENSE, FLOOR + walls, speed=1.0, turn_rate=0.6)
    drive.assert_tracked(drive.track(drive.scans(8))[1:])


@pytest.mark.parametrize(("scene", "median"), [("demo", 0.1), ("highway", 0.5)])
def test_errors_stay_within_the_protection_level_in_simulated_traffic(scene, median):
    updates, errors, _ = simulated(scene, 0, 6, imu={"preset": "consumer"})
    levels = np.array([update.protection_level for update in updates])
    assert (np.abs(errors[:, :3]) < levels).all()
    assert np.median(levels[:, :2].max(axis=1)) < median


def test_in_a_bend_of_a_tunnel_an_unknown_speed_leaves_the_rate_of_turn_unknown_too():
    angles = np.linspace(0, 2.5, 26)
    arc = [{"east_m": 300 * np.sin(a), "north_m": 300 - 300 * np.cos(a), "up_m": 0} for a in angles]
    updates, errors, _ = simulated("tunnel", 20, 23, route={"waypoints": arc, "corner_m": 30})
    assert min(update.protection_level[0] for update in updates) > 20
    assert max(e @ np.linalg.solve(u.covariance, e) for u, e in zip(updates, errors, strict=True)) < 20

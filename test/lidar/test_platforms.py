"""Rooms, lifts, carried rigs and runs with no IMU, all with the defaults."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from lidar_world import FLOOR, START, TUNNEL, Drive, rosette, scattered, simulated, spinning

from msnav.lidar.odometry import LidarOdometry
from msnav.lidar.settings import LidarSettings

WIDE = spinning(np.linspace(-45, 45, 48), 300)
CABIN = [
    ((-2, -2, -1), (3, 3, 0.6)),
    ((-2, -2, 2.8), (3, 3, 4)),
    ((-2, -2, 0), (-0.4, 3, 4)),
    ((1.8, -2, 0), (3, 3, 4)),
    ((-2, -2, 0), (3, -0.8, 4)),
    ((-2, 1.2, 0), (3, 3, 4)),
]


def seconds(measurement):
    return (measurement.stamp - START) / 1e9


def test_the_walls_of_a_cabin_count_as_fixed_and_as_near_as_they_are():
    drive = Drive(WIDE, CABIN, speed=0.2, turn_rate=0.5)
    drive.assert_tracked(drive.track(drive.scans(8))[1:], tolerance=0.06, level=0.1)


def test_in_a_lift_the_vertical_speed_is_unseen_for_the_length_of_the_ride(caplog):
    """The scans show a cabin at rest. It gains 1 m/s upward from 3 to 4 s, and stops from 6 to 7 s."""
    drive = Drive(WIDE, CABIN, speed=0.0, turn_rate=0.0)
    still = drive.scans(4)
    scans = [replace(still[k % 4], stamp=START + k * 10**8) for k in range(100)]
    push = {3: 1.0, 6: -1.0}
    imu = [
        replace(s, specific_force=s.specific_force + np.array((0, 0, push.get(int(seconds(s)), 0.0))))
        for s in drive.imu(10.2, accel_bias=np.array((0.05, 0.0, 0.1)), noise=0.02)
    ]
    with caplog.at_level(logging.WARNING):
        updates = drive.track(scans, imu)
    levels = np.array([u.protection_level for u in updates])
    assert levels[1:30].max() < 0.2 and levels[90:].max() < 0.2
    assert levels[35:70, 2].min() > 25
    climb = np.interp([seconds(u) - 0.05 for u in updates], (3, 4, 6, 7), (0, 1, 1, 0))
    assert np.count_nonzero(climb > levels[:, 2]) <= 2  # no scan can tell until the IMU has felt enough
    assert caplog.text.count("as in a lift") == 1


def test_a_corridor_s_end_wall_gives_the_speed_however_small_it_is():
    walls = [((-9, 1.3, 0), (30, 2, 3)), ((-9, -2, 0), (30, -1, 3)), ((-9, -2, 2.6), (30, 2, 3))]
    drive = Drive(rosette, [*FLOOR, *walls, ((26, -2, 0), (27, 2, 3))], speed=1.5, turn_rate=0.0)
    drive.assert_tracked(drive.track(drive.scans(6))[2:], tolerance=0.2)


@pytest.mark.parametrize("pattern", [rosette, scattered])
def test_noisy_normals_give_no_false_grip_along_a_tunnel(pattern):
    drive = Drive(pattern, TUNNEL, speed=10.0, turn_rate=0.0)
    updates = drive.track(drive.scans(8))[1:]
    assert all(u.valid and u.protection_level[0] > 25 for u in updates)


def test_with_no_imu_scans_neither_wait_nor_warn(caplog):
    drive = Drive()
    odometry = LidarOdometry(drive.settings, None)
    with caplog.at_level(logging.WARNING):
        updates = [odometry.push(scan) for scan in drive.scans(8)]
    drive.assert_tracked([update for (update,) in updates[1:]], tolerance=0.15)
    assert not caplog.text and not odometry.counts["lidar.without_imu"]


def test_a_lost_track_is_said_and_the_pose_comes_to_rest(caplog):
    """The IMU throws the velocity off just as the scene turns into bare ground."""
    street, field = (
        Drive(speed=2.0, turn_rate=0.0),
        Drive(boxes=[((-900, -900, -9), (900, 900, -3))], speed=2.0),
    )
    bare = field.scan(0)
    scans = street.scans(5) + [replace(bare, stamp=START + k * 10**8) for k in range(5, 80, 3)]
    imu = street.imu(8.2)
    imu[50:60] = [replace(s, specific_force=s.specific_force + np.array((100.0, 0, 0))) for s in imu[50:60]]
    with caplog.at_level(logging.WARNING):
        updates = street.track(scans, imu)
    assert caplog.text.count("lost track") == 1
    assert updates[-1].valid and np.linalg.norm(updates[-1].velocity) < 0.5
    assert updates[-1].protection_level[0] > 25


def test_the_feature_model_is_wider_and_moves_no_pose():
    drive = Drive()
    scans, settings = (
        drive.scans(4),
        LidarSettings(**drive.settings.model_dump() | {"covariance": "features"}),
    )
    measured, modelled = drive.track(scans), drive.track(scans, odometry=drive.odometry(settings))
    for one, other in zip(measured[1:], modelled[1:], strict=True):
        np.testing.assert_array_equal(one.pose.matrix, other.pose.matrix)
        assert (other.protection_level > 2 * one.protection_level).all()
        assert other.protection_level.max() < 1.0


def test_an_imu_on_a_late_clock_is_found_out():
    updates, errors, odometry = simulated("room", 2, 7, imu_late_s=0.03, known_start=False)
    assert odometry._tracker.motion.clock_offset == pytest.approx(30e6, abs=4e6)
    assert np.abs(errors[-20:, 3:]).max() < 0.03 and len(updates) > 45


@pytest.mark.parametrize(
    ("scene", "model"), [("corridor", "vlp16"), ("stairwell", "vlp16"), ("room", "rosette")]
)
def test_a_carried_rig_is_tracked_within_levels_that_say_something(scene, model):
    updates, errors, _ = simulated(scene, 2, 7, lidar={"model": model})
    levels = np.array([update.protection_level for update in updates])
    seen = levels.max(axis=1) < 3.0
    assert np.mean(np.abs(errors[:, :3]) < levels) > 0.99
    assert seen.mean() > 0.5 and np.median(levels[seen]) < 0.2

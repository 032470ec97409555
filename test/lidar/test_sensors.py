"""Every kind of LiDAR and mount works from its extrinsics alone, and so does every kind of cloud."""

import logging
from dataclasses import replace

import numpy as np
import pytest
from lidar_world import Drive, rosette, scattered, spinning

from msnav.core.measurements import Scan
from msnav.errors import InputError

UNEVEN_32 = np.r_[
    -25, -15.6, -11.3, -8.8, -7.3, -6.1, -5.3, -4.7, np.linspace(-4, 1.7, 18), 2.3, 3.3, 4.7, 7, 10.3, 15
]
DRIVES = {
    "16 beams": Drive(),
    "32 uneven beams": Drive(spinning(UNEVEN_32)),
    "64 beams": Drive(spinning(np.linspace(-24.8, 2, 64), 512)),
    "128 beams": Drive(spinning(np.linspace(-22.5, 22.5, 128), 512)),
    "tilted": Drive(lidar_rpy_deg=(8, 20, 135)),
    "upside down": Drive(spinning(UNEVEN_32), lidar_rpy_deg=(180, 0, 30)),
    "IMU on its side": Drive(imu_rpy_deg=(90, 0, 40)),
    "IMU on its nose": Drive(imu_rpy_deg=(0, 90, 0), lidar_rpy_deg=(0, 0, 90)),
    "narrow field": Drive(spinning(np.linspace(-12, 12, 48), 400, field_deg=100)),
}


@pytest.fixture(scope="module")
def clean():
    drive = Drive()
    scans = drive.scans(6)
    return drive, scans, drive.track(scans)


def assert_same(updates, expected, tolerance=0.0):
    assert all(u.valid for u in updates[1:])
    assert [(u.stamp, u.valid) for u in updates] == [(u.stamp, u.valid) for u in expected]
    for update, other in zip(updates, expected, strict=True):
        np.testing.assert_allclose(update.pose.matrix, other.pose.matrix, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", DRIVES)
def test_tracks_with_no_tuning(name):
    drive = DRIVES[name]
    first, *updates = drive.track(drive.scans(6))
    assert not first.valid
    drive.assert_tracked(updates, tolerance=0.2)


@pytest.mark.parametrize("pattern", [rosette, scattered])
def test_finds_its_speed_within_a_second_on_livox_patterns(pattern):
    drive = Drive(pattern)
    updates = drive.track(drive.scans(13))
    assert all((np.abs(u.velocity - drive.velocity) <= u.protection_level).all() for u in updates)
    drive.assert_tracked(updates[9:], tolerance=0.2)


def test_ring_numbers_change_nothing(clean):
    drive, scans, expected = clean
    rng = np.random.default_rng(0)
    assert_same(
        drive.track([replace(s, rings=rng.integers(0, 16, len(s.points), np.uint16)) for s in scans]),
        expected,
    )


@pytest.mark.parametrize("filler", [np.nan, 0.0, np.inf, 3e38])
def test_points_with_no_return_change_nothing(clean, filler):
    drive, scans, expected = clean
    at = np.arange(0, 9000, 3)
    holed = [
        Scan(s.stamp, np.insert(s.points, at, filler, axis=0), np.insert(s.times, at, s.times[at]))
        for s in scans
    ]
    odometry = drive.odometry()
    assert_same(drive.track(holed, odometry=odometry), expected)
    assert len(odometry.segmented().points) == len(scans[-1].points)


def test_second_returns_change_next_to_nothing(clean):
    drive, scans, expected = clean
    doubled = []
    for scan in scans:
        stretch = np.where(np.arange(len(scan.points)) % 20 == 0, 1.3, 1.0).astype(np.float32)[:, None]
        points = np.stack((scan.points * stretch, scan.points), axis=1).reshape(-1, 3)
        doubled.append(Scan(scan.stamp, points, np.repeat(scan.times, 2)))
    assert_same(drive.track(doubled), expected, tolerance=0.01)


def test_points_in_any_order_and_of_any_float_type_are_taken(clean):
    drive, scans, expected = clean
    order = np.random.default_rng(0).permutation
    shuffled = [(s, order(len(s.points))) for s in scans]
    odd = [
        Scan(s.stamp, np.asfortranarray(s.points[o], float), s.times[o].astype(float)) for s, o in shuffled
    ]
    assert_same(drive.track(odd), expected, tolerance=0.01)


@pytest.mark.parametrize("points", [np.empty((0, 3)), np.full((500, 3), np.nan), np.ones((5, 3))])
def test_an_empty_cloud_is_one_invalid_update(clean, points):
    drive, scans, _ = clean
    empty = Scan(
        scans[3].stamp, points.astype(np.float32), np.linspace(0, 0.1, len(points), dtype=np.float32)
    )
    odometry = drive.odometry()
    updates = drive.track([*scans[:3], empty, *scans[4:]], odometry=odometry)
    assert [u.valid for u in updates] == [False, True, True, False, True, True]
    assert np.isinf(updates[3].protection_level).all()
    assert updates[3].stamp - updates[2].stamp == 10**8
    assert odometry.counts["lidar.empty"] == 1
    drive.assert_tracked(updates[4:])


@pytest.mark.parametrize("times", [None, np.nan, 1.7e9])
def test_without_point_times_deskew_is_off_and_unusable_ones_are_warned_of_once(clean, caplog, times):
    drive, scans, _ = clean
    timeless = [replace(s, times=times and np.full(len(s.points), times, np.float32)) for s in scans]
    with caplog.at_level(logging.WARNING):
        updates = drive.track(timeless)
    assert caplog.text.count("deskew is off") == (times is not None)
    assert [u.stamp for u in updates] == [s.stamp for s in scans]
    drive.assert_tracked(updates[1:], tolerance=0.4)


def test_times_counted_back_from_the_end_of_the_sweep_give_the_same_poses(clean):
    drive, scans, expected = clean
    late = [Scan(s.stamp + 10**8, s.points, s.times - np.float32(0.1)) for s in scans]
    assert_same(drive.track(late), expected, tolerance=0.002)


@pytest.mark.parametrize("mount", [(90, 0, 90), (0, 0, 0)])
def test_a_2d_profiler_is_sent_to_the_survey_commands(mount):
    drive = Drive(spinning([0.0], 4000), lidar_rpy_deg=mount)
    with pytest.raises(InputError, match=r"do not overlap.*msnav georeference"):
        drive.track(drive.scans(1))


def test_a_sliver_of_a_first_sweep_is_not_taken_for_a_profiler():
    drive = DRIVES["128 beams"]
    scan = drive.scan(0)
    sliver = scan.times == scan.times[len(scan.times) // 4]
    assert sliver.sum() > 50
    (update,) = drive.track([Scan(scan.stamp, np.tile(scan.points[sliver], (2, 1)), None)])
    assert not update.valid

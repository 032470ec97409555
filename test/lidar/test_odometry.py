"""Starts, faults and recovery, and the real drives."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from lidar_world import FLOOR, START, STREET, TUNNEL, Drive
from scipy.spatial.transform import Rotation

from msnav.core.measurements import ImuSample, Scan
from msnav.evaluation.metrics import compare, score
from msnav.formats.recording import open_recording
from msnav.geometry.trajectory import Trajectory
from msnav.lidar.odometry import MAX_WAITING, LidarOdometry


@pytest.fixture(scope="module")
def drive():
    return Drive()


@pytest.fixture(scope="module")
def scans(drive):
    return drive.scans(30)


def test_a_pose_is_the_body_s_at_the_update_s_stamp(drive, scans):
    updates = drive.track(scans)
    assert [u.stamp for u in updates] == [s.stamp + 50_000_000 for s in scans]
    for update in updates:
        error = (drive.pose(updates[0].stamp) @ update.pose).inverse() @ drive.pose(update.stamp)
        assert np.linalg.norm(error.translation) < 0.03
        assert np.abs(error.rotation - np.eye(3)).max() < 1e-3


@pytest.mark.parametrize("speed", [0.0, 22.0, 45.0, -30.0])
def test_starts_at_any_speed(speed):
    drive = Drive(speed=speed, turn_rate=0.02)
    drive.assert_tracked(drive.track(drive.scans(4))[1:], tolerance=0.25)


def test_copes_with_a_biased_and_noisy_consumer_imu(drive, scans):
    imu = drive.imu(
        3.2, gyro_bias=np.radians((1.5, -2.0, 2.0)), accel_bias=np.array((0.4, -0.3, 0.5)), noise=0.2
    )
    drive.assert_tracked(drive.track(scans, imu)[1:], tolerance=0.15)


@pytest.mark.parametrize("rate", [10, 1000])
def test_copes_with_a_slow_or_a_fast_imu(drive, scans, rate):
    drive.assert_tracked(drive.track(scans[:10], drive.imu(1.2, rate))[1:])


@pytest.mark.parametrize("gap", [(0.9, 2.2), (-1.0, 1.5), (1.0, 9.0), (-1.0, 9.0)])
def test_goes_on_where_the_imu_is_missing(drive, scans, gap):
    imu = [s for s in drive.imu(3.2) if not gap[0] < (s.stamp - START) / 1e9 < gap[1]]
    odometry = drive.odometry()
    drive.assert_tracked(drive.track(scans, imu, odometry)[1:], tolerance=0.15)
    assert odometry.counts["lidar.without_imu"] >= 12


def test_imu_samples_that_are_not_finite_are_skipped(drive, scans):
    imu = drive.imu()
    imu[::7] = [ImuSample(s.stamp, np.full(3, np.nan), s.specific_force) for s in imu[::7]]
    drive.assert_tracked(drive.track(scans[:10], imu)[1:])


def test_bridges_dropped_scans(drive, scans):
    updates = drive.track(scans[:5] + scans[6:9] + scans[18:])
    assert len(updates) == 20
    drive.assert_tracked(updates[1:])


def test_starts_a_new_map_after_a_long_silence(drive, scans):
    updates = drive.track(scans[:3] + scans[26:])
    assert [u.valid for u in updates] == [False, True, True, False, True, True, True]
    drive.assert_tracked(updates[4:])


@pytest.mark.parametrize("count", [1, 6])
def test_recovers_by_itself_from_scans_of_nothing_real(drive, scans, count):
    warps = 0.5 * Rotation.random(count, 0).as_matrix().astype(np.float32)  # no two show the same world
    elsewhere = [replace(s, points=s.points @ warp) for s, warp in zip(scans[8:], warps, strict=False)]
    updates = drive.track(scans[:8] + elsewhere + scans[8 + count :])
    assert not any(u.valid for u in updates[8 : 8 + count])
    drive.assert_tracked(updates[10 + count :])
    steps = np.linalg.norm(np.diff([u.pose.translation for u in updates], axis=0), axis=1)
    np.testing.assert_allclose(steps, 1.0, atol=0.05)  # the pose never jumps


@pytest.mark.parametrize("walls", [[], TUNNEL[1:3]])
def test_recovers_when_the_imu_has_thrown_the_velocity_off(walls):
    """Between long walls most of the scan still fits, whatever the speed."""
    posts = [
        ((x, y, 0), (x + 0.3, y + 0.3, 5))
        for x, y in ((-9, 3), (7, -4), (20, 4), (31, -3), (47, 3), (58, -4))
    ]
    drive = Drive(boxes=FLOOR + walls + posts if walls else STREET, turn_rate=0.0)
    scans, imu = drive.scans(25), drive.imu(2.7)
    imu[50:60] = [replace(s, specific_force=s.specific_force + np.array((120.0, 0, 0))) for s in imu[50:60]]
    updates = drive.track(scans, imu)
    drive.assert_tracked(updates[20:])
    assert all((np.abs(u.velocity - drive.velocity) <= u.protection_level).all() for u in updates[7:])


def test_keeps_its_speed_into_a_tunnel_and_finds_it_again_after():
    lining = [((8, y0, z0), (260, y1, z1)) for (_, y0, z0), (_, y1, z1) in TUNNEL[1:]]
    drive = Drive(boxes=STREET + lining, speed=30.0, turn_rate=0.0)
    drive.boxes += [((x0 + 300, y0, z0), (x1 + 300, y1, z1)) for (x0, y0, z0), (x1, y1, z1) in STREET[1:]]
    scans = [drive.scan(number) for number in (*range(5), *range(5, 90, 5), *range(90, 96))]
    updates = drive.track(scans, drive.imu(9.8, accel_bias=np.array((0.1, 0, 0)), noise=0.05))
    assert updates[13].protection_level[0] > 10
    assert all((np.abs(u.velocity - drive.velocity) <= u.protection_level).all() for u in updates)
    drive.assert_tracked(updates[-3:], tolerance=0.2)


def test_the_result_does_not_depend_on_how_the_streams_interleave(drive, scans):
    expected = drive.track(scans[:8], drive.imu())
    for lag in (-(10**9), 10**8):
        odometry = drive.odometry()
        stream = sorted([*drive.imu(), *scans[:8]], key=lambda m: m.stamp + lag * isinstance(m, ImuSample))
        updates = [u for m in stream for u in odometry.push(m)] + odometry.flush()
        np.testing.assert_array_equal([u.pose.matrix for u in updates], [u.pose.matrix for u in expected])


def test_a_scan_waits_for_the_imu_but_not_for_long(drive, scans):
    odometry = drive.odometry()
    assert [len(odometry.push(scan)) for scan in scans[:6]] == [0, 0, 0, 1, 1, 1]
    assert sum(len(odometry.push(sample)) for sample in drive.imu(0.7)) == 3
    burst = [Scan(scans[9].stamp + k, np.empty((0, 3), np.float32), None) for k in range(100)]
    assert sum(len(odometry.push(scan)) for scan in burst) == 100 - MAX_WAITING


def test_repeated_and_late_scans_are_counted_and_left_out(drive, scans):
    odometry = drive.odometry()
    stream = [*drive.imu(), *scans[:4], scans[3], scans[1], *scans[4:6]]
    updates = [u for m in stream for u in odometry.push(m)]
    assert odometry.counts["lidar.out_of_order"] == 2
    drive.assert_tracked(updates[1:])


def test_one_stamp_from_the_far_future_does_not_stop_it(drive, scans):
    odometry = drive.odometry()
    stream = sorted([*drive.imu(3.2), *scans], key=lambda m: m.stamp)
    stream[50:50] = [replace(m, stamp=m.stamp + 10**15) for m in (scans[4], stream[0])]
    updates = [u for m in stream for u in odometry.push(m)]
    drive.assert_tracked(updates[-12:])
    assert updates[-1].stamp == scans[-1].stamp + 50_000_000
    assert np.linalg.norm(updates[-1].pose.translation) < 50


def test_the_latest_scan_is_labelled_in_the_body_frame(drive, scans):
    odometry = drive.odometry()
    assert odometry.segmented() is None
    updates = drive.track(scans[:4], odometry=odometry)
    shown = odometry.segmented()
    heights = drive.pose(shown.stamp).apply(shown.points)[:, 2]
    names = np.array(shown.LABELS)[shown.labels]
    assert shown.stamp == updates[-1].stamp
    assert np.mean(np.abs(heights[names == "ground"]) < 0.2) > 0.97
    assert {"structural", "vertical"} <= set(names)
    assert np.array_equal(shown.clusters < 0, np.isin(names, ("ground", "dropped")))


@pytest.mark.parametrize(("number", "horizontal"), [(5, 1.6), (9, 0.8)])
def test_follows_the_reference_on_real_drives(data, number, horizontal):
    recording = open_recording(
        data / f"kitti/2011_09_26/2011_09_26_drive_{number:04d}_sync", sensors="imu,lidar"
    )
    odometry = LidarOdometry(recording.settings.lidar, recording.settings.imu)
    stream = (m for m in recording.measurements() if isinstance(m, ImuSample | Scan))
    updates = [u for m in stream for u in odometry.push(m)] + odometry.flush()
    assert all(u.valid for u in updates[1:])
    assert np.median([u.protection_level for u in updates], axis=0).max() < 0.3

    reference = recording.reference().trajectory
    ours = Trajectory.from_poses([u.stamp for u in updates], [u.pose for u in updates])
    start = reference.select(ours.covers(reference.stamps)).select(slice(1))
    figures = score(
        compare(ours.transformed(start.pose(0) @ ours.at(start.stamps).pose(0).inverse()), reference)
    )
    assert figures["attitude_deg"]["rmse"] <= 0.22
    assert figures["horizontal_m"]["rmse"] <= horizontal
    assert figures["up_m"]["rmse"] <= 0.4


def test_warming_up_compiles_all_that_tracking_needs():
    """A kernel that compiled later would stall a live node for seconds. Only a new process can show it."""
    script = """
from numba.core.caching import FunctionCache
from lidar_world import TUNNEL, Drive, rosette
from msnav.geometry import compiled
from msnav.lidar.odometry import LidarOdometry, warm_up
warm_up()
def refuse(cache, *_):
    raise AssertionError(cache)
FunctionCache.load_overload = compiled._Cache.load_overload = refuse
for drive in (Drive(), Drive(rosette), Drive(boxes=TUNNEL, turn_rate=0.0)):
    for odometry in (drive.odometry(), LidarOdometry(drive.settings, None)):
        assert drive.track(drive.scans(3), odometry=odometry)[-1].valid
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)

from dataclasses import replace

import numpy as np
import pytest
import rendered
from scipy.spatial.transform import Rotation

from msnav.core.measurements import ImuSample, Scan, StereoPair
from msnav.errors import InputError
from msnav.formats.recording import open_recording
from msnav.geometry.pose import Pose
from msnav.geometry.trajectory import Trajectory
from msnav.lidar.odometry import LidarOdometry
from msnav.stereo import features, motion
from msnav.stereo.bridge import PoseBridge
from msnav.stereo.odometry import StereoOdometry
from msnav.stereo.offset import Offset
from msnav.stereo.rectify import Rig
from msnav.stereo.settings import BridgeSettings


@pytest.fixture(scope="module")
def street():
    truth = rendered.route(16, 10.0)
    return list(rendered.pairs(truth)), truth


def track(pairs):
    odometry = StereoOdometry()
    return [odometry.push(pair) for pair in pairs], odometry.counts


def assert_ends_near(poses, truth, share=0.01):
    length = np.linalg.norm(np.diff([pose.translation for pose in truth], axis=0), axis=1).sum()
    error = truth[-1].inverse() @ poses[-1].pose
    assert np.linalg.norm(error.translation) < share * length
    assert np.degrees(Rotation.from_matrix(error.rotation).magnitude()) < 0.25


def test_a_known_route_is_recovered_with_an_honest_covariance(street):
    pairs, truth = street
    poses, counts = track(pairs)
    assert counts == {"stereo.pairs_started": 1, "stereo.pairs_tracked": 15}
    assert_ends_near(poses, truth)
    errors, covariances = rendered.twist_errors(poses, truth)
    ratios = errors / np.sqrt(np.einsum("nii->ni", covariances))
    assert np.abs(ratios).max() < 3.0
    assert np.sqrt(np.mean(ratios**2)) > 0.2
    assert np.linalg.eigvalsh(covariances).min() > 0.0


@pytest.mark.parametrize("speed", [28.0, -5.0])
def test_tracking_starts_on_a_motorway_and_in_reverse(speed):
    truth = rendered.route(6, abs(speed))[:: int(np.sign(speed))]
    assert_ends_near(track(rendered.pairs(truth))[0], [truth[0].inverse() @ pose for pose in truth])


@pytest.mark.parametrize("lens", list(rendered.LENSES))
def test_raw_images_are_rectified(lens):
    truth = rendered.route(6, 10.0)
    assert_ends_near(track(rendered.pairs(truth, lens=lens))[0], truth)


def test_large_images_are_shrunk_with_their_calibration(street):
    def enlarged(camera):
        scale = np.array([[3, 0, 1], [0, 3, 1], [0, 0, 1]])
        matrices = {"intrinsics": scale @ camera.intrinsics, "projection": scale @ camera.projection}
        return replace(camera, width=3 * camera.width, height=3 * camera.height, **matrices)

    pairs = [
        replace(
            pair,
            left=pair.left.repeat(3, 0).repeat(3, 1),
            right=pair.right.repeat(3, 0).repeat(3, 1),
            left_camera=enlarged(pair.left_camera),
            right_camera=enlarged(pair.right_camera),
        )
        for pair in street[0][:6]
    ]
    assert_ends_near(track(pairs)[0], street[1][:6])


def test_a_lorry_that_pulls_in_and_fills_half_the_view_is_ignored():
    truth = rendered.route(12, 8.0)
    lorries = [
        (pose.translation + np.array([max(9.0 - 1.5 * i, 0), 0, 5.0]), 2.0, 1.6)
        for i, pose in enumerate(truth)
    ]
    assert_ends_near(track(rendered.pairs(truth, lorries))[0], truth, 0.015)


def test_a_camera_at_rest_keeps_tracking_and_stays_put():
    poses, _ = track(rendered.pairs([Pose.identity()] * 6))
    assert max(np.linalg.norm(pose.pose.translation) for pose in poses) < 0.005


def test_dropped_pairs_and_repeated_stamps_cost_no_restart(street):
    keep = [0, 1, 2, 2, 4, 3, 5, 7]
    poses, counts = track([street[0][i] for i in keep])
    assert counts == {"stereo.pairs_started": 1, "stereo.pairs_tracked": 5, "stereo.pairs_out_of_order": 2}
    assert_ends_near(poses, street[1][:8])


def spoil(fault, pair, last_good):
    rng = np.random.default_rng(pair.stamp)
    shape = (2, *pair.left.shape)
    left, right = {
        "black": np.zeros(shape, np.uint8),
        "dark noise": rng.integers(0, 6, shape, np.uint8),
        "snow": rng.integers(0, 256, shape, np.uint8),
        "frozen": (last_good.left, last_good.right),
        "right frozen": (pair.left, last_good.right),
        "right covered": (pair.left, rng.integers(0, 6, shape[1:], np.uint8)),
        "one image twice": (pair.left, pair.left),
        "swapped": (pair.right, pair.left),
    }[fault]
    return replace(pair, left=left, right=right)


@pytest.mark.parametrize(
    "fault",
    ["black", "dark noise", "snow", "frozen", "right frozen", "right covered", "one image twice", "swapped"],
)
def test_bad_images_give_no_pose_and_the_bridge_carries_the_restart(street, fault):
    pairs, truth = street[0][:10], street[1][:10]
    pairs = [spoil(fault, pair, pairs[3]) if 4 <= i < 7 else pair for i, pair in enumerate(pairs)]
    poses, _ = track(pairs)
    assert [i for i, pose in enumerate(poses) if pose is None] == [4, 5, 6]
    bridge = PoseBridge("stereo", Pose.identity(), BridgeSettings())
    updates = [bridge.push(pose) for pose in poses if pose]
    assert [update.valid for update in updates] == [False, True, True, True, False, True, True]
    assert bridge.counts["stereo.at_origin"] == 1
    assert np.linalg.norm(updates[-1].pose.translation - truth[-1].translation) < 0.3


def test_a_cut_to_another_place_is_a_loss_and_not_a_motion(street):
    first, second, third = street[0][:3]
    elsewhere = replace(third, left=third.left[::-1].copy(), right=third.right[::-1].copy())
    poses, counts = track([first, second, elsewhere])
    assert [pose is None for pose in poses] == [False, False, True]
    assert counts["stereo.pairs_lost"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: {"projection": c.projection * (1, 1, 1, 0)}, "baseline of 0 m"),
        (lambda c: {"projection": c.projection * (1, 1, 1, -1)}, "Swap their topics"),
        (lambda c: {"projection": c.projection * (1, 1, 1, 1000)}, "in metres"),
        (lambda c: {"intrinsics": np.zeros((3, 3))}, "not calibrated"),
        (lambda c: {"distortion": np.full(5, np.nan)}, "not calibrated"),
        (lambda c: {"distortion": np.ones(2), "distortion_model": "sphere"}, "plumb_bob"),
        (lambda c: {"width": 2 * c.width}, "size that you record"),
        (lambda c: {"width": 0}, "at least 64"),
    ],
)
def test_a_bad_calibration_is_named(street, change, message):
    pair = street[0][0]
    with pytest.raises(InputError, match=message):
        track([replace(pair, right_camera=replace(pair.right_camera, **change(pair.right_camera)))])


@pytest.mark.parametrize("distance", [2.5, 4.3])
def test_disparities_of_a_board_are_right_to_a_tenth_of_a_pixel(distance):
    (pair,) = rendered.pairs([Pose.identity()], [((0, 0, distance), 5.0, 1.5)])
    usable = np.zeros(pair.left.shape, bool)
    usable[30:150, 200:500] = True
    pixels = features.Grid(usable).corners(features.detail(pair.left), np.empty((0, 2)))
    true = rendered.BASELINE * pair.left_camera.intrinsics[0, 0] / distance
    found = features.disparities(
        features.detail(pair.left), features.detail(pair.right), pixels, np.full(20, true + 3)
    )
    assert np.isfinite(found).mean() > 0.8
    assert np.nanmedian(np.abs(found - true)) < 0.1


def test_a_rig_knocked_out_of_calibration_keeps_its_scale(street):
    pairs, truth = street
    knocked = [
        replace(pair, right=np.roll(pair.right, 1, axis=1)) for pair in pairs
    ]  # 6 % of scale, if believed
    errors, _ = rendered.twist_errors(track(knocked)[0], truth)
    assert abs(errors[-5:, 2].mean()) < 0.01 * 10.0


def test_the_adjustments_covariance_is_the_scatter_of_its_results():
    rng, rig = np.random.default_rng(0), Rig(700.0, 600.0, 180.0, 0.5)
    cameras = [
        Pose(Rotation.from_rotvec([0, 0.05 * k, 0]).as_matrix(), np.array([0, 0, -k])) for k in (-1, 0, 1)
    ]
    points = rng.uniform([-10, -3, 8], [10, 2, 50], (60, 3))
    local = np.stack([camera.apply(points) for camera in cameras], axis=1)
    exact = 700.0 * np.dstack([local[..., :2], np.full((60, 3), 0.5)]) / local[..., 2:] + (600, 180, 0)
    exact[:20, 0] = np.nan
    start = [*cameras[:2], Pose(cameras[2].rotation, cameras[2].translation + 0.01)]
    nees = []
    for _ in range(100):
        adjusted = motion.adjust(rig, exact + rng.normal(0, 0.1, exact.shape), start, Offset.unknown())
        off = adjusted.cameras[-1] @ cameras[-1].inverse()
        error = np.r_[off.translation, Rotation.from_matrix(off.rotation).as_rotvec()]
        nees.append(error @ np.linalg.solve(adjusted.covariance, error) / 6)
    assert 0.8 < np.mean(nees) < 1.25


def test_on_kitti_the_end_point_is_within_the_target_of_the_lidars(drive):
    recording = open_recording(drive("2011_09_26", 5))
    lidar, stereo = LidarOdometry(recording.settings.lidar, recording.settings.imu), StereoOdometry()
    bridge = PoseBridge("stereo", recording.settings.stereo.body_from_camera.pose, recording.settings.bridge)
    ours, theirs = [], []
    for measurement in recording.measurements():
        if isinstance(measurement, StereoPair):
            ours.append(bridge.push(stereo.push(measurement)))
        elif isinstance(measurement, ImuSample | Scan):
            theirs += lidar.push(measurement)
    assert [update.valid for update in ours] == [False] + 153 * [True]
    a, b = (
        Trajectory.from_poses([u.stamp for u in us], [u.pose for u in us])
        for us in (ours, theirs + lidar.flush())
    )
    shared = a.stamps[b.covers(a.stamps)]
    a, b = a.at(shared), b.at(shared)
    ends = [(each.pose(0).inverse() @ each.pose(-1)).translation for each in (a, b)]
    assert (
        np.linalg.norm(ends[0] - ends[1]) < 0.015 * np.linalg.norm(np.diff(b.positions, axis=0), axis=1).sum()
    )

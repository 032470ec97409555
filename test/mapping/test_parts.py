"""Thinning, visibility, registration, and the odometry under the submaps."""

import numpy as np
import pytest
from made_maps import Halls, box, pose

from msnav.core.estimates import DeskewedScan, Estimate
from msnav.core.measurements import OdometryUpdate
from msnav.geometry.timescales import SECOND
from msnav.mapping.centroids import Centroids
from msnav.mapping.odometry import FusedOdometry
from msnav.mapping.pose_graph import mismatch
from msnav.mapping.registration import align, find_surfels
from msnav.mapping.visibility import Views, Votes, depth_image


def test_centroids_are_the_means_of_their_voxels_however_the_points_come():
    rows = np.random.default_rng(0).uniform(-2, 2, (20_000, 4)).astype(np.float32)
    cloud, moved = Centroids(0.25), pose(1, -2, 0.5, 0.1, 0.2, 2.0)
    for part in np.array_split(rows, 37):
        cloud.add(part[:, :3], part[:, 3], moved)
    placed = np.c_[moved.apply(rows[:, :3]), rows[:, 3]]
    which = np.unique(np.floor(placed[:, :3] / 0.25), axis=0, return_inverse=True)[1].ravel()
    means = np.column_stack([np.bincount(which, column) / np.bincount(which) for column in placed.T])
    assert np.sort(np.column_stack(cloud.cloud()), axis=0) == pytest.approx(np.sort(means, axis=0))


def test_a_view_sees_through_the_air_but_not_the_ground_a_wall_or_what_is_out_of_sight():
    azimuth, elevation = np.meshgrid(np.radians(np.arange(0, 360, 0.4)), np.radians(np.arange(-15, 16, 2)))
    rays = np.stack((np.cos(azimuth), np.sin(azimuth), np.tan(elevation)), axis=-1).reshape(-1, 3)
    scan = rays / np.maximum(np.abs(rays[:, :2]).max(axis=1) / 30, -rays[:, 2] / 1.5)[:, None]
    ground = np.c_[np.arange(6, 29, 0.05), np.zeros(460), np.full(460, -1.5)]
    others = [(10, 3, 0), (-5, 0, -0.8), (30, 2, 1), (35, 0, 0), (3, 0, 2)]
    votes = Votes(np.vstack((others, ground)), 0.2)
    votes.add(Views(np.eye(4)[None], depth_image(scan.astype(np.float32), np.eye(4))[None]), 50.0)
    assert np.flatnonzero(votes.through).tolist() == [0, 1]
    assert votes.seen[:5].tolist() == [0, 0, 1, 0, 0]


def test_registration_finds_the_pose_within_its_covariance():
    truth = pose(1.0, -0.5, 0.1, 0.02, -0.01, 0.8)
    halls = Halls((1, pose()), (1, truth))
    fit = align(halls.surfels(1), halls.surfels(0), truth @ pose(0.4, -0.3, 0.2, 0.02, 0, 0.04), 0.4)
    assert fit.target_from_source.matrix == pytest.approx(truth.matrix, abs=2e-3)
    assert mismatch(fit.target_from_source.matrix, truth.matrix, fit.covariance) < 22.5
    assert fit.unseen == 0 and fit.overlap > 0.7 and fit.covariance.max() < 2e-3**2


def test_registration_says_nothing_of_the_way_along_a_bare_corridor():
    tubes = [box((-20, -1, -1), (20, 1, 2), np.random.default_rng(seed)) for seed in (0, 1)]
    source, target = (find_surfels(tube[np.abs(tube[:, 0]) < 9], 0.4, np.zeros((1, 3))) for tube in tubes)
    fit = align(source, target, pose(0.5, 0.2), 0.4)
    assert fit.target_from_source.translation == pytest.approx((0.5, 0, 0), abs=0.01)
    assert fit.unseen == 1 and fit.covariance[3, 3] > 10**2


def test_the_filter_fills_in_only_the_direction_that_the_lidar_cannot_see():
    odometry, none, before = FusedOdometry(), np.zeros(3), pose()
    for tick in range(11):
        stamp, lidar = tick * SECOND // 10, pose(0.0, 0.1 * tick)  # blind along x
        update = OdometryUpdate.from_step("lidar", stamp, before, lidar, 0.1, np.diag([9.0, *[1e-6] * 5]))
        odometry.add_scan(DeskewedScan(update, np.empty((0, 3)), np.empty(0)))
        odometry.add_estimate(Estimate(stamp, pose(tick, 0.3 * tick), *[none] * 6, 0.2**2 * np.eye(15)), None)
        before = lidar
    placed = list(odometry.placed())
    assert placed[-1].pose.translation == pytest.approx((10.0, 1.0, 0.0))
    assert sum(scan.slip for scan in placed) == pytest.approx(np.diag((0.2, 0, 0)))

"""Patches, matching and the cloud's figures, on surfaces whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from msnav.geometry.pose import Pose
from msnav.geometry.trajectory import Trajectory
from msnav.survey.adjust.matching import Slack, Thinning, match
from msnav.survey.adjust.patches import MapPatches, find_patches
from msnav.survey.adjust.quality import Quality, VoxelPlanes, pass_differences, plane_distances
from msnav.survey.georeference import Georeferencer

NOISE = 0.004
SLACK = Slack(0.4, 0.0, 0.02, good_fixes=np.arange(100.0))
PARKED = Georeferencer(
    Trajectory(np.array([0, 10**11]), np.array([(0.0, 0.0, 2.0)] * 2), np.array([(0.0, 0.0, 0.0, 1.0)] * 2)),
    Pose.identity(),
)
DRIVEN = Georeferencer(
    Trajectory(np.array([0, 3 * 10**9]), np.array([(-15.0, 0, 2), (15.0, 0, 2)]), np.eye(4)[[3, 3]]),
    Pose.identity(),
)


def ground(seed, height=0.0, count=40_000, half=6.0):
    rng = np.random.default_rng(seed)
    return np.column_stack((rng.uniform(-half, half, (count, 2)), rng.normal(height, NOISE, count)))


def patches_of(points, time):
    return find_patches(points, np.full(len(points), time), NOISE).seen_from(PARKED)


def test_a_kerb_splits_cells_and_a_hedge_gives_no_patch():
    road = ground(0)
    road[road[:, 1] > 2.0, 2] += 0.13
    hedge = np.random.default_rng(1).uniform((-5, -5, 1), (5, -4, 2), (8000, 3))
    patches = patches_of(np.vstack((road, hedge)), 1.0)
    misses = patches.centres[:, 2] - 0.13 * (patches.centres[:, 1] > 2.0)
    assert (abs(misses) < 4 * patches.sigmas).all() and (patches.axes[:, 0, 2] > 0.999).all()
    near = abs(patches.centres[:, 1] - 2.0) < 0.3
    assert patches.spreads[near].max() < 0.5 * patches.spreads[~near].max()


def test_stray_points_do_not_move_a_patch():
    points = ground(2)
    points[::20, 2] += 0.2
    patches = patches_of(points, 1.0)
    assert patches.spreads.max() > 1.0 and abs(np.median(patches.centres[:, 2])) < 2e-4


def test_one_profile_is_not_taken_for_a_plane():
    rng = np.random.default_rng(3)
    leaves = np.column_stack((rng.normal(0, 1e-3, 3000), rng.uniform(3, 6, (3000, 2))))
    assert len(find_patches(leaves, np.ones(3000), NOISE)) > 0
    assert len(patches_of(leaves, 1.0)) == 0


def test_slanting_beams_widen_a_patchs_sigma():
    found = find_patches(ground(4, half=12.0, count=100_000), np.ones(100_000), NOISE)
    found = found.select(
        (np.hypot(*found.centres[:, :2].T) < 14.0) & (found.spreads[:, 0] > 0.3)
    )  # sure normals
    seen = found.seen_from(PARKED)
    away = np.hypot(*seen.centres[:, :2].T)
    depths = 5e-4 * np.hypot(away, 2.0) * away / 2.0  # of a 0.5 mrad beam's footprint, from 2 m up
    assert len(seen) > 20 and np.ptp(away) > 8.0
    np.testing.assert_allclose(np.sqrt(seen.sigmas**2 - found.sigmas**2), 0.1 * depths, rtol=0.02)


def test_passes_are_matched_across_their_offset_but_not_to_another_surface():
    table = ground(7, height=0.25, count=1500, half=1.0)
    passes = [patches_of(ground(5), 1.0), patches_of(np.vstack((ground(6, height=0.03), table)), 50.0)]
    ties = match(MapPatches.joined(passes), MapPatches.joined([]), PARKED, SLACK, Thinning(3.0, 1.0))
    heights = ties.features.vectors[:, 0, 2] + 2.0
    assert len(ties.anchors) >= 10 and heights.max() < 0.04 and not ties.fixed.any()
    for plane in range(len(ties.anchors)):
        assert {*ties.features.times[ties.planes == plane].round()} == {1.0, 50.0}


def test_one_pass_gives_no_plane_unless_there_is_control():
    once, options = patches_of(ground(8), 1.0), (PARKED, SLACK, Thinning(3.0, 1.0))
    assert len(match(once, MapPatches.joined([]), *options).anchors) == 0
    ties = match(once, find_patches(ground(9, height=0.05), np.zeros(40_000), NOISE), *options)
    assert len(ties.anchors) >= 10 and ties.fixed.all()
    np.testing.assert_allclose(ties.anchors[:, 2], 0.05, atol=0.003)


def test_the_figures_of_a_noisy_plane_are_those_of_a_normal_distribution():
    points = np.column_stack((ground(10, height=0.1, count=100_000, half=2.0), np.zeros(100_000)))
    figures = Quality(plane_distances(points), *pass_differences(points)).figures()
    edge = stats.norm.ppf(0.95)
    assert figures["plane_rmse_all_m"] == pytest.approx(NOISE, rel=0.02)
    assert figures["plane_rmse_m"] == pytest.approx(NOISE * stats.truncnorm.std(-edge, edge), rel=0.02)
    assert figures["pass_height_difference_m"] is None


def test_passes_on_a_slope_differ_by_their_offset():
    first, second = ground(11, half=3.0), ground(12, height=0.3, half=3.0)  # more than a voxel apart
    points = np.column_stack((np.vstack((first, second)), np.repeat((0.0, 30.0), len(first))))
    points[:, 2] += 0.1 * points[:, 0]
    differences = pass_differences(points)[1]
    assert len(differences) == 144
    np.testing.assert_allclose(differences, 0.3, atol=0.002)


def test_a_stretch_that_misses_the_control_is_matched_only_where_gnss_is_out():
    strips = [np.add(ground(13 + i), (20.0 * i, 0.0, -3.0)) for i in range(3)]
    control = find_patches(np.vstack(strips), np.zeros(120_000), NOISE)
    seen = [
        find_patches(np.add(s, (0, 0, 0.2 * (i == 0))), np.full(40_000, 1.0 + 10.0 * i), NOISE)
        for i, s in enumerate(strips)
    ]
    patches = replace(MapPatches.joined(seen), ranges=np.full(sum(map(len, seen)), 5.0))
    for fixes, matched in ((np.arange(100.0), False), (np.arange(5.0, 100.0), True)):
        ties = match(patches, control, PARKED, SLACK._replace(good_fixes=fixes), Thinning(3.0, 1.0))
        assert ties.fixed.sum() > 20 and (ties.features.times < 5.0).any() == matched


@pytest.mark.parametrize("growth", (0.0, 0.015, 0.06))
def test_control_beside_the_way_counts_only_if_it_has_not_grown(growth):
    control = ground(16, height=0.03, count=100_000, half=10.0)
    control[abs(control[:, 1]) > 4.0, 2] += growth
    points = ground(17, count=100_000, half=10.0)
    seen = find_patches(points, 1.5 + points[:, 0] / 10.0, NOISE).seen_from(DRIVEN)
    ties = match(seen, find_patches(control, np.zeros(100_000), NOISE), DRIVEN, SLACK, Thinning(1.0, 1.0))
    assert ties.fixed.all() and abs(ties.anchors[:, 2] - 0.03).max() < 0.006
    assert (abs(ties.anchors[:, 1]) > 5.0).any() == (growth == 0.0)


def test_distances_to_a_control_cloud_are_its_offset():
    control = VoxelPlanes.of(ground(18, height=0.1, half=2.0))
    distances = control.distances(ground(19, height=0.13, half=4.0))
    assert len(distances) == pytest.approx(10_000, rel=0.05)
    assert np.mean(abs(distances)) == pytest.approx(0.03, abs=0.001)

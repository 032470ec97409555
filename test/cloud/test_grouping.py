"""Voxels, moments and the tile store, each against a plain way of computing the same."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from msnav.cloud import moments, store, voxels
from msnav.cloud.correction import Correction


def test_a_point_turns_about_the_vehicle_and_then_shifts():
    rng = np.random.default_rng(0)
    values, places = rng.normal(size=(3, 6)) * [[1], [0.01], [0.1]], rng.normal(0, 50, (3, 3))
    rows = np.c_[rng.normal(0, 50, (3, 3)), [-1.0, 1.0, 2.0], np.ones(3)]
    expected = places + values[:, :3] + Rotation.from_rotvec(values[:, 3:]).apply(rows[:, :3] - places)
    assert Correction(np.arange(3.0), values, places).move(rows)[:, :3] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("axes", (2, 3))
def test_keys_group_points_by_voxel_and_by_its_ancestors(axes):
    points = np.random.default_rng(0).normal(0, 2, (3000, axes))
    order, keys = voxels.by_voxel(points, 0.5, 2)
    for level in range(3):
        cells, spans = np.floor(points[order] / 0.5 / 2**level), voxels.runs(keys >> 3 * level)
        assert len(spans) == len(np.unique(cells, axis=0)) > 20
        assert np.array_equal(cells, cells[spans[voxels.rows_of(spans)[1], 0]])


def test_thinning_gives_each_voxels_centroid():
    rows = np.c_[np.random.default_rng(0).normal(size=(2000, 3)), np.zeros(2000), np.ones(2000)]
    cells = np.unique(np.floor(rows[:, :3]), axis=0, return_inverse=True)[1].ravel()
    expected = [(*rows[cells == i, :4].mean(axis=0), np.sum(cells == i)) for i in range(cells.max() + 1)]
    found = voxels.thin(voxels.thin(rows, 0.5), 1.0).tolist()
    assert np.array(sorted(found)) == pytest.approx(np.array(sorted(expected)))


def test_neighbourhoods_have_the_mean_and_axes_that_numpy_gives():
    rng = np.random.default_rng(0)
    rows = np.c_[rng.normal(size=(500, 3)), rng.random((500, 2))]
    for core, found in zip(rows[:9], moments.neighbourhoods(rows[:9], rows, 1.5, 0.4), strict=True):
        inside = np.maximum(1 - ((rows - core)[:, :3] ** 2).sum(axis=1) / 1.5**2, 0)
        weights = inside**2 * rows[:, 4] * (np.abs(rows[:, 3] - core[3]) <= 0.4)
        covariance, axes = np.cov(rows[:, :3].T, aweights=weights, bias=True), np.empty((3, 3))
        assert found["mean"] == pytest.approx(np.average(rows[:, :4], axis=0, weights=weights))
        assert found["covariance"] == pytest.approx(covariance)
        values, vectors = np.linalg.eigh(covariance)
        moments.diagonalise(covariance, axes)
        assert np.diag(covariance) == pytest.approx(values)
        assert np.abs(axes @ vectors) == pytest.approx(np.eye(3), abs=1e-5)


def test_a_trimmed_fit_far_from_the_origin_leaves_out_the_strays():
    points = np.random.default_rng(0).normal(size=(400, 4)) * (1, 2, 0.01, 1) + (5e5, 6e6, 0, 0)
    points[::40, 2] += 1.0
    spans = np.array([(0, 200), (200, 400)])
    fits = moments.fit_planes(points, spans, moments.fit_planes(points, spans), 0.5)
    inliers = points[200:][points[200:, 2] < 0.5]
    assert fits.counts.tolist() == [195, 195]
    assert fits.means[1] == pytest.approx(inliers.mean(axis=0), abs=1e-6, rel=0)
    assert fits.covariances[1] == pytest.approx(np.cov(inliers.T, bias=True))
    assert abs(fits.axes[:, 0, 2]).min() > 0.9999


def test_a_written_block_has_every_points_weight_in_the_right_tile_at_each_level(tmp_path):
    rows = np.c_[np.random.default_rng(0).uniform(-50, 50, (500, 3)), np.linspace(7, 9, 500), np.ones(500)]
    with (tmp_path / "block").open("wb") as stream:
        index, _ = store.write_block(rows, stream)
    stored = np.fromfile(tmp_path / "block", "<f4").reshape(-1, 5)
    assert stored[:, :2].min() >= 0 and stored[:, :2].max() <= store.TILE_M
    sums = np.zeros((len(store.VOXELS_M), 5))
    for level, i, j, first, end, early, _ in index:
        piece = stored[int(first) : int(end)] + np.array((i * store.TILE_M, j * store.TILE_M, 0, early, 0))
        sums[int(level)] += np.r_[piece[:, 4] @ piece[:, :4], piece[:, 4].sum()]
    assert sums == pytest.approx(np.tile(rows.sum(axis=0), (len(sums), 1)), abs=1e-3)

"""The pieces of the alignment, each against a plain way of computing the same."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from msnav.survey.align import voxels
from msnav.survey.align.correction import Correction
from msnav.survey.align.poles import dbscan
from msnav.survey.align.smoother import Smoother
from msnav.survey.align.steps import find_steps


def test_a_point_turns_about_the_vehicle_and_then_shifts():
    rng = np.random.default_rng(0)
    values, places = rng.normal(size=(3, 6)) * [[1], [0.01], [0.1]], rng.normal(0, 50, (3, 3))
    rows = np.c_[rng.normal(0, 50, (3, 3)), [-1.0, 1.0, 2.0], np.ones(3)]
    expected = places + values[:, :3] + Rotation.from_rotvec(values[:, 3:]).apply(rows[:, :3] - places)
    assert Correction(np.arange(3.0), values, places).move(rows)[:, :3] == pytest.approx(expected, abs=1e-7)


def test_thinning_gives_each_voxels_centroid():
    rows = np.c_[np.random.default_rng(0).normal(size=(2000, 3)), np.zeros(2000), np.ones(2000)]
    cells = np.unique(np.floor(rows[:, :3]), axis=0, return_inverse=True)[1].ravel()
    expected = sorted(
        (*rows[cells == i, :4].mean(axis=0), np.sum(cells == i)) for i in range(cells.max() + 1)
    )
    assert np.array(sorted(voxels.thin(voxels.thin(rows, 0.5), 1.0).tolist())) == pytest.approx(
        np.array(expected)
    )


def test_neighbourhoods_have_the_mean_and_axes_that_numpy_gives():
    rng = np.random.default_rng(0)
    rows = np.c_[rng.normal(size=(500, 3)), rng.random((500, 2))]
    for core, found in zip(rows[:9], voxels.moments(rows[:9], rows, 1.5, 0.4), strict=True):
        inside = np.maximum(1 - ((rows - core)[:, :3] ** 2).sum(axis=1) / 1.5**2, 0)
        weights = inside**2 * rows[:, 4] * (np.abs(rows[:, 3] - core[3]) <= 0.4)
        covariance, axes = np.cov(rows[:, :3].T, aweights=weights, bias=True), np.empty((3, 3))
        assert found[:4] == pytest.approx(np.average(rows[:, :4], axis=0, weights=weights))
        assert found[voxels.COVARIANCE] == pytest.approx(covariance[np.triu_indices(3)])
        values, vectors = np.linalg.eigh(covariance)
        voxels.diagonalise(covariance, axes)
        assert np.diag(covariance) == pytest.approx(values)
        assert np.abs(axes @ vectors) == pytest.approx(np.eye(3), abs=1e-5)


def test_dbscan_joins_chains_and_leaves_strays():
    column = np.c_[np.zeros((200, 2)), np.linspace(0, 6, 200)]
    clusters = dbscan(np.r_[column, column + np.array([3, 0, 0]), [(0.9, 0, 3), (9, 9, 9)]])
    assert len({*clusters[:200], clusters[400]}) == len({*clusters[200:400]}) == 1
    assert clusters[0] != clusters[200] and clusters[401] == -1


def test_a_trajectorys_jumps_are_found_but_not_its_braking_or_its_rounded_times():
    seconds = np.arange(3000) / 300
    smooth = np.c_[
        20 * seconds - 1.5 * np.maximum(seconds - 4, 0) ** 2, np.sin(seconds), 0.002 * np.sin(9 * seconds)
    ]
    jumps = np.outer(seconds > 3, (0.15, 0, 0)) + np.outer(np.clip((seconds - 7) / 0.4, 0, 1), (0, 0.1, -0.1))
    assert find_steps(seconds, smooth + jumps) == pytest.approx(jumps, abs=0.008)
    assert not find_steps(seconds, smooth).any() and not find_steps(seconds.round(3), smooth).any()


def test_the_smoother_finds_a_jump_bridges_blind_sections_and_knows_its_error():
    rng, seconds, ratios = np.random.default_rng(0), np.arange(400) * 0.05, []
    for _ in range(4):
        truth = 0.05 * np.cumsum(np.cumsum(rng.normal(0, 0.02 * 0.05**0.5, (400, 6)), axis=0), axis=0)
        truth[250:, :3] += (0.1, 0.1, 0)
        sigmas = np.full((400, 6), 0.002)
        sigmas[np.arange(400) % 40 > 0, 0] = 1e3  # only a mast sees along the track
        information = np.eye(6) / sigmas[:, :, None] ** 2
        gradient = (truth + sigmas * rng.normal(size=(400, 6))) / sigmas**2
        smoother = Smoother(seconds, 0 * truth, np.zeros(399))
        for _ in range(2):
            solution = smoother.solve(information, gradient, 0 * truth, learn=True)
        assert np.flatnonzero(solution.jumps).tolist() == [249]
        ratios.append((solution.values - truth) ** 2 / np.diagonal(solution.covariances, axis1=1, axis2=2))
    assert np.sqrt(np.mean(ratios, axis=(0, 1))) == pytest.approx(1.0, abs=0.3)

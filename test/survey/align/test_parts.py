"""The pieces of the alignment, each against a plain way of computing the same."""

import numpy as np
import pytest

from msnav.survey.align.poles import dbscan
from msnav.survey.align.smoother import Smoother
from msnav.survey.align.steps import find_steps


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

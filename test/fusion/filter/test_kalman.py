"""The filter's algebra against FilterPy and against a batch solution."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter as PeerFilter

from msnav.fusion.filter.adjoint import Adjoint
from msnav.fusion.filter.kalman import Gate, KalmanFilter, Observation
from msnav.fusion.filter.noise import WINDOW, NoiseEstimator

OPEN = Gate(1e12, 1e12)


def groups(count, group=0):
    return np.full(count, group)


def smoothed(kalman):
    """Mean and covariance at each mark."""
    size = len(kalman.x)
    adjoint, found = Adjoint(size, len(kalman.variance_factors)), []
    for _, note in adjoint.rewind(kalman.record):
        values, covariance = note[:size], note[size:].reshape(size, size)
        found.append((values + covariance @ adjoint.lam, covariance - covariance @ adjoint.Lam @ covariance))
    return found[::-1]


def mark(kalman):
    kalman.record.note(0, kalman.x, kalman.P)
    return kalman.x.copy(), kalman.P.copy()


def test_filter_and_smoother_agree_with_filterpy():
    rng, kalman, peer = np.random.default_rng(0), KalmanFilter(np.zeros(5), 1, True), PeerFilter(5, 2)
    kalman.add_noise(0, np.ones(5))
    rows, noise, root = (
        np.eye(3, 5, 1) + 0.1 * rng.normal(size=(3, 5)),
        rng.normal(size=(3, 4)),
        np.tril(np.ones((2, 2))),
    )
    peer.x, peer.F[1:4], peer.H, peer.R, peer.Q = (
        np.zeros(5),
        rows,
        rng.normal(size=(2, 5)),
        root @ root.T,
        np.zeros((5, 5)),
    )
    peer.Q[1:4, 1:4] = noise @ noise.T
    readings, marks = rng.normal(size=(30, 2)), []
    for number, reading in enumerate(readings):
        if number % 7 == 3:
            kalman.record.turn_page()
        kalman.x[1:4] = rows @ kalman.x
        kalman.predict(1, rows, noise.copy(), groups(4))
        assert kalman.update(Observation(reading - peer.H @ kalman.x, peer.H, root.copy()), groups(2), OPEN)
        marks.append(mark(kalman))
    means, covariances, *_ = peer.batch_filter(readings)
    for ours, theirs in (
        (marks, (means, covariances)),
        (smoothed(kalman), peer.rts_smoother(means, covariances)),
    ):
        assert np.array([mean for mean, _ in ours]) == pytest.approx(theirs[0], abs=1e-8)
        assert np.array([covariance for _, covariance in ours]) == pytest.approx(theirs[1], abs=1e-8)


def test_smoothing_through_exact_clones_gives_the_batch_solution():
    """A random walk with measured increments and one fix at the end. Each clone makes P singular."""
    rng, count, kalman = np.random.default_rng(1), 12, KalmanFilter(np.zeros(2), 1)
    kalman.add_noise(0, np.array([4.0]))
    increments, fix = rng.normal(size=count), 3.0
    for number, increment in enumerate(increments, 1):
        kalman.x[1] = kalman.x[0]
        kalman.predict(1, np.array([[1.0, 0.0]]), np.zeros((1, 1)), groups(1))
        kalman.predict(0, np.array([[1.0, 0.0]]), np.ones((1, 1)), groups(1))
        readings = [(increment, (1.0, -1.0), 0.5)] + [(fix, (1.0, 0.0), 0.1)] * (number == count)
        for value, row, sigma in readings:
            residual = np.array([value - kalman.x @ row])
            kalman.update(Observation(residual, np.array([row]), np.array([[sigma]])), groups(1), OPEN)
        mark(kalman)

    steps, ends = np.diff(np.eye(count + 1), axis=0), np.eye(count + 1)[[0, -1]]
    design = np.vstack((steps, steps / 0.5, ends / [[2.0], [0.1]]))
    covariance = np.linalg.inv(design.T @ design)
    mean = covariance @ design.T @ np.r_[np.zeros(count), increments / 0.5, 0.0, fix / 0.1]
    found = smoothed(kalman)
    assert [values[0] for values, _ in found] == pytest.approx(mean[1:])
    assert [spread[0, 0] for _, spread in found] == pytest.approx(np.diag(covariance)[1:])


@pytest.mark.parametrize(
    ("residual", "accepted", "moved"), [(2.0, True, 1.0), (8.0, True, 1.125), (20.0, False, 0)]
)
def test_the_gate_passes_weighs_down_or_rejects(residual, accepted, moved):
    kalman = KalmanFilter(np.zeros(1), 1)
    kalman.add_noise(0, np.ones(1))
    assert (
        kalman.update(Observation(np.array([residual]), np.eye(1), np.eye(1)), groups(1), Gate(9.0, 100.0))
        == accepted
    )
    assert kalman.x[0] == pytest.approx(moved)


def test_a_measurement_with_nan_is_rejected():
    kalman = KalmanFilter(np.zeros(1), 1)
    kalman.add_noise(0, np.ones(1))
    assert not kalman.update(Observation(np.array([np.nan]), np.eye(1), np.eye(1)), groups(1), OPEN)
    assert np.isfinite([kalman.x[0], kalman.P[0, 0], kalman.log_likelihood]).all()


def test_the_noise_of_three_sources_is_told_apart():
    rng, kalman, sigmas = np.random.default_rng(2), KalmanFilter(np.zeros(1), 4), (0.3, 4.0, 1.0)
    estimator, truth, found = NoiseEstimator(kalman, 0), 0.0, []
    estimator.free(1, 3, 1e-3, 1e3)
    for step in range(3000):
        truth += rng.normal(0, sigmas[0])
        kalman.predict(0, np.eye(1), np.eye(1), groups(1, 1))
        for source in (1, 2):
            residual = truth + rng.normal(0, sigmas[source], 1) - kalman.x
            kalman.update(Observation(residual, np.eye(1), np.eye(1)), groups(1, 1 + source), OPEN)
        estimator.step(step * WINDOW // 30)
        found.append(np.sqrt(kalman.variance_factors[1:]))
    assert np.mean(found[1000:], axis=0) == pytest.approx(sigmas, rel=0.15)
    assert sum(map(len, kalman.record.pages())) < 2000  # under 100 records

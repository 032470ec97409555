"""Runs with no reference: first make them agree, then move them all to their weighted mean.

Matches fix only how the runs lie to each other, and do so to millimetres. Where the whole lies is known only
from the runs' own trajectories, to centimetres. So the joint problem falls into these two steps.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_matrix
from scipy.spatial import cKDTree

from msnav.cloud.correction import Correction, interpolate
from msnav.cloud.store import TileStore
from msnav.geometry.arrays import Array
from msnav.survey.align.executor import CannotAlign, Executor
from msnav.survey.align.fit import Fit, jump_times, path_of, sections_of
from msnav.survey.align.joint import align_jointly
from msnav.survey.align.steps import find_steps
from msnav.survey.align.trajectory import RunPath

log = logging.getLogger("msnav.align")

_UNSTATED = np.array([0.05, 0.05, 0.05, *np.radians([0.02, 0.02, 0.05])])  # sigmas where no file gives any
_BEST = 0.02 * _UNSTATED  # no trajectory is better than this, whatever its file says
_VOTE_SPACING_M = 2.0
_REACH_M = 25.0  # over which votes are pooled: wider than a yard's tracks lie apart, and no jump survives it
_EASING_S = 1.0  # over which the first run's own jumps are spread
# A vote: a place on a run, the run's correction there, its inverse variances, and the run's number.
_PLACE, _CORRECTION, _WEIGHTS, _RUN = slice(0, 3), slice(3, 9), slice(9, 15), 15


def _sigmas(runs: Sequence[RunPath], number: int, seconds: Array) -> Array:
    """(n, 6) of shifts and turns. Roll and pitch count alike, as the turns are about east and north."""
    stated = runs[number].sigmas
    if stated is None or any(run.sigmas is None for run in runs):
        return np.tile(_UNSTATED, (len(seconds), 1))
    sigmas = interpolate(seconds, *stated)
    sigmas[:, 3:5] = np.hypot(sigmas[:, 3:4], sigmas[:, 4:5]) / np.sqrt(2.0)
    return np.maximum(np.where(np.isfinite(sigmas), sigmas, _UNSTATED), _BEST)


def _eased(run: RunPath, store: TileStore) -> Fit:
    """The run as it is, but for its jumps, which the others are not to inherit."""
    seconds = sections_of(run, store)
    path, steps = path_of(run, store, seconds), find_steps(run.seconds, run.poses.positions)
    coarse = interpolate(seconds, run.seconds, steps)
    smooth = gaussian_filter1d(coarse, _EASING_S / np.median(np.diff(seconds)), axis=0, mode="nearest")
    shifts = interpolate(path, seconds, smooth) - interpolate(path, run.seconds, steps)
    jumps = jump_times(seconds, np.linalg.norm(np.diff(coarse, axis=0), axis=1) > 0)
    correction = Correction(path, np.c_[shifts, 0.0 * shifts], run.places_at(path))
    return Fit(correction, seconds, np.zeros((len(seconds), 6, 6)), None, jumps)


def _made_to_agree(
    runs: Sequence[RunPath], stores: list[TileStore], executor: Executor, share: float
) -> list[Fit]:
    """Begin with the most accurate run. Pull each next, the most overlapping first, onto all before it."""
    first = int(np.argmin([_sigmas(runs, i, store.seconds)[:, :3].mean() for i, store in enumerate(stores)]))
    fits = {first: _eased(runs[first], stores[first])}
    while waiting := [i for i in range(len(runs)) if i not in fits]:
        covered = {tile for i in fits for tile in stores[i].tiles}
        chosen = max(waiting, key=lambda i: len(covered.intersection(stores[i].tiles)))
        placed = [stores[i].corrected(fit.correction) for i, fit in fits.items()]
        fits[chosen] = align_jointly(runs[chosen], stores[chosen], placed, executor, share / (len(runs) - 1))
        if failure := fits[chosen].failure:
            raise CannotAlign(f"Run {chosen + 1} cannot join the consensus: {failure}. Leave it out.")
    return [fits[i] for i in range(len(runs))]


def _votes(runs: Sequence[RunPath], number: int, fit: Fit) -> Array:
    """(n, 16) votes, at even distances along one run."""
    assert fit.covariances is not None
    places = fit.correction.places_at(fit.seconds)
    travelled = np.r_[0.0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1))]
    kept = np.unique(travelled // _VOTE_SPACING_M, return_index=True)[1]
    variances = _sigmas(runs, number, fit.seconds) ** 2 + np.diagonal(fit.covariances, axis1=1, axis2=2)
    return np.c_[places, fit.correction.at(fit.seconds), 1.0 / variances, np.full(len(places), number)][kept]


def _centred(run: RunPath, number: int, fit: Fit, votes: Array) -> Fit:
    """Take off what all runs' corrections have in common, which is the error of the first.

    That is sum(k w c) / sum(k w) over the votes, with c a correction, w its inverse variance, and
    k = (1 - r^2 / reach^2)^2 at the distance r.
    """
    assert fit.covariances is not None
    places, voters = fit.correction.places_at(fit.seconds), cKDTree(votes[:, _PLACE])
    pairs = cKDTree(places).sparse_distance_matrix(voters, _REACH_M, output_type="ndarray")
    nearness = (1.0 - (pairs["v"] / _REACH_M) ** 2) ** 2
    pooling = csr_matrix((nearness, (pairs["i"], pairs["j"])), (len(places), len(votes)))
    weights = votes[:, _WEIGHTS]
    total = pooling @ weights
    common = pooling @ (weights * votes[:, _CORRECTION]) / total
    # A turn about the voters' track is a turn and a shift about this run's, if that lies beside it.
    beside = places - pooling @ (weights[:, 2:3] * votes[:, _PLACE]) / total[:, 2:3]
    along = run.directions_at(fit.seconds)
    common[:, :3] += np.cross(common[:, 3:], beside - along * (beside * along).sum(axis=1, keepdims=True))
    variances = (pooling @ (votes[:, _RUN] == number).astype(float))[:, None] / total
    old = fit.correction
    correction = replace(old, values=old.values - interpolate(old.seconds, fit.seconds, common))
    covariances = fit.covariances + variances[:, :, None] * np.eye(6)
    return replace(fit, correction=correction, covariances=covariances)


def align_together(
    runs: Sequence[RunPath], stores: list[TileStore], executor: Executor, share: float
) -> list[Fit]:
    if any(run.sigmas is None for run in runs):
        log.warning("Not every run states its accuracy, so all count alike, at 5 cm. See --accuracy.")
    fits = _made_to_agree(runs, stores, executor, share)
    votes = np.concatenate([_votes(runs, number, fit) for number, fit in enumerate(fits)])
    return [_centred(runs[number], number, fit, votes) for number, fit in enumerate(fits)]

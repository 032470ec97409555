"""The default method: match at ever finer scales, and each time solve for all sections together."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msnav.cloud.correction import Correction, interpolate
from msnav.cloud.store import VOXELS_M, TileStore
from msnav.geometry.arrays import Array
from msnav.survey.align import matching
from msnav.survey.align.check import HeldOut, refusal
from msnav.survey.align.executor import Executor
from msnav.survey.align.fit import Fit, jump_times, path_of, sections_of
from msnav.survey.align.smoother import Smoother
from msnav.survey.align.steps import find_steps
from msnav.survey.align.trajectory import RunPath

_STEP_DOUBT, _STEP_DOUBT_M = 0.03, 0.003  # of a jump that the trajectory shows: a share, and at least
_SECTION_NOISE_M = 0.001  # an error that all of a section's matches share, so that their number does not tell
_SHORTEST_ARM_M = 10.0


@dataclass(frozen=True)
class PyramidStage:
    finest: int  # the level; all coarser ones are matched too
    slack_m: float  # how far off a match may be and still count
    doubt_m: float  # how far open ground is taken to have changed
    most_rounds: int
    learns: bool = False  # coarse neighbourhoods span many sections, and say nothing of their smoothness


# The first reaches about 2 m, and is too coarse to see sleepers, whose even spacing would offer false fits.
STAGES = (
    PyramidStage(3, 0.6, 0.3, 4),
    PyramidStage(2, 0.15, 0.2, 4),
    PyramidStage(1, 0.04, 0.1, 5, True),
    PyramidStage(0, 0.01, 0.05, 3, True),
    PyramidStage(0, 0.003, 0.0, 6, True),
)


class _Problem:
    def __init__(
        self, run: RunPath, source: TileStore, references: list[TileStore], executor: Executor
    ) -> None:
        self._source, self._references, self._executor = source, references, executor
        self.seconds, self._arm = sections_of(run, source), max(run.range_m, _SHORTEST_ARM_M)
        self.units = np.repeat((1.0, self._arm), 3)
        self._path = path_of(run, source, self.seconds)
        self._places = run.places_at(self._path)
        # The trajectory's own jumps are undone at their very samples. The sections hold what is left.
        steps = find_steps(run.seconds, run.poses.positions)
        self._undone = -interpolate(self._path, run.seconds, np.c_[steps, 0.0 * steps])
        undone = interpolate(self.seconds, self._path, self._undone)
        self.step_sizes = np.linalg.norm(np.diff(undone, axis=0), axis=1)
        doubts = np.hypot(_STEP_DOUBT * self.step_sizes, _STEP_DOUBT_M) * (self.step_sizes > 0)
        self.smoother = Smoother(self.seconds, -undone, doubts**2)

    def correction(self, values: Array) -> Correction:
        total = interpolate(self._path, self.seconds, values / self.units) + self._undone
        return Correction(self._path, total, self._places)

    def match(self, values: Array, covariances: Array, stage: PyramidStage) -> Array:
        source = self._source.corrected(self.correction(values))
        levels, edges = range(stage.finest, len(VOXELS_M) - 1), 0.5 * (self.seconds[1:] + self.seconds[:-1])

        def tasks() -> list[tuple[int, matching.Task]]:
            found = []
            for tile in source.tiles:
                if others := [store.view(tile, levels) for store in self._references if store.reaches(tile)]:
                    view = source.view(tile, range(stage.finest, len(VOXELS_M)))
                    first, last = np.searchsorted(edges, source.span_in(tile)).tolist()
                    part = (
                        edges[first:last],
                        covariances[first : last + 1],
                        stage.slack_m,
                        stage.doubt_m,
                        self._arm,
                    )
                    found.append((first, matching.Task(view, others, levels, first, *part)))
            return found

        return self._executor.summed(matching.match_tile, tasks, np.zeros((len(values), 2, matching.SUMS)))


def _capped(information: Array, gradient: Array) -> tuple[Array, Array]:
    """Add the error s that a section's matches share: the information L becomes (L^-1 + s^2 I)^-1."""
    gain = np.linalg.inv(np.eye(6) + information * _SECTION_NOISE_M**2)
    return gain @ information, (gain @ gradient[:, :, None])[:, :, 0]


def align_jointly(
    run: RunPath, source: TileStore, references: list[TileStore], executor: Executor, share: float
) -> Fit:
    problem = _Problem(run, source, references, executor)
    count = len(problem.seconds)
    nothing, covariances = np.zeros((count, 6)), np.zeros((count, 6, 6))
    posterior = problem.smoother.solve(covariances, nothing, nothing, learn=False)
    for stage in STAGES:
        for _ in range(stage.most_rounds):
            executor.begin(share * 0.17 / 2**stage.finest)
            sums = problem.match(posterior.values, covariances, stage)
            before, equations = posterior.values, _capped(*matching.normal_equations(sums[:, matching.USED]))
            posterior = problem.smoother.solve(*equations, before, stage.learns)
            moved = posterior.values - before
            covariances = posterior.covariances + moved[:, :, None] * moved[:, None, :]
            sigmas = np.sqrt(np.diagonal(posterior.covariances, axis1=1, axis2=2))
            change = float((np.abs(moved) - 0.5 * sigmas).max())
            if change < 0.5 * stage.slack_m:
                break
    # Once they have checked it, the held-out matches join in. Sections that fail are bridged by the prior.
    held_out = HeldOut(*sums[:, matching.HELD, matching.CHECKS :].T)
    sums = sums.sum(axis=1) * ~held_out.failed[:, None]
    posterior = problem.smoother.solve(*_capped(*matching.normal_equations(sums)), before, learn=False)
    correction = problem.correction(posterior.values)
    if failure := refusal(correction.values, held_out):
        unchanged = replace(correction, values=0.0 * correction.values)
        return Fit(unchanged, problem.seconds, held_out=held_out, failure=failure)
    return Fit(
        correction,
        problem.seconds,
        posterior.covariances / np.outer(problem.units, problem.units),
        sums[:, matching.MATCHES],
        jump_times(problem.seconds, posterior.jumps | (problem.step_sizes > 0)),
        change,
        held_out,
        sums[:, matching.OVERGROWN] > 0.0,
    )

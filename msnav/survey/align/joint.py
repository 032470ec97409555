"""The default method: match at ever finer scales, and each time solve for all sections together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.survey.align import matching
from msnav.survey.align.correction import Correction, interpolate
from msnav.survey.align.fit import Fit, path_of, sections_of
from msnav.survey.align.inputs import Run
from msnav.survey.align.smoother import Smoother, Solution
from msnav.survey.align.steps import find_steps
from msnav.survey.align.store import VOXELS_M, Store
from msnav.survey.align.workspace import Workspace

_STEP_DOUBT = 0.03  # of the size of a jump that the trajectory shows
_SECTION_NOISE_M = 0.001  # an error that all of a section's matches share, so that their number does not tell
_UNITS = np.array([1.0, 1.0, 1.0, *[matching.ARM_M] * 3])


@dataclass(frozen=True)
class Stage:
    finest: int  # the level; all coarser ones are matched too
    slack_m: float  # how far off a match may be and still count
    most_rounds: int
    learns: bool = False  # coarse neighbourhoods span many sections, and say nothing of their smoothness


# The first reaches about 2 m, and is too coarse to see sleepers, whose even spacing would offer false fits.
STAGES = (
    Stage(3, 0.6, 4),
    Stage(2, 0.15, 4),
    Stage(1, 0.04, 5, True),
    Stage(0, 0.01, 3, True),
    Stage(0, 0.002, 4, True),
)


class _Problem:
    def __init__(self, run: Run, source: Store, references: list[Store], workspace: Workspace) -> None:
        self._source, self._references, self._workspace = source, references, workspace
        self.seconds = sections_of(run, source)
        self._path = path_of(run, source, self.seconds)
        self._places = run.places_at(self._path)
        # The trajectory's own jumps are undone at their very samples. The sections hold what is left.
        steps = find_steps(run.seconds, run.poses.positions)
        self._undone = -interpolate(self._path, run.seconds, np.c_[steps, 0.0 * steps])
        undone = interpolate(self.seconds, self._path, self._undone)
        self.step_sizes = np.linalg.norm(np.diff(undone, axis=0), axis=1)
        self.smoother = Smoother(self.seconds, -undone, (_STEP_DOUBT * self.step_sizes) ** 2)

    def correction(self, values: Array) -> Correction:
        total = interpolate(self._path, self.seconds, values / _UNITS) + self._undone
        return Correction(self._path, total, self._places)

    def match(self, values: Array, spreads: Array, stage: Stage) -> Array:
        source = self._source.corrected(self.correction(values))
        levels, edges = range(stage.finest, len(VOXELS_M) - 1), 0.5 * (self.seconds[1:] + self.seconds[:-1])

        def tasks() -> list[tuple[int, matching.Task]]:
            found = []
            for tile in source.tiles:
                if others := [store.view(tile, levels) for store in self._references if store.reaches(tile)]:
                    view = source.view(tile, range(stage.finest, len(VOXELS_M)))
                    first, last = np.searchsorted(edges, source.span_in(tile)).tolist()
                    part = edges[first:last], spreads[first : last + 1]
                    found.append((first, matching.Task(view, others, levels, first, *part, stage.slack_m)))
            return found

        return self._workspace.summed(matching.match_tile, tasks, np.zeros((len(values), matching.SUMS)))


def _capped(information: Array, gradient: Array) -> tuple[Array, Array]:
    gain = np.linalg.inv(np.eye(6) + information * _SECTION_NOISE_M**2)
    return gain @ information, (gain @ gradient[:, :, None])[:, :, 0]


def align_jointly(
    run: Run, source: Store, references: list[Store], workspace: Workspace, share: float
) -> Fit:
    problem = _Problem(run, source, references, workspace)
    count = len(problem.seconds)
    solution: Solution = problem.smoother.solve(
        np.zeros((count, 6, 6)), *np.zeros((2, count, 6)), learn=False
    )
    spreads = np.zeros((count, 6, 6))
    for stage in STAGES:
        for _ in range(stage.most_rounds):
            workspace.begin(share * 0.17 / 2**stage.finest)
            sums = problem.match(solution.values, spreads, stage)
            before = solution.values
            solution = problem.smoother.solve(*_capped(*matching.information(sums)), before, stage.learns)
            moved = solution.values - before
            spreads = solution.covariances + moved[:, :, None] * moved[:, None, :]
            HOOK(problem, stage, solution, moved, sums)
            sigmas = np.sqrt(np.diagonal(solution.covariances, axis1=1, axis2=2))
            change = float((np.abs(moved) - 0.5 * sigmas).max())
            if change < 0.5 * stage.slack_m:
                break
    jumps = np.flatnonzero(solution.jumps | (problem.step_sizes > 0))
    return Fit(
        problem.correction(solution.values),
        problem.seconds,
        solution.covariances / np.outer(_UNITS, _UNITS),
        sums[:, -1],
        tuple(0.5 * (problem.seconds[jumps] + problem.seconds[jumps + 1])),
        change,
    )


HOOK = lambda *a: None

"""``msnav align`` from its files to its result folder."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

from msnav.cloud.store import TileStore
from msnav.errors import InputError
from msnav.formats.results import origin_of
from msnav.formats.survey.las import LasFile
from msnav.formats.survey.tracks import read_track
from msnav.jobs.align import export, report
from msnav.jobs.align.inputs import SurveyCloud, SurveyRun, common_space, open_run
from msnav.jobs.align.outcome import AlignedRun
from msnav.jobs.align.thinning import build_store
from msnav.jobs.align.workspace import Workspace, work_folder
from msnav.results.folder import result_folder
from msnav.survey.align import distances, published
from msnav.survey.align.consensus import align_together
from msnav.survey.align.executor import CannotAlign
from msnav.survey.align.fit import Fit
from msnav.survey.align.joint import align_jointly
from msnav.survey.cluster import open_pool

log = logging.getLogger("msnav.align")

FEWEST_RUNS = 3  # of a consensus
SECTIONS = 500  # of the published method, unless told
_LEAST_OVERLAP = 0.01
_LEAST_CHECKED = 0.8  # of the sections
_POOR_FIT_M = 0.05  # a median distance to the other cloud's surface, or a last change, that merits a warning
_THINNING, _MEASURING, _ALIGNING, _WRITING = 0.25, 0.04, 0.47, 0.2  # shares of the work, for the progress bar


@dataclass(frozen=True)
class Job:
    """``trajectories``, and ``accuracies`` and ``truths`` if any, are in the order of ``sources``."""

    sources: Sequence[Path]
    trajectories: Sequence[Path]
    reference: Path | None = None
    method: str = "joint"
    sections: int | None = None
    accuracies: Sequence[Path] = ()
    truths: Sequence[Path] = ()
    no_ground: bool = False
    reference_trajectory: Path | None = None

    @property
    def inputs(self) -> list[Path]:
        given = (*self.sources, *self.trajectories, self.reference, *self.accuracies, *self.truths)
        return [path for path in (*given, self.reference_trajectory) if path]

    def check(self) -> None:
        count = len(self.sources)
        for flag, given in (
            ("trajectory", self.trajectories),
            ("accuracy", self.accuracies),
            ("truth", self.truths),
        ):
            if len(given) != count and (given or flag == "trajectory"):
                raise InputError(
                    f"There are {count} --source and {len(given)} --{flag}. Give one for each, in order."
                )
        if count > 1 if self.reference else count < FEWEST_RUNS:
            raise InputError(
                f"Give one --source and a --reference, or {FEWEST_RUNS} or more --source and none."
            )
        if len({source.resolve() for source in self.sources}) < count:
            raise InputError("The same --source is given twice, and would count double. Give each run once.")
        if self.reference is None and self.method != "joint":
            raise InputError(f"--method {self.method} needs a --reference. Leave it out for a consensus.")
        if self.reference and self.accuracies:
            raise InputError("--accuracy weighs the runs of a consensus. Leave it out with a --reference.")
        if self.sections and self.method not in ("sections", "trajectory"):
            raise InputError("--sections is for --method sections or trajectory. The others have no count.")
        if self.no_ground and self.method not in ("rigid", "sections"):
            raise InputError("--no-ground is for --method rigid or sections. Leave it out.")
        if (self.method == "trajectory") != bool(self.reference_trajectory):
            raise InputError("--method trajectory and --reference-trajectory go together. Give both or none.")


def _open(job: Job) -> tuple[list[SurveyRun], SurveyCloud | None]:
    files = [LasFile(path) for path in (*job.sources, *filter(None, [job.reference]))]
    tracks = [read_track(path) for path in job.trajectories]
    others = [read_track(job.reference_trajectory)] if job.reference_trajectory else []
    space = common_space(files, tracks + others)
    parts = zip_longest(files[: len(tracks)], tracks, job.accuracies, job.truths)
    runs = [open_run(file, track, space, accuracy, truth) for file, track, accuracy, truth in parts]
    return runs, SurveyCloud(files[-1], space, None) if job.reference else None


def _fit(job: Job, runs: list[SurveyRun], stores: list[TileStore], workspace: Workspace) -> list[Fit]:
    if job.reference is None:
        return align_together(runs, stores, workspace, _ALIGNING)
    (run,), (source, reference) = runs, stores
    if job.method == "joint":
        return [align_jointly(run, source, [reference], workspace, _ALIGNING)]
    workspace.begin(_ALIGNING)
    if job.method == "poles":
        return [published.align_poles(run, source, reference, workspace)]
    count = 1 if job.method == "rigid" else job.sections or SECTIONS
    if job.reference_trajectory:
        places = run.cloud.space.poses(read_track(job.reference_trajectory)).positions
        return [published.align_trajectories(run, source, places, count)]
    return [published.align_sections(run, source, reference, workspace, count, job.no_ground)]


def _measure(
    runs: list[SurveyRun], stores: list[TileStore], workspace: Workspace
) -> list[distances.Distances]:
    found = []
    for number, run in enumerate(runs):
        workspace.begin(_MEASURING / len(runs))
        found.append(distances.measure(stores[number], stores[:number] + stores[number + 1 :], workspace))
        if found[-1].overlap < _LEAST_OVERLAP:
            raise CannotAlign(
                f"The clouds do not overlap: {found[-1].overlap:.1%} of {run.cloud.file.path} lies within "
                f"{distances.FARTHEST_M:g} m of another. Check that they show the same place, in the same "
                "CRS, and with the same kind of heights."
            )
    return found


def _warn(outcome: AlignedRun, method: str) -> None:
    came, left = (distances.figures(d.to_surface)["median"] for d in (outcome.before, outcome.after))
    fit, name = outcome.fit, outcome.run.cloud.file.path.name
    if fit.failure:
        log.warning(
            f"{name} is NOT corrected, and is written as it came: {fit.failure}. Errors of over 2 m are out "
            "of reach. Check that both clouds show the same hard surfaces."
        )
        return
    if method != "joint":
        log.warning(
            f"--method {method} does not check its correction, and may leave a run worse than it came. The "
            f"median distance to the reference went from {100 * came:.1f} to {100 * left:.1f} cm."
        )
    if fit.held_out and fit.held_out.failed.any():
        log.warning(
            f"On {fit.held_out.failed.mean():.0%} of {name} the correction did not fit the held-out matches. "
            "There it is carried over from the stretches on either side."
        )
    if fit.held_out and fit.held_out.checked.mean() < _LEAST_CHECKED:
        log.warning(
            f"Only {fit.held_out.checked.mean():.0%} of {name} shares enough stable surfaces with the other "
            "cloud to check the correction. On the rest, growth or snow may have moved it."
        )
    if outcome.unconstrained:
        log.warning(
            f"The data leaves {len(outcome.unconstrained)} stretches of {name} unconstrained, where it may "
            "be no better than it came. The report lists them."
        )
    if method == "joint" and max(left, outcome.fit.last_change_m) > _POOR_FIT_M:
        log.warning(
            f"{name} has not settled onto the other cloud: it is {100 * left:.1f} cm from it at the "
            f"median, and last moved by {100 * outcome.fit.last_change_m:.1f} cm. Errors of over 2 m are "
            "out of reach."
        )


def _solve(
    job: Job, runs: list[SurveyRun], clouds: list[SurveyCloud], workspace: Workspace
) -> tuple[list[Fit], list[distances.Distances], list[distances.Distances]]:
    stores = []
    for number, cloud in enumerate(clouds):
        workspace.begin(_THINNING / len(clouds))
        stores.append(build_store(cloud, workspace.folder / str(number), workspace.pool, workspace.progress))
    before = _measure(runs, stores, workspace)
    fits = _fit(job, runs, stores, workspace)
    stores[: len(fits)] = [store.corrected(fit.correction) for store, fit in zip(stores, fits, strict=False)]
    return fits, before, _measure(runs, stores, workspace)


def run_job(
    job: Job,
    out: Path,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Any]:
    """Align, write the result folder, and return its metrics."""
    job.check()
    with result_folder(out, job.inputs, overwrite) as folder:
        folder.path.rmdir()  # it comes whole from the workspace, so a killed job leaves nothing else
        runs, reference = _open(job)
        clouds = [run.cloud for run in runs] + ([reference] if reference else [])
        choices = job.method, job.sections, job.no_ground
        with open_pool(scheduler) as pool, work_folder(out, job.inputs, choices) as work:
            workspace = Workspace(work, pool, progress)
            solved = _solve(job, runs, clouds, workspace)
            names = [""] if reference else [f"{i}_{path.stem}" for i, path in enumerate(job.sources, 1)]
            staging, outcomes = workspace.fresh("result"), []
            for name, run, fit, before, after in zip(names, runs, *solved, strict=True):
                workspace.begin(_WRITING / len(runs))
                (staging / name).mkdir(exist_ok=True)
                outside = export.write_cloud(
                    run, fit.correction, staging / name / "cloud.laz", workspace.progress
                )
                outcomes.append(AlignedRun(run, fit, before, after, outside, absolute=reference is None))
                export.write_poses(run, fit.correction, staging / name)
                report.write_corrections(staging / name / "corrections.csv", outcomes[-1])
                _warn(outcomes[-1], job.method)
            metrics = folder.completed(_metrics(job, outcomes, names))
            report.write_report(staging / "report.html", outcomes, metrics)
            staging.rename(folder.path)
        return folder.write_metrics(metrics)


def _metrics(job: Job, outcomes: list[AlignedRun], names: list[str]) -> dict[str, Any]:
    first = outcomes[0].run
    metrics = {
        "method": job.method,
        "reference": job.reference.name if job.reference else None,
        "crs": first.cloud.space.crs.name if first.cloud.space.crs else None,
    }
    figures = [
        outcome.metrics()
        | ({"origin": origin_of(outcome.run.track.frame)} if outcome.run.track.path.is_dir() else {})
        for outcome in outcomes
    ]
    if job.reference:
        return metrics | figures[0]
    return metrics | {"runs": [{"folder": name} | run for name, run in zip(names, figures, strict=True)]}

"""Write a run's result folder."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np

from msnav import __version__
from msnav.core.estimates import Reference
from msnav.errors import InputError
from msnav.evaluation import assessment
from msnav.evaluation.assessment import Assessment
from msnav.evaluation.metrics import Figures
from msnav.formats import results
from msnav.formats.config import dump_settings
from msnav.formats.output import atomic_file
from msnav.formats.results import LevelStates
from msnav.formats.survey import sbet
from msnav.formats.text.geojson import write_geojson
from msnav.formats.text.tum import write_trajectory
from msnav.geometry.timescales import SECOND
from msnav.results.page import Page
from msnav.results.run import Run
from msnav.results.wording import caveats, number, percent

log = logging.getLogger("msnav.results")


def write_run(run: Run, reference: Reference | None, folder: Path) -> Figures:
    """Write all result files, the most precious first, and return the content of metrics.json.

    That file says ``partial`` until all is written, so an interrupted folder tells on itself.
    """
    if len(run.fused.trajectory) == 0:
        raise InputError(f"{run.name}: no pose was estimated. `msnav inspect` shows what the input holds.")
    folder.mkdir(parents=True, exist_ok=True)
    metrics = _describe(run)
    results.write_metrics(folder, metrics | {"partial": True})
    _write_estimates(run, folder, metrics)
    try:
        assessed = assessment.assess(run, reference)
        metrics = results.plain(metrics | _judge(run, reference, assessed, metrics["notes"]))
        _write_report(run, assessed, metrics, folder)
    except Exception as error:  # whatever went wrong here must not cost the trajectories
        log.debug("The report failed.", exc_info=True)
        _note(metrics["notes"], f"The report could not be made ({error!r}). The trajectories are whole.")
        page = Page(run.name)
        page.banner(metrics["notes"][-1])
        page.write(folder / "report.html")
    results.write_metrics(folder, metrics)
    return metrics


def summary(metrics: Figures) -> str:
    """The few lines that a command prints."""
    sigma = metrics["final_sigma_m"]
    lines = [
        f"{metrics['name']}: {number(metrics['duration_s'])} s, {number(metrics['distance_m'])} m, "
        f"3-sigma bound at the end {number(sigma['horizontal'], 3.0)} m horizontal, "
        f"{number(sigma['up'], 3.0)} m up"
    ]
    for name in results.TRACKS:
        if figures := metrics["accuracy"].get(name):
            h, up, turn = (number(figures[key]["rmse"]) for key in ("horizontal_m", "up_m", "attitude_deg"))
            line = f"  {name:<10}RMSE {h:>7} m horizontal {up:>7} m up {turn:>7} deg"
            if share := figures.get("within_3_sigma"):
                line += f", {percent(share['position'])} % within 3 sigma"
            lines.append(line)
    return "\n".join(lines + caveats(metrics))


def _note(notes: list[str], text: str) -> None:
    log.warning("%s", text)
    notes.append(text)


def _describe(run: Run) -> Figures:
    """The metrics that need no reference."""
    track, sigma = run.fused.trajectory, run.fused.sigmas[-1, 0]
    # Path length from velocity: position corrections would add to it even at rest.
    steps = (
        0.5 * (run.fused.velocities[1:] + run.fused.velocities[:-1]) * np.diff(track.stamps)[:, None] / SECOND
    )
    figures: Figures = results.plain(
        {
            "format_version": results.FORMAT_VERSION,
            "msnav_version": __version__,
            "name": run.name,
            "partial": run.partial,
            "origin": results.origin_of(run.frame),
            "start_unix_s": int(track.stamps[0]) / SECOND,
            "gps_week": None,
            "duration_s": int(track.stamps[-1] - track.stamps[0]) / SECOND,
            "distance_m": np.linalg.norm(steps, axis=1).sum(),
            "final_sigma_m": {"horizontal": np.hypot(sigma[0], sigma[1]), "up": sigma[2]},
            "reference": None,
            "accuracy": {},
            "integrity": {},
            "counts": dict(sorted(run.counts.items())),
            "timing_ms": {"lidar_per_scan": None} | run.timing_ms,
            "calibration": run.calibration,
            "notes": run.notes,
        }
    )
    return figures


def _write_estimates(run: Run, folder: Path, metrics: Figures) -> None:
    for name, track in assessment.tracks_of(run).items():
        with atomic_file(folder / f"{name}.tum") as staged:
            write_trajectory(staged, track)
    with atomic_file(folder / "config.yaml") as staged:
        staged.write_text(dump_settings(run.settings), encoding="utf-8")
    results.write_states(folder / "fused.csv", LevelStates.of(run.fused, run.frame))
    if run.smoothed is None or len(run.smoothed.trajectory) == 0:
        return
    states = LevelStates.of(run.smoothed, run.frame)
    results.write_states(folder / "smoothed.csv", states)
    if states.geodetic is None:
        _note(metrics["notes"], "No SBET or GeoJSON was written, as nothing said where on Earth the run was.")
        return
    stamps = run.smoothed.trajectory.stamps
    records, accuracy = results.as_sbet(states)
    sbet.write_sbet(folder / "smoothed.sbet", records)
    sbet.write_accuracy(folder / "smoothed.smrmsg", accuracy)
    metrics["gps_week"] = sbet.week_and_seconds(stamps)[0]
    times = {"start_unix_s": int(stamps[0]) / SECOND, "end_unix_s": int(stamps[-1]) / SECOND}
    write_geojson(
        folder / "smoothed.geojson", states.geodetic, {"name": run.name, "partial": run.partial} | times
    )


def _judge(run: Run, reference: Reference | None, assessed: Assessment, notes: list[str]) -> Figures:
    figures: Figures = {
        "accuracy": assessment.accuracy(assessed.errors, assessed.sigmas),
        "integrity": {source: assessment.integrity(check) for source, check in assessed.velocities.items()},
    }
    if reference is not None:
        figures["reference"] = {
            "simulated": reference.simulated,
            "independent": reference.independent,
            "anchored": run.frame is None,
        }
        if assessed.reference is None:
            _note(notes, "The reference shares no time with the run, so nothing was scored. Check its clock.")
    return figures


def _write_report(run: Run, assessed: Assessment, metrics: Figures, folder: Path) -> None:
    from msnav.results.report import build_report  # late: Matplotlib takes half a second to load

    build_report(run, assessed, metrics).write(folder / "report.html")

"""Write a run's result folder."""

from __future__ import annotations

import logging

import numpy as np

from msnav.core.estimates import Reference
from msnav.errors import InputError
from msnav.evaluation import assessment
from msnav.evaluation.assessment import Assessment
from msnav.evaluation.metrics import Figures
from msnav.formats import results
from msnav.formats.config import dump_settings
from msnav.formats.results import LevelStates
from msnav.formats.survey import sbet
from msnav.formats.text.geojson import write_geojson
from msnav.geometry.timescales import SECOND
from msnav.results.folder import PARTIAL_MARK, ResultFolder
from msnav.results.page import Page
from msnav.results.run import Run, localized_share
from msnav.results.wording import caveats, number, percent, verdict_lines

log = logging.getLogger("msnav.results")


def write_run(run: Run, reference: Reference | None, folder: ResultFolder) -> Figures:
    """Write all result files, the most precious first, and return the content of metrics.json.

    That file says ``partial`` until all is written, so an interrupted folder tells on itself.
    """
    if len(run.fused.trajectory) == 0:
        raise InputError(f"{run.name}: no pose was estimated. `msnav inspect` shows what the input holds.")
    if run.partial:
        folder.write_text(PARTIAL_MARK, "")
    metrics = _describe(run)
    folder.write_metrics(metrics | {"partial": True})
    _write_estimates(run, folder, metrics)
    try:
        from msnav.results.report import build_report  # late: Matplotlib takes half a second to load

        assessed = assessment.assess(run, reference)
        metrics |= _judge(run, reference, assessed)
        build_report(run, assessed, folder.completed(metrics)).write(folder.path / "report.html")
    except Exception as error:  # whatever went wrong here must not cost the trajectories
        log.debug("The report failed.", exc_info=True)
        log.warning(failure := f"The report could not be made ({error!r}). The trajectories are whole.")
        page = Page(run.name)
        page.banner(failure)
        page.write(folder.path / "report.html")
    return folder.write_metrics(metrics)


def summary(metrics: Figures) -> str:
    """The few lines that a command prints."""
    sigma = metrics["final_sigma_m"]
    lines = [
        f"{metrics['name']}: {number(metrics['duration_s'])} s, {number(metrics['distance_m'])} m, "
        f"3-sigma bound at the end {number(sigma['horizontal'], 3.0)} m horizontal, "
        f"{number(sigma['up'], 3.0)} m up"
    ]
    if "map" in metrics:
        lines.append(
            f"  {percent(metrics['map']['localized_share'])} % of the scans were localized in the map"
        )
    for name in results.TRACKS:
        if figures := metrics["accuracy"].get(name):
            h, up, turn = (number(figures[key]["rmse"]) for key in ("horizontal_m", "up_m", "attitude_deg"))
            line = f"  {name:<10}RMSE {h:>7} m horizontal {up:>7} m up {turn:>7} deg"
            if share := figures.get("within_3_sigma"):
                line += f", {percent(share['position'])} % within 3 sigma"
            lines.append(line)
    return "\n".join(verdict_lines(metrics) + lines + caveats(metrics))


def _describe(run: Run) -> Figures:
    """The metrics that need no reference."""
    track, sigma = run.fused.trajectory, run.fused.sigmas[-1, 0]
    # Path length from velocity: position corrections would add to it even at rest.
    steps = (
        0.5 * (run.fused.velocities[1:] + run.fused.velocities[:-1]) * np.diff(track.stamps)[:, None] / SECOND
    )
    return {
        "name": run.name,
        "partial": run.partial,
        "verdict": run.verdict,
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
    } | ({"map": {"localized_share": localized_share(run.counts)}} if "map.scans" in run.counts else {})


def _write_estimates(run: Run, folder: ResultFolder, metrics: Figures) -> None:
    folder.write_tracks(assessment.tracks_of(run))
    folder.write_text("config.yaml", dump_settings(run.settings))
    results.write_states(folder.path / "fused.csv", LevelStates.of(run.fused, run.frame))
    if run.smoothed is None or len(run.smoothed.trajectory) == 0:
        return
    states = LevelStates.of(run.smoothed, run.frame)
    results.write_states(folder.path / "smoothed.csv", states)
    if states.geodetic is None:
        log.warning("No SBET or GeoJSON was written, as nothing said where on Earth the run was.")
        return
    stamps = run.smoothed.trajectory.stamps
    records, accuracy = results.as_sbet(states)
    sbet.write_sbet(folder.path / "smoothed.sbet", records)
    sbet.write_accuracy(folder.path / "smoothed.smrmsg", accuracy)
    metrics["gps_week"] = sbet.week_and_seconds(stamps)[0]
    times = {"start_unix_s": int(stamps[0]) / SECOND, "end_unix_s": int(stamps[-1]) / SECOND}
    write_geojson(
        folder.path / "smoothed.geojson", states.geodetic, {"name": run.name, "partial": run.partial} | times
    )


def _judge(run: Run, reference: Reference | None, assessed: Assessment) -> Figures:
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
            log.warning("The reference shares no time with the run, so nothing was scored. Check its clock.")
    return figures

"""What people read of an alignment: the page, the table of corrections, and a few printed lines."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from msnav.jobs.align.outcome import AXES, UNITS, WEAK_SIGMA_M, AlignedRun
from msnav.results import charts
from msnav.results.page import Page
from msnav.survey.align.distances import EDGES_M

_MERGED_BINS = 10
_MOST_STRETCHES = 50
_TIME = "seconds since the trajectory's start"
_SHOWN = np.array([100.0, 100.0, 100.0, 1.0, 1.0, 1.0])
_TITLES = [f"{axis} ({unit.replace('m', 'cm')})" for axis, unit in zip(AXES, UNITS, strict=True)]


def _cm(metres: float) -> str:
    return f"{100 * metres:.2f} cm" if metres < 0.1 else f"{100 * metres:.1f} cm"


def _histograms(outcome: AlignedRun) -> Figure:
    figure, panels = charts.panels(
        ["To the nearest point (%)", "To the surface (%)"], 2, "distance (cm)", 2.4
    )
    edges = 100 * np.maximum(EDGES_M[::_MERGED_BINS], 0.8 * EDGES_M[1])
    for panel, kind in zip(panels, ("to_point", "to_surface"), strict=True):
        for when, colour in (("before", charts.ORANGE), ("after", charts.BLUE)):
            counts = getattr(getattr(outcome, when), kind).reshape(-1, _MERGED_BINS).sum(axis=1)
            panel.stairs(
                100 * counts / max(counts.sum(), 1), edges, fill=True, alpha=0.6, color=colour, label=when
            )
        panel.set_xscale("log")
        panel.xaxis.set_major_formatter("{x:g}")
    charts.legend(figure, panels[0])
    return figure


def _curves(seconds: Any, values: Any, bounds: tuple[Any, Any] | None = None) -> Figure:
    """Six panels over time, with a band of three sigmas about zero if ``bounds`` are given."""
    figure, panels = charts.panels(_TITLES, 3, _TIME)
    for i, panel in enumerate(panels):
        charts.line(panel, seconds, _SHOWN[i] * values[:, i], charts.BLUE)
        if bounds:
            size = 3 * _SHOWN[i] * bounds[1][:, i]
            charts.band(panel, bounds[0], -size, size, charts.BLUE)
    return figure


def _headlines(metrics: dict[str, Any]) -> list[tuple[str, str]]:
    apart = metrics["cloud_to_cloud_m"]
    pairs = {"median distance to the surface": [apart[when]["to_surface"]["median"] for when in apart]}
    if "ate_m" in metrics:
        pairs["ATE RMSE"] = [figures["rmse"] for figures in metrics["ate_m"].values()]
    tiles = [(_cm(after), f"{what}, from {_cm(before)}") for what, (before, after) in pairs.items()]
    if (held := metrics["held_out"]) and held["matches"] and not metrics["failure"]:
        before, after = (f"{100 * held[key]:.0f} %" for key in ("agree_before", "agree_after"))
        tiles.append((after, f"of {held['matches']:,} held-out matches agree, from {before}"))
    if metrics["sigma"]:
        tiles.append((_cm(metrics["sigma"]["along_m"]["max"]), "largest sigma along the track"))
    return [*tiles, (f"{100 * metrics['overlap']:.0f} %", "of the cloud overlaps")]


def summary(metrics: dict[str, Any]) -> str:
    lines = []
    for run in metrics.get("runs", [metrics]):
        lines += [run["source"], *(f"  {value:>9}  {what}" for value, what in _headlines(run))]
        if run["failure"]:
            lines.append(f"  Not corrected: {run['failure']}.")
    return "\n".join(lines)


def _describe(page: Page, outcome: AlignedRun, metrics: dict[str, Any], name: str) -> None:
    page.section(
        f"Cloud to cloud{name}", "From a sample of the run's points to the other cloud, in the overlap."
    )
    page.picture(charts.render(_histograms, outcome), "Histograms of distances before and after")
    jumps = ", ".join(f"{moment:.2f} s" for moment in outcome.fit.jumps[:_MOST_STRETCHES]) or "none"
    page.section(
        f"Corrections{name}", f"In {metrics['sections']} sections; across is to the left. Jumps: {jumps}."
    )
    page.picture(charts.render(_curves, outcome.seconds, outcome.corrections), "Corrections over time")
    if outcome.sigmas is not None:
        against = "as the runs' stated accuracies give it" if outcome.absolute else "against the reference"
        page.section(f"Sigma{name}", f"One standard deviation of the corrected trajectory, {against}.")
        page.picture(charts.render(_curves, outcome.seconds, outcome.sigmas), "Sigma over time")
    if outcome.unconstrained:
        page.text(
            f"Here nothing matched, the check failed, the way is overgrown, or sigma is over "
            f"{_cm(WEAK_SIGMA_M)}: the correction is a guess."
        )
        rows = (
            [
                weak["direction"],
                *(f"{value:.1f}" for value in (*weak["time_s"] - outcome.start_s, *weak["distance_m"])),
            ]
            for weak in outcome.unconstrained[:_MOST_STRETCHES]
        )
        page.table(["Direction", "From (s)", "To (s)", "From (m)", "To (m)"], rows)
    if outcome.errors:
        bounds = None if outcome.sigmas is None else (outcome.seconds, outcome.sigmas)
        page.section(
            f"Against the truth{name}", "What is left of the error, with no fit. A band is three sigmas."
        )
        page.table(
            ["ATE", "RMSE", "Largest"],
            ([k, _cm(v["rmse"]), _cm(v["max"])] for k, v in metrics["ate_m"].items()),
        )
        page.picture(charts.render(_curves, outcome.errors[0], outcome.errors[2], bounds), "Errors over time")


def write_report(path: Path, outcomes: list[AlignedRun], metrics: dict[str, Any]) -> None:
    runs = metrics.get("runs", [metrics])
    target = metrics["reference"] or "their consensus"
    page = Page(
        "Alignment", f"{', '.join(run['source'] for run in runs)} onto {target}; {metrics['method']} method"
    )
    if metrics.get("failure"):
        page.banner(f"The run is not corrected: {metrics['failure']}.")
    if any(run["unconstrained"] for run in runs):
        page.banner(
            "In some stretches the data does not constrain the correction. They are listed under Sigma."
        )
    for run in runs:
        if len(runs) > 1:
            page.text(run["folder"])
        page.tiles(_headlines(run))
    for outcome, run in zip(outcomes, runs, strict=True):
        _describe(page, outcome, run, f": {run['folder']}" if len(runs) > 1 else "")
    page.bookkeeping(metrics)
    page.write(path)


def write_corrections(path: Path, outcome: AlignedRun) -> None:
    names = [f"{axis}_{unit}" for axis, unit in zip(AXES, UNITS, strict=True)]
    columns = [outcome.start_s + outcome.seconds, outcome.corrections]
    if outcome.sigmas is not None:
        names, columns = names + [f"sigma_{name}" for name in names], [*columns, outcome.sigmas]
    np.savetxt(path, np.column_stack(columns), "%.6f", ",", header=",".join(["time_s", *names]), comments="")

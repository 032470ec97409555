"""The result folder of a railway survey: that of a run, with the mileage and the targets beside it."""

from __future__ import annotations

import csv
import json
import logging
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from msnav.core.estimates import Reference
from msnav.evaluation.metrics import Figures
from msnav.formats.results import plain
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.jobs.mileage import verdicts
from msnav.jobs.mileage.job import RailSurvey
from msnav.results import charts
from msnav.results.folder import ResultFolder
from msnav.results.page import Page
from msnav.results.publish import write_run
from msnav.results.wording import millimetres
from msnav.survey.mileage.notation import Mileage
from msnav.survey.mileage.targets import Target, differences

log = logging.getLogger("msnav.mileage")

_AXES = ("north_m", "east_m", "height_m")
_CAUSES = {
    "covered": "no fasteners are seen",
    "uneven": "the spacing changes",
    "slip": "the wheel slipped where the fasteners are missing or uneven",
    "plates": "the plates and the count differ by over half a sleeper",
}
_MOST_WARNINGS = 10
_MISFIT_SIGMAS = 5.0


def write_outcome(outcome: RailSurvey, reference: Reference | None, folder: ResultFolder) -> Figures:
    """Returns the content of mileage.json."""
    sleepers = _sleepers(outcome)
    figures: Figures = plain(_describe(outcome, sleepers))
    _warn(figures, outcome.control)
    chainage, distances = outcome.chainage, outcome.travel.at(outcome.lines)
    lines = zip(outcome.lines, chainage.at(distances), distances, strict=True)
    rows = ((_time(t), Mileage(float(m), chainage.prefix), f"{m:.4f}", f"{d:.4f}") for t, m, d in lines)
    _write_table(folder.path / "mileage.csv", "time_s,mileage,mileage_m,odometer_m", rows)
    _write_table(folder.path / "sleepers.csv", "number,time_s,mileage,mileage_m,state", sleepers)
    folder.write_text("mileage.json", json.dumps(figures, indent=2) + "\n")
    write_run(outcome.run, reference, folder)
    _page(outcome, figures, folder.notes).write(folder.path / "mileage.html")
    return figures


def summary(figures: Figures) -> str:
    lines = [f"{figures['name']}: {figures['from']} to {figures['to']}"]
    if figures["corrected"]:
        count = figures["sleepers"]
        lines.append(
            f"  {count['seen']} sleepers seen, {count['filled']} filled in, "
            f"{figures['spacing_m']:.4f} m apart; stretches in doubt: {len(figures['doubts'])}"
        )
    else:
        lines.append("  not corrected by fasteners: this is the odometer's mileage")
    for kind in ("control", "check"):
        if found := figures[f"{kind}_points"]:
            rms = ", ".join(f"{millimetres(found['rms'][axis])} {axis[:-2]}" for axis in _AXES)
            largest = millimetres(found["max_m"])
            lines.append(f"  {len(found['points'])} {kind} points, mm: RMS {rms}; largest {largest}")
    lines += [f"  {line}" for line in verdicts.summary(figures)]
    return "\n".join(lines)


def _describe(outcome: RailSurvey, sleepers: list[tuple[int, str, str, str, str]]) -> Figures:
    travel, chainage, count = outcome.travel, outcome.chainage, outcome.chainage.count
    ends = travel.at(outcome.lines[[0, -1]]) if len(outcome.lines) else travel.distances[[0, -1]]
    figures: Figures = {
        "name": outcome.run.name,
        "from": chainage.written(ends[0]),
        "to": chainage.written(ends[1]),
        "corrected": count is not None,
        "sleepers": {s: sum(row[-1] == s for row in sleepers) for s in ("seen", "filled", "doubtful")},
        "spacing_m": None,
        "doubts": [
            {
                "from": chainage.written(doubt.first),
                "to": chainage.written(doubt.last),
                "kind": doubt.kind,
                "bridged_by": "odometer" if doubt.bridged else "count",
            }
            for doubt in chainage.doubts
        ],
        "control_points": _compare(outcome, outcome.control, verdicts.of_control(outcome)),
        "plates": verdicts.of_plates(chainage),
        "check_points": _compare(outcome, outcome.check),
    }
    if count:
        lengths = np.abs(np.diff(chainage.at(count.places)))
        figures["spacing_m"] = lengths[count.regular].sum() / np.diff(count.numbers)[count.regular].sum()
    return figures


def _sleepers(outcome: RailSurvey) -> list[tuple[int, str, str, str, str]]:
    chainage, count = outcome.chainage, outcome.chainage.count
    if count is None:
        return []
    missed, filled = count.filled()
    trusted = np.r_[count.regular, False] | np.r_[False, count.regular]
    states = [*np.where(trusted, "seen", "doubtful"), *["filled"] * len(missed)]
    numbers, places = np.r_[count.numbers, missed], np.r_[count.places, filled]
    rows = zip(numbers.tolist(), outcome.travel.stamps_at(places), chainage.at(places), states, strict=True)
    return sorted(
        (number, _time(stamp), str(Mileage(float(metres), chainage.prefix)), f"{metres:.4f}", str(state))
        for number, stamp, metres, state in rows
    )


def _compare(outcome: RailSurvey, targets: Sequence[Target], tests: Sequence[Figures] = ()) -> Figures | None:
    """The statistics are of the points that ``tests`` have not left out."""
    run = outcome.run
    if not (targets and run.frame and run.smoothed):
        return None
    smoothed, filtered = (
        differences(targets, history.trajectory, run.frame, outcome.body_from_scanner)
        for history in (run.smoothed, run.fused)
    )
    places = outcome.travel.at(np.array([target.stamp for target in targets]))
    points = [
        {
            "name": target.name,
            "mileage": outcome.chainage.written(place),
            **dict(zip(_AXES, row, strict=True)),
        }
        for target, place, row in zip(targets, places, smoothed, strict=True)
    ]
    for point, test in zip(points, tests, strict=False):
        point.update(test)
    used = [point.get("state") != "blunder" for point in points]
    return {**_statistics(smoothed[used]), "filter": _statistics(filtered[used]), "points": points}


def _statistics(misses: Array) -> Figures:
    placed = misses[np.isfinite(misses[:, 0])] if np.isfinite(misses).any() else misses
    return {
        "max_m": np.linalg.norm(placed, axis=1).max(),
        "mean": dict(zip(_AXES, placed.mean(axis=0), strict=True)),
        "rms": dict(zip(_AXES, np.sqrt((placed**2).mean(axis=0)), strict=True)),
    }


def _warn(figures: Figures, control: Sequence[Target]) -> None:
    doubts = figures["doubts"]
    for doubt in doubts[:_MOST_WARNINGS]:
        log.warning(
            "The count is in doubt from %s to %s: %s. The %s gives the mileage there.",
            *(doubt["from"], doubt["to"], _CAUSES[doubt["kind"]], doubt["bridged_by"]),
        )
    if len(doubts) > _MOST_WARNINGS:
        log.warning("%d more stretches in doubt are in mileage.json.", len(doubts) - _MOST_WARNINGS)
    verdicts.warn(figures)
    for target, point in zip(control, (figures["control_points"] or {}).get("points", ()), strict=False):
        if point["state"] == "blunder":
            continue
        if point["north_m"] is None:
            log.warning("Control point %s was seen before the filter started, and is not used.", target.name)
        elif (miss := np.linalg.norm([point[axis] for axis in _AXES])) > _MISFIT_SIGMAS * target.sigma:
            log.warning(
                "Control point %s is %.3f m from the result. Check its coordinates and time, the CRS, "
                "and the start.",
                *(target.name, miss),
            )


def _page(outcome: RailSurvey, figures: Figures, notes: list[str]) -> Page:
    page = Page(f"Mileage of {figures['name']}", f"{figures['from']} to {figures['to']}")
    if not figures["corrected"]:
        page.banner("Fasteners corrected nothing: this is the odometer's mileage.")
    tiles = [(str(count), f"sleepers {state}") for state, count in figures["sleepers"].items()]
    if check := figures["check_points"]:
        tiles.append((f"{millimetres(check['max_m'])} mm", "largest difference at a check point"))
    page.tiles([*tiles, (str(len(figures["doubts"])), "stretches in doubt")])
    page.section("Correction", "Against the distance from IMU and odometer. Stretches in doubt are shaded.")
    page.picture(charts.render(_plot, outcome), "The correction along the track")
    if figures["doubts"]:
        page.section("In doubt")
        rows = [(d["from"], d["to"], _CAUSES[d["kind"]], d["bridged_by"]) for d in figures["doubts"]]
        page.table(("From", "To", "Cause", "Mileage from"), rows)
    for kind in ("check", "control"):
        if found := figures[f"{kind}_points"]:
            page.section(f"{kind.capitalize()} points", "Scanned minus surveyed, in millimetres.")
            totals = {"Mean": found["mean"], "RMS": found["rms"], "RMS, filter only": found["filter"]["rms"]}
            points = [
                *found["points"],
                *({"name": name, "mileage": ""} | row for name, row in totals.items()),
            ]
            page.table(
                ("Name", "Mileage", "North", "East", "Height"),
                [(p["name"], p["mileage"], *(millimetres(p[axis]) for axis in _AXES)) for p in points],
            )
    verdicts.describe(page, figures)
    page.section("Notes", "The trajectory and its error bounds are in report.html.")
    page.bullets(notes)
    return page


def _plot(outcome: RailSurvey) -> Figure:
    chainage, count = outcome.chainage, outcome.chainage.count
    figure, panels = charts.panels(("Correction, m", "Sleeper spacing, m"), 1, "Distance from the start, m")
    distances = np.maximum.accumulate(outcome.travel.distances)
    metres = chainage.direction * chainage.at(distances)
    charts.line(panels[0], distances, metres - metres[0] - distances, charts.BLUE)
    if count:
        spacings = np.abs(np.diff(chainage.at(count.places))) / np.diff(count.numbers)
        charts.line(panels[1], count.places[1:], spacings, charts.GREEN)
    for panel in panels:
        panel.set_xlim(distances[0], distances[-1] + 1.0)
        for doubt in chainage.doubts:
            panel.axvspan(doubt.first, doubt.last, color=charts.ORANGE, alpha=0.25, linewidth=0)
    return figure


def _write_table(path: Path, header: str, rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(header + "\n")
        csv.writer(file, lineterminator="\n").writerows(rows)


def _time(stamp: int) -> str:
    whole, fraction = divmod(int(stamp), SECOND)
    return f"{whole}.{fraction // 1000:06d}"

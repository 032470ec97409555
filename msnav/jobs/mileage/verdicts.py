"""What leaving each control point and plate out has shown: as figures, warnings and a table."""

from __future__ import annotations

import logging
from collections.abc import Sequence

import numpy as np

from msnav.evaluation.metrics import Figures
from msnav.jobs.mileage.job import RailSurvey
from msnav.results.page import Page
from msnav.results.wording import millimetres
from msnav.survey.mileage.blunders import Verdict
from msnav.survey.mileage.chainage import Chainage

log = logging.getLogger("msnav.mileage")

_WEAKLY_CHECKED_M = 0.5


def _figures(verdicts: Sequence[Verdict], names: Sequence[str]) -> list[Figures]:
    return [
        {
            "name": name,
            "state": verdict.state,
            "left_out_m": verdict.miss,
            "detectable_m": verdict.detectable_m,
            "or_else": None if verdict.rival is None else names[verdict.rival],
        }
        for name, verdict in zip(names, verdicts, strict=True)
    ]


def of_control(outcome: RailSurvey) -> list[Figures]:
    return _figures(outcome.verdicts, [target.name for target in outcome.control]) if outcome.verdicts else []


def of_plates(chainage: Chainage) -> list[Figures]:
    return _figures([v for _, v in chainage.plates], [str(plate.mileage) for plate, _ in chainage.plates])


def _kinds(figures: Figures) -> list[tuple[str, list[Figures]]]:
    """A lone plate only names the start."""
    plates = figures["plates"] if len(figures["plates"]) > 1 else []
    control = (figures["control_points"] or {}).get("points", [])
    return [(kind, points) for kind, points in (("control point", control), ("plate", plates)) if points]


def _in_state(points: list[Figures], state: str) -> str:
    return ", ".join(point["name"] for point in points if point["state"] == state)


def _detectable(points: list[Figures]) -> float:
    return max((point["detectable_m"] for point in points if point["state"] == "checked"), default=0.0)


def warn(figures: Figures) -> None:
    for kind, points in _kinds(figures):
        for point in (point for point in points if point["state"] == "blunder"):
            rival = f" Less likely, the fault is in {point['or_else']}." if point["or_else"] else ""
            log.warning(
                "The %s %s is a blunder, and is left out: it lies %.3f m from where the others put it. "
                "Check its figures and its time.%s",
                *(kind, point["name"], np.linalg.norm(point["left_out_m"]), rival),
            )
        if names := _in_state(points, "suspect"):
            log.warning(
                "The %ss disagree, and there are too few to tell which is wrong: suspect are %s. All are "
                "used, so the result may be as wrong. Check them, or add more.",
                *(kind, names),
            )
        if names := _in_state(points, "unchecked"):
            log.warning(
                "Unchecked %ss: %s. The result follows a wrong one with no residual. Three show a blunder, "
                "and four can name it.",
                *(kind, names),
            )
        if _detectable(points) > _WEAKLY_CHECKED_M:
            log.warning(
                "The %ss check each other weakly: a blunder of %.1f m could pass. Set them closer together.",
                *(kind, _detectable(points)),
            )


def summary(figures: Figures) -> list[str]:
    lines = []
    if figures["corrected"] and len(figures["plates"]) == 1:
        lines.append("no second plate checks --spacing: each 1 mm of error in it is about 1.7 m in a km")
    for kind, points in _kinds(figures):
        parts = [
            f"{state}: {names}"
            for state in ("blunder", "suspect", "unchecked")
            if (names := _in_state(points, state))
        ]
        if _detectable(points):
            parts.append(f"a blunder of {1e3 * _detectable(points):.0f} mm would show in any that is checked")
        lines.append(f"{kind}s, each left out: {'; '.join(parts)}")
    return lines


def describe(page: Page, figures: Figures) -> None:
    for kind, points in _kinds(figures):
        page.section(
            f"Each {kind} left out",
            "How far it lies from where the others put it, and the smallest blunder that would show, in mm.",
        )
        rows = [
            (
                *(point["name"], point["state"]),
                ", ".join(map(millimetres, point["left_out_m"] or [None])),
                millimetres(point["detectable_m"]),
            )
            for point in points
        ]
        page.table(
            ("Name", "State", "Miss" if kind == "plate" else "North, east, height", "Would show"), rows
        )

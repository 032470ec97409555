"""Figures as text, the same on the terminal and in the report."""

from __future__ import annotations

import math
from typing import Any

from msnav.evaluation.metrics import ATTITUDE_AXES, Figures
from msnav.formats.results import TRACKS

TITLES = {
    "smoothed": "Smoothed",
    "fused": "Fused",
    "ins_lidar": "INS + LiDAR",
    "lidar": "LiDAR",
    "stereo": "Stereo",
    "ins": "INS alone",
    "reference": "Reference",
}
MISSING = "-"
AXES = (
    *((axis, "m") for axis in ("east", "north", "horizontal", "up")),
    *((a, "deg") for a in ATTITUDE_AXES),
)

Table = tuple[list[str], list[list[str]]]  # the header and the rows


def title(name: str) -> str:
    return TITLES.get(name, name.capitalize())


def number(value: Any, factor: float = 1.0) -> str:
    """Three significant digits, with an exponent only for the very small and the very large."""
    if isinstance(value, list | tuple):
        return ", ".join(number(item, factor) for item in value)
    if isinstance(value, str | bool):
        return str(value)
    if value is None or not math.isfinite(value):
        return MISSING
    value *= factor
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.3g}"
    return f"{value:.{max(2 - math.floor(math.log10(abs(value))), 0)}f}"


def millimetres(metres: float | None) -> str:
    return MISSING if metres is None else f"{1e3 * metres:.1f}"


def percent(share: float | None) -> str:
    """Rounded down, so that 100 means all."""
    return MISSING if share is None else f"{math.floor(1000 * share + 1e-9) / 10:.1f}"


def verdict_lines(metrics: Figures) -> list[str]:
    """The verdict, and a line for each reason with the seconds at which it held."""
    verdict, times = metrics.get("verdict"), dict[str, list[str]]()
    if not verdict:
        return []
    for span in verdict["spans"]:
        first, last = (max(span[key] - metrics["start_unix_s"], 0.0) for key in ("from_unix_s", "to_unix_s"))
        times.setdefault(f"{span['subject']}: {span['reason']}", []).append(f"{first:.0f} to {last:.0f} s")
    return [f"Verdict: {verdict['level']}."] + [
        f"  {', '.join(spans[:3])}{', ...' * (len(spans) > 3)}: {reason}." for reason, spans in times.items()
    ]


def caveats(metrics: Figures) -> list[str]:
    """What a reader must know before trusting the figures."""
    reference = metrics.get("reference") or {}
    said = {
        "Partial result: the run stopped before the end of its input.": metrics.get("partial"),
        "Simulated data: these figures do not come from a real drive.": reference.get("simulated"),
        "The reference is not independent: it also served as GNSS, so the errors look too small.": (
            reference.get("independent") is False
        ),
        "The run has no place on Earth: the reference was shifted and turned onto its first pose.": (
            reference.get("anchored")
        ),
    }
    return [text for text, applies in said.items() if applies]


def axis_table(name: str, figures: Figures) -> Table:
    """One track's errors, an axis a row."""
    header = [f"{title(name)} error", "Mean", "RMSE", "Maximum"]
    rows = [[f"{axis} ({unit})", *map(number, figures[f"{axis}_{unit}"].values())] for axis, unit in AXES]
    if reduction := figures.get("reduction_percent"):
        header.append("RMSE below INS (%)")
        for row, (axis, _) in zip(rows, AXES, strict=True):
            row.append(MISSING if reduction[axis] is None else f"{reduction[axis]:.1f}")
    if shares := figures.get("within_3_sigma"):
        header.append("Within 3 sigma (%)")
        for row, (axis, _) in zip(rows, AXES, strict=True):
            row.append(percent(shares.get(axis)))
    return header, rows


_TRACK_ROWS = (
    ("Horizontal RMSE (m)", "horizontal_m", "rmse"),
    ("Up RMSE (m)", "up_m", "rmse"),
    ("Attitude RMSE (deg)", "attitude_deg", "rmse"),
    ("Final error (m)", "final_error_m", None),
    ("ATE, aligned (m)", "ate_m", None),
    ("RPE over 1 s (m)", "rpe", "translation_m"),
    ("RPE over 1 s (deg)", "rpe", "rotation_deg"),
    ("KITTI drift (%)", "kitti_drift", "translation_percent"),
    ("KITTI drift (deg/100 m)", "kitti_drift", "rotation_deg_per_100m"),
)


def best_first(accuracy: Figures) -> list[str]:
    return [name for name in TRACKS if name in accuracy] + [name for name in accuracy if name not in TRACKS]


def track_table(accuracy: Figures) -> Table:
    """All tracks side by side."""
    tracks = {name: accuracy[name] for name in best_first(accuracy)}
    rows = [
        [label, *(number((f[key] or {}).get(part) if part else f[key]) for f in tracks.values())]
        for label, key, part in _TRACK_ROWS
    ]
    rows.append(["Reference covered (%)", *(percent(f["coverage"]) for f in tracks.values())])
    return ["", *(title(name) for name in tracks)], rows


def as_text(table: Table) -> str:
    lines = [table[0], *table[1]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines
    )

"""What people read of a map: the page, and a few printed lines."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from msnav.evaluation.metrics import Figures
from msnav.formats.maps.saved import SavedMap
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.results import charts
from msnav.results.page import Page
from msnav.results.wording import number

_PIXELS = 900  # along the picture's longer side
_MOST_POSES = 3000  # drawn of a track
_COLOURS = (charts.BLUE, charts.GREEN, charts.PINK, charts.SKY)

Tracks = list[tuple[Trajectory, Trajectory]]  # before and after


def _density(saved: SavedMap, low: Array, high: Array) -> tuple[Array, Array]:
    """The points in each pixel, by y and then x, and the picture's far corner."""
    size = saved.voxel_m * np.ceil((high - low).max() / _PIXELS / saved.voxel_m)
    counts = np.zeros(np.ceil((high - low) / size).astype(int)[::-1], np.int32)
    for block in saved.blocks():
        pixels = ((block[:, :2] - low) // size).astype(int)[:, ::-1]
        np.add.at(counts, tuple(pixels[((pixels >= 0) & (pixels < counts.shape)).all(axis=1)].T), 1)
    return counts, low + size * np.array(counts.shape[::-1])


def _from_above(saved: SavedMap, tracks: Tracks, loops: Array) -> Figure:
    places = np.vstack([track.positions[:, :2] for pair in tracks for track in pair])
    margin = 0.5 * saved.tile_m  # which follows the size of the place
    low = (places.min(axis=0) - margin) // saved.voxel_m * saved.voxel_m
    counts, high = _density(saved, low, places.max(axis=0) + margin)
    height = np.clip(9.0 * counts.shape[0] / counts.shape[1], 3.0, 9.0)
    figure, (panel,) = charts.panels(["y (m)"], 1, "x (m)", height)
    shades = np.sqrt(counts)
    darkest = np.percentile(shades[counts > 0], 99) if counts.any() else 1.0
    extent = low[0], high[0], low[1], high[1]
    panel.imshow(
        shades, cmap="Greys", vmin=0, vmax=darkest, origin="lower", extent=extent, interpolation="none"
    )
    for k, pair in enumerate(tracks):
        before, after = (track.positions[:: len(track) // _MOST_POSES + 1, :2].T for track in pair)
        panel.plot(*before, "--", color=charts.ORANGE, label=None if k else "odometry")
        panel.plot(*after, color=_COLOURS[k % len(_COLOURS)], label=None if k else "with loops closed")
    panel.add_collection(LineCollection(list(loops[:, :, :2]), colors=charts.RED, label="loops"))
    panel.plot(*loops[:, :, :2].reshape(-1, 2).T, ".", color=charts.RED)
    panel.grid(False)
    charts.legend(figure, panel)
    return figure


def _corrections(tracks: Tracks) -> Figure:
    figure, panels = charts.panels(["x (m)", "y (m)", "z (m)"], 3, "seconds since the recording's start")
    for k, (before, after) in enumerate(tracks):
        seconds = (after.stamps - after.stamps[0]) / SECOND
        for panel, moved in zip(panels, (after.positions - before.positions).T, strict=True):
            charts.line(panel, seconds, moved, _COLOURS[k % len(_COLOURS)])
    return figure


def _headlines(metrics: Figures) -> list[tuple[str, str]]:
    made = metrics["map"]
    return [
        (f"{made['points']:,}", f"points, {100 * made['voxel_m']:g} cm apart"),
        (f"{made['moving_points']:,}", "points of moving things removed"),
        (str(made["loops"]), f"loops among {made['submaps']} submaps"),
        (f"{number(made['sigma_m'], 3.0)} m", "largest 3-sigma bound against the start"),
    ]


def summary(metrics: Figures) -> str:
    lines = [f"{value:>12}  {what}" for value, what in _headlines(metrics)]
    for run in metrics["recordings"]:
        if "ate_m" in run:
            before, after = map(number, run["ate_m"].values())
            lines.append(f"{run['name']}: ATE {after} m, from {before} m{' (simulated)' * run['simulated']}")
    return "\n".join(lines)


def write_report(path: Path, saved: SavedMap, tracks: Tracks, loops: Array, metrics: Figures) -> None:
    """``loops`` holds the (n, 2, 3) places of their ends."""
    runs = metrics["recordings"]
    page = Page("Map", ", ".join(run["name"] for run in runs))
    if not all(run["joined"] for run in runs):
        page.banner("Some recordings could not be joined, and are left out.")
    if any(run.get("simulated") for run in runs):
        page.banner("The data is simulated.")
    page.tiles(_headlines(metrics))
    axes = "x is east and y is north." if saved.frame else "The map has no known place on Earth."
    page.section("From above", f"Darker pixels hold more points, as walls do. {axes}")
    page.picture(charts.render(_from_above, saved, tracks, loops), "The map, the tracks and the loops")
    page.section("Corrections", "How far loops, gravity and GNSS moved each track from its odometry.")
    page.picture(charts.render(_corrections, tracks), "Corrections over time")
    header = [
        "Recording",
        "Track",
        "Distance (m)",
        "Largest correction (m)",
        "ATE before (m)",
        "ATE after (m)",
    ]
    rows = (
        [
            run["name"],
            run.get("trajectory", "left out"),
            *(number(run.get(key)) for key in ("distance_m", "largest_correction_m")),
            *(number(run.get("ate_m", {}).get(when)) for when in ("before", "after")),
        ]
        for run in runs
    )
    page.table(header, rows)
    page.bookkeeping(metrics)
    page.write(path)

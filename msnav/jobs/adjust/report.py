"""report.html of an adjustment."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from msnav.evaluation.metrics import Figures
from msnav.geometry.trajectory import Trajectory
from msnav.jobs.adjust import wording
from msnav.jobs.adjust.wording import STAGES
from msnav.results import charts
from msnav.results.page import Page
from msnav.results.wording import millimetres
from msnav.survey.adjust.quality import VOXEL_M, Quality
from msnav.survey.adjust.workflow import Adjustment

_COLOURS = {"smoothed": charts.GREY, "gnss_imu": charts.ORANGE, "adjusted": charts.BLUE}
_RESIDUALS = {  # a title, and the factor from SI to its unit
    "gyro": ("Angular rate x, y, z (deg/s)", float(np.degrees(1.0))),
    "accel": ("Specific force x, y, z (m/s²)", 1.0),
    "gnss": ("GNSS east, north, up, less the lasting error (mm)", 1e3),
    "wheels": ("Velocity sideways, upward (mm/s)", 1e3),
    "planes": ("Plane distance (mm), two slopes (mrad)", 1e3),
}
_MAPPED_CELLS = 4000


def write_page(metrics: Figures, result: Adjustment, qualities: dict[str, Quality], path: Path) -> None:
    page = Page(f"Adjustment of {metrics['name']}", wording.summary(metrics).splitlines()[0])
    if metrics["failure"]:
        page.banner(metrics["failure"])
    if metrics["simulated"]:
        page.banner("The data is simulated.")
    if qualities:
        _cloud(page, metrics, result, qualities)
    _calibration(page, metrics)
    _residuals(page, metrics, result)
    if metrics["accuracy"]:
        page.section("Against the reference", "RMSE. The adjustment never sees the reference.")
        keys = ("horizontal_m", "up_m", "attitude_deg")
        rows = (
            [STAGES[name], *(f"{f[key]['rmse']:.4f}" for key in keys)]
            for name, f in metrics["accuracy"].items()
        )
        page.table(("Trajectory", "Horizontal (m)", "Up (m)", "Attitude (deg)"), rows)
    page.bookkeeping(metrics)
    page.write(path)


def _cloud(page: Page, metrics: Figures, result: Adjustment, qualities: dict[str, Quality]) -> None:
    final = metrics["cloud"]["adjusted"]
    page.tiles(
        (
            (f"{millimetres(final['plane_rmse_m'])} mm", "RMSE to voxel planes, 5-95 %"),
            (f"{millimetres(final['pass_height_difference_m'])} mm", "between passes in height, 95 %"),
            (f"{metrics['counts'].get('points.placed', 0):,}", "points"),
        )
    )
    page.section(
        "The cloud",
        f"Distances of {final['plane_points']:,} points from the plane through their {VOXEL_M} m voxel, "
        f"planar or not. Highest minus lowest pass on {final['pass_height_cells']:,} squares of bare ground. "
        "Both measure how well the cloud agrees with itself, and not where it lies.",
    )
    page.table(wording.CLOUD_HEADER, wording.cloud_rows(metrics))
    if rows := wording.control_rows(metrics):
        page.text(
            "Distances from the plane through the control cloud's voxel. That cloud was also adjusted on."
        )
        page.table(("Trajectory", "RMSE, 5-95 % (mm)", "RMSE, all (mm)", "Points"), rows)
    if final["plane_points"]:
        page.picture(charts.render(_histograms, qualities), "Point-to-plane distances and height differences")
    if final["pass_height_cells"]:
        picture = charts.render(_map, result.tracks["adjusted"], qualities["adjusted"])
        page.picture(picture, "Map of the height differences between passes")


def _calibration(page: Page, metrics: Figures) -> None:
    page.section("Calibration", "The boresight is a turn of the given mounting about the body's axes.")
    if rows := wording.calibration_rows(metrics):
        page.table(("Estimated", "Value", "Change", "Sigma", "By the data alone", "Observable"), rows)
        pairs = enumerate(zip(rows, metrics["calibration"]["correlations"], strict=True), 1)
        cells = (
            [f"{i} {row[0].partition(' (')[0]}", *(f"{x:.2f}" for x in line[:i])] for i, (row, line) in pairs
        )
        page.table(("Correlations", *map(str, range(1, len(rows) + 1))), cells)
    if baseline := metrics["baseline"]:
        header = ("Between the antennas (m)", "Given", "Adjusted", "Measured, median", "Scatter")
        page.table(header, [("", *(f"{value:.4f}" for value in baseline.values()))])
    if metrics["rounds"]:
        steps = (
            (
                *(str(number), str(each["planes"]), str(each["features"])),
                *(f"{1e3 * each['boresight_moved_deg']:.1f}", millimetres(each["lever_arms_moved_m"])),
            )
            for number, each in enumerate(metrics["rounds"], 1)
        )
        page.table(("Round", "Planes", "Features", "Boresight moved (mdeg)", "Arms moved (mm)"), steps)


def _residuals(page: Page, metrics: Figures, result: Adjustment) -> None:
    page.section(
        "Residuals", "The sigmas start from the settings, and are then estimated from the residuals."
    )
    rows = []
    for name, found in metrics["residuals"].items():
        title, unit = _RESIDUALS[name]
        rms, sigmas = (", ".join(f"{unit * x:.3g}" for x in found[key]) for key in ("rms", "sigma"))
        rows.append((title, f"{found['count']:,}", f"{found['outliers']:,}", rms, sigmas))
    page.table(("Measurement", "Count", "Outliers", "RMS", "Sigma"), rows)
    page.picture(charts.render(_series, result, list(metrics["residuals"])), "Residuals over time")


def _histograms(qualities: dict[str, Quality]) -> Figure:
    titles = ("Points by distance from their plane (%)", "Ground squares by difference in height (%)")
    figure, panels = charts.panels(titles, 2, "mm", height=2.6)
    for panel, field, side in zip(panels, ("distances", "differences"), (-1.0, 0.0), strict=True):
        values = {name: 1e3 * getattr(quality, field) for name, quality in qualities.items()}
        reach = max((np.percentile(abs(each), 95) for each in values.values() if len(each)), default=1.0)
        for name, each in values.items():
            counts, edges = np.histogram(each, 60, (side * reach, max(reach, 0.1)))
            panel.stairs(100.0 * counts / max(len(each), 1), edges, color=_COLOURS[name], label=STAGES[name])
    charts.legend(figure, panels[0])
    return figure


def _map(track: Trajectory, quality: Quality) -> Figure:
    figure, (panel,) = charts.panels(["Height difference between passes (mm)"], 1, "East (m)", height=4.5)
    panel.plot(*track.positions[:: len(track) // _MAPPED_CELLS + 1, :2].T, color=charts.GREY, linewidth=0.6)
    shown = slice(None, None, len(quality.differences) // _MAPPED_CELLS + 1)
    (east, north), top = quality.places[shown].T, 1e3 * np.percentile(quality.differences, 99)
    dots = panel.scatter(east, north, 4, 1e3 * quality.differences[shown], vmin=0.0, vmax=top)
    dots.set_rasterized(True)
    panel.set_aspect("equal", "datalim")
    figure.colorbar(dots, ax=panel, fraction=0.07, pad=0.01)
    return figure


def _series(result: Adjustment, names: list[str]) -> Figure:
    titles = [_RESIDUALS[name][0] for name in names] + ["Distance between the antennas (m)"] * bool(
        result.baselines
    )
    figure, panels = charts.panels(titles, 2, "Seconds")
    for panel, name in zip(panels, names, strict=False):
        times, misses, _ = result.best.residuals(name)
        misses = _RESIDUALS[name][1] * misses
        for column, colour in zip(misses.T, (charts.BLUE, charts.ORANGE, charts.GREEN), strict=False):
            charts.line(panel, times, column, colour, linewidth=0.5, alpha=0.7)
        reach = 2.0 * np.percentile(abs(misses), 99) + 1e-9
        panel.set_ylim(-reach, reach)
    if baselines := result.baselines:
        charts.line(panels[-1], baselines.times, baselines.lengths, charts.BLUE, linewidth=0.5)
        panels[-1].set_ylim(baselines.expected - 0.1, baselines.expected + 0.1)
    return figure

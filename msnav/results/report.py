"""What a run's report.html says, in reading order."""

from __future__ import annotations

import numpy as np

from msnav.evaluation.assessment import BODY_AXES, Assessment
from msnav.evaluation.metrics import Figures
from msnav.geometry.timescales import SECOND
from msnav.results import plots, wording
from msnav.results.charts import render
from msnav.results.page import Page
from msnav.results.run import Run
from msnav.results.wording import TITLES, number, percent


def build_report(run: Run, assessed: Assessment, metrics: Figures) -> Page:
    start = int(run.fused.trajectory.stamps[0])
    page = Page(run.name, _when_and_where(start, metrics["origin"]))
    for caveat in wording.verdict_lines(metrics) + wording.caveats(metrics):
        page.banner(caveat)
    page.tiles(_headlines(metrics))
    page.section("Trajectory", "Each source alone and the fused result, in the map frame.")
    page.picture(render(plots.trajectories, assessed, start), "The trajectories in plan and in height")
    _accuracy(page, run, assessed, metrics["accuracy"], start)
    if assessed.velocities:
        _integrity(page, assessed, metrics["integrity"], start)
    if run.smoothed is not None and len(run.smoothed.trajectory):
        page.section(
            "Smoothing", "The smoother also uses later data, so it gains most in the middle of an outage."
        )
        page.picture(render(plots.smoothing, run.fused, run.smoothed, start), "Forward against smoothed")
    if run.inertial:
        page.section("IMU biases", "The filter's estimates in body axes, each with a band of one sigma.")
        page.picture(render(plots.biases, run.fused, start), "Accelerometer and gyro biases over time")
    if run.scan is not None:
        page.section(
            "One scan",
            f"The scan at {(run.scan.stamp - start) / SECOND:.1f} s from above. Ground holds height, "
            "roll and pitch; structural (planar) and vertical (pole-like) clusters hold the rest.",
        )
        page.picture(render(plots.scan, run.scan), "A segmented scan")
    _bookkeeping(page, metrics)
    return page


def _when_and_where(start: int, origin: Figures | None) -> str:
    when = f"Started {str(np.datetime64(start // SECOND, 's')).replace('T', ' ')} UTC."
    if origin is None:
        return f"{when} Nothing said where on Earth this was, so east and north are only the map's axes."
    return (
        f"{when} Map origin: latitude {origin['latitude_deg']:.7f}°, "
        f"longitude {origin['longitude_deg']:.7f}°, {origin['height_m']:.2f} m above the ellipsoid."
    )


def _headlines(metrics: Figures) -> list[tuple[str, str]]:
    tiles = [(f"{number(metrics['distance_m'])} m", f"travelled in {number(metrics['duration_s'])} s")]
    if fused := metrics["accuracy"].get("fused"):
        tiles += [
            (f"{number(fused['horizontal_m']['rmse'])} m", "horizontal RMSE, fused"),
            (f"{number(fused['up_m']['rmse'])} m", "up RMSE, fused"),
            (f"{percent(fused['within_3_sigma']['position'])} %", "of position errors within 3 sigma"),
        ]
    if "map" in metrics:
        tiles.append((f"{percent(metrics['map']['localized_share'])} %", "of the scans localized in the map"))
    if smoothed := metrics["accuracy"].get("smoothed"):
        tiles.append((f"{number(smoothed['horizontal_m']['rmse'])} m", "horizontal RMSE, smoothed"))
    tiles.append(
        (f"{number(metrics['final_sigma_m']['horizontal'], 3.0)} m", "horizontal 3-sigma bound at the end")
    )
    return tiles


def _accuracy(page: Page, run: Run, assessed: Assessment, accuracy: Figures, start: int) -> None:
    if not assessed.sigmas:
        page.section(
            "Uncertainty", "There is no reference to measure errors by. These are the filter's own bounds."
        )
        page.picture(render(plots.uncertainty, run.fused, start), "The 3-sigma bounds over time")
        return
    page.section(
        "Errors",
        "Estimate minus reference. An honest filter keeps nearly all of each error inside its band. "
        "The reference's own error is in the curves too, and not in the bands.",
    )
    page.picture(render(plots.errors, assessed, start), "Position and attitude errors with 3-sigma bands")
    for name in assessed.sigmas:
        page.table(*wording.axis_table(name, accuracy[name]))
    page.section(
        "Sources compared", "Only ATE is taken after a best fit. KITTI's drift needs 100 m of travel."
    )
    page.table(*wording.track_table(accuracy))


def _integrity(page: Page, assessed: Assessment, integrity: Figures, start: int) -> None:
    page.section(
        "Protection levels",
        "Each valid update promises that its velocity error, in body axes, is within its protection level. "
        "Errors are measured against the reference's differenced positions, whose noise they include: "
        "where two sources show the same error, suspect the reference.",
    )
    page.picture(
        render(plots.velocities, assessed.velocities, start), "Velocity error against protection level"
    )
    rows = [
        [
            f"{TITLES[source]}, {axis}",
            number(figures["median_level_m_s"][axis]),
            number(figures.get("velocity_rmse_m_s", {}).get(axis)),
            percent(figures.get("within_level", {}).get(axis)),
        ]
        for source, figures in integrity.items()
        for axis in BODY_AXES
    ]
    page.table(["", "Median level (m/s)", "Velocity RMSE (m/s)", "Within the level (%)"], rows)


def _bookkeeping(page: Page, metrics: Figures) -> None:
    if metrics["calibration"]:
        page.section("Calibration", "What the filter estimated about the sensors, at the end of the run.")
        rows = [
            [name, number(entry.get("value")), number(entry.get("sigma"))]
            for name, entry in metrics["calibration"].items()
        ]
        page.table(["Quantity", "Value", "Sigma"], rows)
    page.bookkeeping(metrics)

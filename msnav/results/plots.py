"""The figures of a run's report. Times are seconds from ``start``, the run's first stamp."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from msnav.core.estimates import History, SegmentedScan
from msnav.evaluation.assessment import BODY_AXES, Assessment, VelocityCheck, interpolate
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.results import charts
from msnav.results.charts import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, SKY
from msnav.results.wording import TITLES

COLOURS = {
    "ins": GREY,
    "stereo": PINK,
    "lidar": ORANGE,
    "ins_lidar": SKY,
    "fused": BLUE,
    "smoothed": GREEN,
    "reference": INK,
}
TRACK_POINTS = 3_000
SCAN_COLOURS = ("#c9ced4", "#c8b48c", BLUE, RED, GREEN)  # for SegmentedScan.LABELS
SCAN_PIXELS = (560, 1120)
SCAN_REACH = 50.0  # m ahead and behind, at most


def _seconds(stamps: Array, start: int) -> Array:
    return (stamps - start) / SECOND


def trajectories(assessed: Assessment, start: int) -> Figure:
    """Plan and height. The view is framed on the best tracks, as the INS alone may run off by kilometres."""
    tracks = dict(assessed.tracks)
    if assessed.reference is not None:
        tracks["reference"] = assessed.reference.select(tracks["fused"].covers(assessed.reference.stamps))
    figure, (plan, height) = charts.panels(["North against east (m)", "Up (m) against time (s)"], 2, "", 4.6)
    plan.set_position((0.07, 0.06, 0.55, 0.82))
    height.set_position((0.69, 0.06, 0.295, 0.82))
    for name, colour in COLOURS.items():
        if name in tracks and len(track := tracks[name]):
            track = track.select(np.linspace(0, len(track) - 1, min(len(track), TRACK_POINTS)).astype(int))
            width = 2.0 if name in ("fused", "smoothed") else 1.1
            style: dict[str, Any] = {
                "color": colour,
                "linewidth": width,
                "linestyle": "--" if name == "reference" else "-",
            }
            plan.plot(track.positions[:, 0], track.positions[:, 1], label=TITLES[name], **style)
            height.plot(_seconds(track.stamps, start), track.positions[:, 2], **style)
    plan.plot(*tracks["fused"].positions[0, :2], "o", color=INK, markerfacecolor="white", label="Start")
    framed = np.vstack(
        [tracks[name].positions for name in ("fused", "smoothed", "reference") if name in tracks]
    )
    low, high = np.nanmin(framed, axis=0), np.nanmax(framed, axis=0)
    shape = figure.get_size_inches() * plan.get_position().size
    half = 0.58 * shape * (np.maximum(high - low, 1.0)[:2] / shape).max()  # one scale on both axes
    middle = 0.5 * (low + high)
    plan.set(xlim=middle[0] + half[0] * np.array([-1, 1]), ylim=middle[1] + half[1] * np.array([-1, 1]))
    height.set_ylim(middle[2] + max(0.8 * (high - low)[2], 0.5) * np.array([-1, 1]))
    charts.legend(figure, plan)
    return figure


def errors(assessed: Assessment, start: int) -> Figure:
    titles = ["East (m)", "North (m)", "Up (m)", "Roll (deg)", "Pitch (deg)", "Yaw (deg)"]
    figure, axes = charts.panels(titles, 3, "Time (s)")
    units = np.repeat([1.0, np.degrees(1.0)], 3)
    for name, sigmas in assessed.sigmas.items():
        error = assessed.errors[name]
        time, values = _seconds(error.stamps, start), np.c_[error.position, error.rpy] * units
        for panel, value, bound in zip(axes, values.T, (3.0 * sigmas * units).T, strict=True):
            charts.line(panel, time, value, COLOURS[name], label=f"{TITLES[name]} error")
            charts.band(panel, time, -bound, bound, COLOURS[name], "3 sigma")
            if name == "fused":
                charts.focus(panel, value, -bound, bound)
    charts.legend(figure, axes[0])
    return figure


def uncertainty(history: History, start: int) -> Figure:
    """For a run with no reference: the bounds alone."""
    figure, axes = charts.panels(["Horizontal (m)", "Up (m)", "Heading (deg)"], 3, "Time (s)")
    time, bounds = _seconds(history.trajectory.stamps, start), 3.0 * history.sigmas
    series = np.hypot(bounds[:, 0, 0], bounds[:, 0, 1]), bounds[:, 0, 2], np.degrees(bounds[:, 2, 2])
    for panel, bound in zip(axes, series, strict=True):
        charts.line(panel, time, bound, BLUE, label="3 sigma")
        charts.focus(panel, bound[len(bound) // 10 :], np.zeros(1), bound)
        panel.set_ylim(bottom=0.0)
    charts.legend(figure, axes[0])
    return figure


def velocities(checks: dict[str, VelocityCheck], start: int) -> Figure:
    titles = [f"{TITLES[source]}, {axis} (m/s)" for source in checks for axis in BODY_AXES]
    figure, axes = charts.panels(titles, 3, "Time (s)")
    for i, panel in enumerate(axes):
        check = list(checks.values())[i // 3]
        time, level, error = _seconds(check.stamps, start), check.levels[:, i % 3], check.errors[:, i % 3]
        charts.band(panel, time, -level, level, BLUE, "Protection level")
        if np.isfinite(error).any():
            charts.line(panel, time, error, BLUE, linewidth=0.8, label="Velocity error")
            beyond = np.flatnonzero(np.abs(error) > level)
            beyond = beyond[:: len(beyond) // charts.BINS + 1]
            panel.plot(time[beyond], error[beyond], ".", color=RED, markersize=4, label="Beyond the level")
        charts.focus(panel, error, -level, level)
    charts.legend(figure, axes[0])
    return figure


def biases(history: History, start: int) -> Figure:
    figure, axes = charts.panels(["Accelerometer bias (m/s²)", "Gyro bias (deg/h)"], 2, "Time (s)", 2.3)
    time, sigmas = _seconds(history.trajectory.stamps, start), history.sigmas
    unit = np.degrees(3600.0)
    series = (history.accel_biases, sigmas[:, 3]), (history.gyro_biases * unit, sigmas[:, 4] * unit)
    for panel, (bias, sigma) in zip(axes, series, strict=True):
        for i, colour in enumerate((RED, GREEN, BLUE)):
            charts.line(panel, time, bias[:, i], colour, label="xyz"[i])
            charts.band(panel, time, bias[:, i] - sigma[:, i], bias[:, i] + sigma[:, i], colour)
        charts.focus(panel, bias, bias - sigma, bias + sigma)
    charts.legend(figure, axes[0])
    return figure


def smoothing(forward: History, smoothed: History, start: int) -> Figure:
    figure, axes = charts.panels(["Horizontal (m)", "Up (m)"], 2, "Time (s)", 2.3)
    stamps = smoothed.trajectory.stamps
    filtered = interpolate(
        stamps, forward.trajectory.stamps, np.c_[forward.trajectory.positions, forward.sigmas[:, 0]]
    )
    series = (
        ("Forward minus smoothed", ORANGE, filtered[:, :3] - smoothed.trajectory.positions),
        ("Forward 3 sigma", BLUE, 3.0 * filtered[:, 3:]),
        ("Smoothed 3 sigma", GREEN, 3.0 * smoothed.sigmas[:, 0]),
    )
    for label, colour, values in series:
        for panel, columns in zip(axes, (values[:, :2], values[:, 2:]), strict=True):
            charts.line(panel, _seconds(stamps, start), np.linalg.norm(columns, axis=1), colour, label=label)
    for panel in axes:
        panel.set_ylim(bottom=0.0)
    charts.legend(figure, axes[0])
    return figure


def scan(segmented: SegmentedScan) -> Figure:
    """The scan from above, painted into an image: a scatter plot of 120,000 points would take seconds."""
    finite = np.isfinite(segmented.points).all(axis=1)
    points, labels = segmented.points[finite], segmented.labels[finite]
    reach = float(np.clip(np.percentile(np.abs(points[:, :2]), 99), 2.0, SCAN_REACH)) if len(points) else 2.0
    rows, columns = SCAN_PIXELS
    pixels = np.floor((points[:, :2] + np.array([reach, 0.5 * reach])) * (0.5 * columns / reach))
    shown = ((pixels >= 0) & (pixels < (columns - 1, rows - 1))).all(axis=1)
    image = np.full((rows, columns, 3), 255, np.uint8)
    figure, (panel,) = charts.panels(["Left against forward (m)"], 1, "", 4.9)
    for label in (0, 1, 4, 2, 3):  # the rarest on top
        x, y = pixels[shown & (labels == label)].astype(int).T
        for dx, dy in ((0, 0),) if label < 2 else ((0, 0), (0, 1), (1, 0), (1, 1)):
            image[y + dy, x + dx] = 255 * np.array(to_rgb(SCAN_COLOURS[label]))
        name = f"{SegmentedScan.LABELS[label].capitalize()} ({np.count_nonzero(labels == label)})"
        panel.plot([], [], "s", color=SCAN_COLOURS[label], label=name)
    panel.imshow(
        image, origin="lower", extent=(-reach, reach, -0.5 * reach, 0.5 * reach), interpolation="none"
    )
    panel.plot(0.0, 0.0, ">", color=INK, label="Vehicle")
    panel.grid(False)
    charts.legend(figure, panel)
    return figure

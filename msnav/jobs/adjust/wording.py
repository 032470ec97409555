"""An adjustment's figures as tables and lines of text, for the report and the terminal."""

from __future__ import annotations

from msnav.evaluation.metrics import Figures
from msnav.results.wording import MISSING, millimetres

STAGES = {"smoothed": "Smoother", "gnss_imu": "Adjusted on GNSS and IMU", "adjusted": "Adjusted"}
CLOUD_HEADER = (
    *("Trajectory", "Plane RMSE, 5-95 % (mm)", "Plane RMSE, all (mm)"),
    *("Pass heights, median (mm)", "Pass heights, 95 % (mm)"),
)
_CLOUD_KEYS = ("plane_rmse_m", "plane_rmse_all_m", "pass_height_median_m", "pass_height_difference_m")
_PARTS = {
    "boresight_deg": ("Boresight", "deg", 4),
    "scanner_origin_m": ("Scanner origin", "m", 4),
    "lever_arm_m": ("First antenna", "m", 4),
    "second_lever_arm_m": ("Second antenna", "m", 4),
}


def cloud_rows(metrics: Figures) -> list[list[str]]:
    clouds = metrics["cloud"].items()
    return [[STAGES[name], *(millimetres(cloud[key]) for key in _CLOUD_KEYS)] for name, cloud in clouds]


def control_rows(metrics: Figures) -> list[list[str]]:
    return [
        [
            STAGES[name],
            *(millimetres(cloud[key]) for key in ("control_rmse_m", "control_rmse_all_m")),
            f"{cloud['control_points']:,}",
        ]
        for name, cloud in metrics["cloud"].items()
        if "control_points" in cloud
    ]


def calibration_rows(metrics: Figures) -> list[list[str]]:
    """Name, value, change, sigma, sigma by the data alone and verdict of each estimated value."""
    rows = []
    for part, found in metrics["calibration"]["estimated"].items():
        name, unit, digits = _PARTS[part]
        for i, axis in enumerate("xyz"):
            values = (found[key][i] for key in ("value", "change", "sigma", "data_sigma"))
            numbers = (MISSING if value is None else f"{value:.{digits}f}" for value in values)
            verdict = ("yes" if found["observable"][i] else "no") + "; the given value is refuted" * found[
                "refuted"
            ][i]
            rows.append([f"{name} {axis} ({unit})", *numbers, verdict])
    return rows


def summary(metrics: Figures) -> str:
    """The few lines that the command prints."""
    used = "GNSS and IMU"
    if metrics["used_planes"]:
        used = f"GNSS, IMU and {metrics['rounds'][-1]['planes']} planes in {len(metrics['rounds'])} rounds"
    lines = [f"{metrics['name']}: {metrics['duration_s']:.0f} s adjusted on {used}"]
    for name, cloud in metrics["cloud"].items():
        line = f"  {name:<10}planes {millimetres(cloud['plane_rmse_m'])} mm RMSE (5-95 %)"
        if cloud["pass_height_cells"]:
            line += f", passes within {millimetres(cloud['pass_height_difference_m'])} mm in height (95 %)"
        if cloud.get("control_points"):
            line += f", {millimetres(cloud['control_rmse_m'])} mm RMSE to control (5-95 %)"
        lines.append(line)
    for part, found in metrics["calibration"]["estimated"].items():
        name, unit, digits = _PARTS[part]
        if any(found["observable"] + found["refuted"]):
            change, sigma = (" ".join(f"{x:.{digits}f}" for x in found[key]) for key in ("change", "sigma"))
            lines.append(f"  {name} changed by {change} {unit}, sigma {sigma}")
    return "\n".join(lines)

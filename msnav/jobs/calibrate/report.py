"""A calibration in words, for the terminal and for the report."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from msnav.calibration.inertial import GyroFrame
from msnav.calibration.path import SensorPath
from msnav.calibration.quantity import LIMITS
from msnav.calibration.solver import SensorFit
from msnav.calibration.workflow import RigEstimate
from msnav.evaluation.metrics import Figures
from msnav.geometry import so3
from msnav.jobs.calibrate.saved import KEYS
from msnav.results import charts
from msnav.results.page import Page
from msnav.results.wording import number
from msnav.survey.adjust.factors.inertial import ImuSeries

_SENSORS = {
    "lidar": "LiDAR",
    "stereo": "Camera",
    "gnss": "Antenna",
    "gnss2": "Second antenna",
    "odometer": "Wheels",
}
# Its name, its unit, the factor to that unit from the one in the metrics, and the decimals shown.
_SHOWN = {
    "rotation": ("rotation", " deg", 1.0, 2),
    "lever": ("lever arm", " m", 1.0, 3),
    "offset": ("clock offset", " ms", 1e3, 1),
    "scale": ("scale", "", 1.0, 4),
}
_AXES = ("x (forward)", "y (left)", "z (up)")
_NEARLY_ALONG = math.cos(math.radians(20.0))


def summary(metrics: Figures) -> str:
    lines = []
    for name, sensor in metrics["sensors"].items():
        for kind, quantity in _quantities(sensor):
            title, sigmas = f"{_SENSORS[name]} {_SHOWN[kind][0]}", _sigmas(quantity)
            worst = f", sigma {_sigma_text(kind, max(sigmas))}" if sigmas else ""
            lines.append(f"{title}: {_value_text(kind, quantity['value'])}{worst}; {_status(kind, quantity)}")
    return "\n".join(lines)


def warnings(sensors: Figures) -> Iterator[str]:
    """What failed, what stays unknown, and what the recording only shows roughly."""
    for name, sensor in sensors.items():
        if sensor["failure"]:
            yield f"{_SENSORS[name]}: nothing was found, because {sensor['failure']}."
            continue
        for kind, quantity in _quantities(sensor):
            title, limit = f"{_SENSORS[name]} {_SHOWN[kind][0]}", LIMITS[kind]
            if quantity["given"] is None and _unseen(quantity):
                yield f"{title}: {_status(kind, quantity)}. {_advice(name, kind, quantity)}"
            elif max(_sigmas(quantity), default=0.0) > (math.degrees(limit) if kind == "rotation" else limit):
                yield f"{title}: it is only roughly known. {_advice(name, kind, quantity)}"


def page(metrics: Figures, rig: RigEstimate) -> Page:
    page = Page(f"Calibration of {metrics['name']}", f"{metrics['duration_s']:.0f} s, against the IMU")
    for line in warnings(metrics["sensors"]):
        page.banner(line)
    page.text(
        "Pass config.yaml to --config. Rotations are roll, pitch and yaw, and directions are in the IMU's "
        "forward-left-up axes. A clock offset is what has to be added to the sensor's stamps to match the "
        "IMU's. Sigmas cover noise and the scatter between parts of the recording, but no distortion that "
        "the sensor has throughout."
    )
    for name, sensor in metrics["sensors"].items():
        page.section(_SENSORS[name])
        page.table(
            ["Quantity", "Saved", "Given", "Sigma", "Result"], [_row(*pair) for pair in _quantities(sensor)]
        )
        page.bullets(
            f"The {_SHOWN[kind][0]} is {_status(kind, quantity)}. {_advice(name, kind, quantity)}"
            for kind, quantity in _quantities(sensor)
            if _unseen(quantity)
        )
        path, fit = rig.sensors[name].path, rig.sensors[name].fit
        if fit:
            turn = f" and {number(sensor['median_step_error_deg'])} deg" if len(fit.misses) > 1 else ""
            page.text(
                f"Of {fit.steps} steps, {fit.left_out} were left out as wrong. The median step misses "
                f"the IMU's by {number(sensor['median_step_error_m'], 1e3)} mm{turn}."
            )
        if path and fit and path.attitudes is not None:
            page.picture(charts.render(_rates, rig.imu, path, fit), "The sensor's turns beside the gyro's")
    page.bookkeeping(metrics)
    return page


def _quantities(sensor: Figures) -> list[tuple[str, Figures]]:
    return [(kind, sensor[key]) for kind, key in KEYS.items() if key in sensor]


def _sigmas(quantity: Figures) -> list[float]:
    return [direction["sigma"] for direction in quantity["directions"] if direction["sigma"] is not None]


def _unseen(quantity: Figures) -> list[list[float]]:
    """Two directions stand for their plane, which is named by the body's axes if it nearly holds two."""
    axes = [direction["axis"] for direction in quantity["directions"] if direction["sigma"] is None]
    if len(axes) == 2 and (normal := np.abs(np.cross(axes[0], axes[1]))).max() > _NEARLY_ALONG:
        return list(np.delete(np.eye(3), normal.argmax(), axis=0).tolist())
    return axes


def _value_text(kind: str, value: list[float] | float | None) -> str:
    _, unit, factor, decimals = _SHOWN[kind]
    if value is None:
        return "none"
    return (
        ", ".join(f"{round(factor * item, decimals) + 0.0:.{decimals}f}" for item in np.atleast_1d(value))
        + unit
    )


def _sigma_text(kind: str, sigma: float) -> str:
    return f"{float(f'{_SHOWN[kind][2] * sigma:.2g}'):g}{_SHOWN[kind][1]}"


def _axis_text(axis: list[float]) -> str:
    nearest = int(np.abs(axis).argmax())
    return (
        _AXES[nearest] if axis[nearest] > _NEARLY_ALONG else f"({', '.join(f'{item:.2f}' for item in axis)})"
    )


def _where(kind: str, axes: list[list[float]]) -> str:
    return f"{'about' if kind == 'rotation' else 'along'} {' and '.join(map(_axis_text, axes))}"


def _status(kind: str, quantity: Figures) -> str:
    if not (unseen := _unseen(quantity)):
        return "found"
    shown = f"not shown {_where(kind, unseen)}" if _sigmas(quantity) else "not shown"
    if quantity["value"] is None:
        return f"{shown} and not given, so no mounting is saved"
    if quantity["given"] is None:
        return f"{shown} and not given, so taken as zero" + " there" * bool(_sigmas(quantity))
    return f"{shown}, so kept as given" + " there" * bool(_sigmas(quantity))


def _advice(name: str, kind: str, quantity: Figures) -> str:
    """The motion that would show it."""
    unseen, is_antenna = _unseen(quantity), name.startswith("gnss")
    other = f"an axis at right angles to {_axis_text(unseen[0])}" if len(unseen) == 1 else "two or three axes"
    if kind == "rotation":
        advice = f"Turn the rig back and forth about {other}, or drive through bends both ways and brake hard"
    elif kind == "lever":
        advice = f"Turn the rig back and forth about {other}, briskly and by 20 deg or more"
    elif kind == "scale":
        advice = "Drive a few hundred metres with GNSS or a LiDAR"
    elif is_antenna or name == "odometer":
        advice = "Speed up and brake hard, several times"
    else:
        advice = "Turn the rig quickly back and forth"
    ruler = " On a vehicle that cannot, measure it and give it in --config." * (kind == "lever")
    return f"{advice}{', with fixes good to centimetres' * is_antenna}.{ruler}"


def _row(kind: str, quantity: Figures) -> list[str]:
    sigmas = [
        _sigma_text(kind, direction["sigma"])
        + f" {_where(kind, [direction['axis']])}" * (kind in ("rotation", "lever"))
        for direction in quantity["directions"][::-1]
        if direction["sigma"] is not None
    ]
    values = (_value_text(kind, quantity[key]) for key in ("value", "given"))
    return [_SHOWN[kind][0].capitalize(), *values, "; ".join(sigmas) or "-", _status(kind, quantity)]


def _rates(imu: ImuSeries, path: SensorPath, fit: SensorFit) -> Figure:
    figure, panels = charts.panels([f"Rate about {axis} (deg/s)" for axis in _AXES], 1, "Time (s)", 1.5)
    times = np.clip(path.times + fit.offset, imu.times[0], imu.times[-1])
    attitudes, spans = GyroFrame(imu, fit.imu_errors).attitudes(times), np.diff(path.times)[:, None]
    felt = np.degrees(so3.log(so3.transposed(attitudes[:-1]) @ attitudes[1:]) / spans)
    seen = np.degrees(path.turns @ fit.rotation.T / spans)[path.valid]
    for axis, panel in enumerate(panels):
        charts.line(panel, times[1:], felt[:, axis], charts.GREY, linewidth=2.5, label="Gyro")
        charts.line(
            panel, times[1:][path.valid], seen[:, axis], charts.BLUE, linewidth=0.8, label="Calibrated sensor"
        )
    charts.legend(figure, panels[0])
    return figure

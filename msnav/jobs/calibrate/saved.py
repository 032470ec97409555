"""A calibration as settings and as figures."""

from __future__ import annotations

import math

import numpy as np

from msnav.calibration.quantity import Quantity
from msnav.calibration.workflow import RigEstimate, SensorCalibration
from msnav.core.layers import Layer, merge
from msnav.evaluation.metrics import Figures
from msnav.formats.messages.transforms import SETTING_OF
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.settings import Settings

KEYS = {"rotation": "rotation_deg", "lever": "lever_arm_m", "offset": "clock_offset_s", "scale": "scale"}

_DECIMALS = {"rotation": 3, "lever": 4, "offset": 5, "scale": 6}


def with_findings(own: Layer, rig: RigEstimate, settings: Settings) -> Layer:
    """The user's settings, with all that was found on top. ``settings`` are those that were in force."""
    layer: Layer = {"version": 1}
    for name, sensor in rig.sensors.items():
        found = {kind for kind, quantity in sensor.quantities.items() if quantity.found.any()}
        values: Figures = {kind: _plain(kind, quantity.value) for kind, quantity in sensor.quantities.items()}
        if "scale" in found:
            scale = values["scale"] * settings.input.wheel_speed_scale
            layer = merge(layer, {"input": {"wheel_speed_scale": float(f"{scale:.6g}")}})
        elif found & {"rotation", "lever"} and values.get("rotation", True):
            (section, key), value = SETTING_OF[name], values["lever"]
            value = {"translation_m": value, "rpy_deg": values["rotation"]} if "rotation" in values else value
            layer = merge(layer, {section: {key: value}})
    if offsets := _clock_settings(rig, settings):
        layer = merge(layer, {"input": {"time_offset_s": offsets}})
    return merge(own, layer)


def _clock_settings(rig: RigEstimate, settings: Settings) -> dict[str, float]:
    """The offsets that change. GNSS keeps its clock, so that results stay in its time, and the IMU moves."""
    changes = {"imu": 0.0} | {
        name: float(offset.value[0])
        for name, sensor in rig.sensors.items()
        if (offset := sensor.quantities.get("offset")) and offset.value is not None
    }
    kept = changes.get("gnss", 0.0)
    return {
        name: round(getattr(settings.input.time_offset_s, name) + change - kept, _DECIMALS["offset"])
        for name, change in changes.items()
        if change != kept
    }


def figures_of(rig: RigEstimate, settings: Settings) -> Figures:
    return {name: _of_sensor(name, sensor, settings) for name, sensor in rig.sensors.items()}


def _of_sensor(name: str, sensor: SensorCalibration, settings: Settings) -> Figures:
    figures: Figures = {"failure": sensor.failure or None}
    for kind, quantity in sensor.quantities.items():
        factor, base, given = 1.0, 0.0, settings.input
        if kind == "offset":  # against the IMU, and from the stamps as recorded
            base = getattr(given.time_offset_s, name) - given.time_offset_s.imu
        elif kind == "scale":
            factor = given.wheel_speed_scale
        figures[KEYS[kind]] = {
            "value": _plain(kind, quantity.value, factor, base),
            "given": _plain(kind, quantity.given, factor, base),
            "directions": _directions(quantity, math.degrees(1.0) if kind == "rotation" else abs(factor)),
        }
    if fit := sensor.fit:
        figures |= {"steps": fit.steps, "steps_left_out": fit.left_out, "median_step_error_m": fit.misses[0]}
        if len(fit.misses) > 1:
            figures["median_step_error_deg"] = math.degrees(fit.misses[1])
    return figures


def _plain(
    kind: str, value: Array | None, factor: float = 1.0, base: float = 0.0
) -> list[float] | float | None:
    if value is None:
        return None
    value = np.degrees(rotations.to_rpy(value)) if kind == "rotation" else factor * value + base
    numbers = (value.round(_DECIMALS[kind]) + 0.0).tolist()
    return numbers if len(numbers) > 1 else numbers[0]


def _directions(quantity: Quantity, unit: float) -> list[Figures]:
    """A direction that keeps its given value has no sigma, as the data say nothing of that value."""
    return [
        {
            "axis": ((axis * np.sign(axis[np.abs(axis).argmax()])).round(3) + 0.0).tolist(),
            "sigma": float(f"{unit * sigma:.3g}") if found else None,
        }
        for axis, sigma, found in zip(
            quantity.spread.axes, quantity.spread.sigmas, quantity.found, strict=True
        )
    ]

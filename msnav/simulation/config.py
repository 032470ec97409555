"""The settings that fit a scenario. They hold sigmas and nominal mountings, never a true error."""

from __future__ import annotations

import math
from typing import Any

from msnav.simulation.scenario import Scenario
from msnav.simulation.sensors import CROSS_AXIS_KEYS, DATA_SHEET_KEYS, IMU_PRESETS, GnssSpec

_EXACT_START = {"position_m": 0.01, "velocity_m_s": 0.01, "tilt_deg": 0.01, "heading_deg": 0.01}
_TRUE_TO_SCALE = {"scale_ppm": 100.0, "drift_deg_km": 0.2, "clock_sigma_s": 0.0}
_ODOMETER_SIGMA_HZ = 10.0  # the rate at which the filter's setting is stated
_LEAST_ODOMETER_SIGMA = 1e-3
_NO_SIDESLIP_DEG = 0.1
_MOST_CORRELATED = 0.99
_PPM_IN_PERCENT = 1e4


def fitting_settings(scenario: Scenario) -> dict[str, Any]:
    vehicle: dict[str, Any] = {
        "body_from_vehicle": {"translation_m": [0.0 - x for x in scenario.imu.position_m]}
    }
    if scenario.route.rolls:
        vehicle["sideslip_deg"] = _NO_SIDESLIP_DEG
    layer: dict[str, Any] = {"imu": _imu(scenario), "vehicle": vehicle}
    if scenario.known_start:
        layer["fusion"] = {"start_sigma": dict(_EXACT_START)}
    if scenario.gnss:
        layer["gnss"] = _gnss(scenario.gnss, bool(scenario.scene.roofs))
    if odometer := scenario.odometer:
        sigma = odometer.noise_m_s * math.sqrt(_ODOMETER_SIGMA_HZ / odometer.rate_hz)
        vehicle["odometer_sigma_m_s"] = round(max(sigma, _LEAST_ODOMETER_SIGMA), 5)
        vehicle["odometer_scale_ppm"] = _PPM_IN_PERCENT * odometer.scale_percent
    if stereo := scenario.stereo:
        layer["stereo"] = {"body_from_camera": stereo.body_from_camera.model_dump(mode="json")}
        layer.setdefault("fusion", {})["stereo"] = {"scale_ppm": _PPM_IN_PERCENT * stereo.scale_percent}
    if scenario.lidar:
        layer["lidar"] = {"body_from_lidar": scenario.lidar.mount.model_dump(mode="json")}
        claimed = {"mounting_sigma_deg": scenario.lidar.mounting_sigma_deg}
        layer.setdefault("fusion", {})["lidar"] = _TRUE_TO_SCALE | claimed
    return layer


def _imu(scenario: Scenario) -> dict[str, Any]:
    # A filter needs some noise, so a figure of zero is stated as that of the best real device.
    best = zip(DATA_SHEET_KEYS, IMU_PRESETS["rqh"], strict=True)
    section = {key: float(getattr(scenario.imu, key) or figure) for key, figure in best}
    section |= scenario.imu.model_dump(include={"bias_correlation_s", *CROSS_AXIS_KEYS})
    if not any(sensor and sensor.clock_offset_s for sensor in (scenario.imu, scenario.gnss)):
        section["clock_sigma_s"] = 0.0  # an owner knows whether the clocks are tied together
    return section


def _gnss(spec: GnssSpec, has_roof: bool) -> dict[str, Any]:
    keys = {"lever_arm_m", "second_lever_arm_m", "correlation_s"}
    section = spec.model_dump(mode="json", include=keys, exclude_none=True)
    # No one share fits both fixed and float solutions: for a mix of them the default stands.
    if spec.wander_m or not (spec.floats_s or (has_roof and spec.under_roof == "float")):
        share = spec.wander_m**2 / (spec.wander_m**2 + spec.horizontal_m**2) if spec.wander_m else 0.0
        section["correlated_share"] = round(min(share, _MOST_CORRELATED), 4)
    return section

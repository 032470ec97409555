"""gps_msgs/GPSFix, which gpsd's and several receivers' drivers publish, as a NavSatFix."""

from __future__ import annotations

from typing import Any

import numpy as np

_PER_SIGMA = np.array((2.4477, 2.4477, 1.96))  # 95 % of the errors in a plane, and along a line
_APPROXIMATED = 1
_NUMBERS = (
    "latitude longitude altitude track speed climb pitch roll dip time gdop pdop hdop vdop tdop "
    "err err_horz err_vert err_track err_speed err_climb err_time err_pitch err_roll err_dip"
)


def definitions(kind: str) -> dict[str, str]:
    """The layout of a GPSFix and of its status, by type. ROS 1 has them in the package gps_common."""
    visible = [f"int32[] satellite_visible_{name}" for name in ("prn", "z", "azimuth", "snr")]
    sources = [f"uint16 {name}_source" for name in ("motion", "orientation", "position")]
    status = ["uint16 satellites_used", "int32[] satellite_used_prn", "uint16 satellites_visible", *visible]
    fix = ["GPSStatus status", *(f"float64 {name}" for name in _NUMBERS.split())]
    fields = {
        kind.replace("GPSFix", "GPSStatus"): [*status, "int16 status", *sources],
        kind: [*fix, "float64[9] position_covariance", "uint8 position_covariance_type"],
    }
    return {name: "\n".join(("std_msgs/Header header", *lines)) for name, lines in fields.items()}


def fill_nav_sat_fix(fix: Any, message: Any) -> None:
    """Speed and track are left out: drivers that lack them send zero, which reads as standing still."""
    stamp, fix.header.frame_id = message.header.stamp, message.header.frame_id
    fix.header.stamp.sec, fix.header.stamp.nanosec = stamp.sec, stamp.nanosec
    fix.status.status = -1 if message.status.status < 0 else 0
    fix.latitude, fix.longitude, fix.altitude = message.latitude, message.longitude, message.altitude
    fix.position_covariance = np.array(message.position_covariance, float)
    fix.position_covariance_type = message.position_covariance_type
    bounds = np.array((message.err_horz, message.err_horz, message.err_vert))
    if not fix.position_covariance.any() and ((bounds > 0) & (bounds < 1e6)).all():
        fix.position_covariance = np.diag((bounds / _PER_SIGMA) ** 2).ravel()
        fix.position_covariance_type = _APPROXIMATED

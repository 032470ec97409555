"""Topics that look like a sensor's and are not used, and runs that nothing aids."""

from __future__ import annotations

import re

from msnav.formats import packets, topics
from msnav.formats.bags.source import BagSource
from msnav.formats.recording import Recording

# For a role, the names of topics of its type that are commands, estimates or ground truth, and no sensor.
_NO_SENSOR = "cmd|command|setpoint|filter|ekf|ukf|fused|truth|reference|mocap|vicon|initial|goal|(?<![a-z])gt"
_ROLES = ("points", "gnss_fix", "wheel_odometry")
_UNREAD = {  # message types that carry a sensor that msnav could use, and what to record instead
    "lidar": (r"/PointCloud$", "Have its driver publish PointCloud2"),
    "gnss": (
        r"NavPVT$|BESTPOS$|INSPVAX?$|nmea_msgs/|SensorGps$|SbgGpsPos$|PVTGeodetic$",
        "Record the driver's NavSatFix, or give its log with --gnss",
    ),
}


def _of_bag(source: BagSource, used: frozenset[str]) -> list[str]:
    lines, named = [], source.settings.input.topics
    free = {name: c.type for name, c in source.bag.topics.items() if name not in source.roles.values()}
    for role in _ROLES:
        spec = topics.ROLES[role]
        if spec.sensor in used or getattr(named, role) == "" or source.candidates(role):
            continue
        names = [n for n, kind in free.items() if kind in spec.types and not re.search(_NO_SENSOR, n.lower())]
        if role == "wheel_odometry":  # a GNSS velocity is a twist too
            names = [
                name
                for name in names
                if not re.search(topics.ROLES["gnss_velocity"].names or "", name.lower())
            ]
        if names:
            outside = ", or in lidar_pose or stereo_pose if it is an odometry's pose" * (
                role == "wheel_odometry"
            )
            lines.append(
                f"{topics.listed(names)} is not used, because the name does not show what it is. If it is "
                f"the {role.replace('_', ' ')}, name it in input.topics.{role}{outside}. "
                f'Else set input.topics.{role}: "".'
            )
    for sensor, (kinds, remedy) in _UNREAD.items():
        names = [f"{n} ({topics.short_type(kind)})" for n, kind in free.items() if re.search(kinds, kind)]
        if names and sensor not in used:
            lines.append(f"{topics.listed(names)} is not used: msnav cannot read such messages. {remedy}.")
    for name, kind in free.items():
        if "lidar" not in used and "imu" not in name.rpartition("/")[2] and (way := packets.remedy(kind)):
            lines.append(f"{name} ({topics.short_type(kind)}) is not used: it holds raw packets. {way}.")
    return lines


def warnings(recording: Recording, chosen: bool) -> list[str]:
    """``chosen`` says that the user named the sensors, and so knows what is left out."""
    if chosen:
        return []
    lines = _of_bag(recording.source, recording.sensors) if isinstance(recording.source, BagSource) else []
    if recording.sensors == {"imu"}:
        lines.append(
            "Only the IMU is used, so the position drifts without bound: with a consumer device, by "
            "kilometres within minutes. Add GNSS, wheels, a LiDAR or stereo, or say --sensors imu."
        )
    return lines

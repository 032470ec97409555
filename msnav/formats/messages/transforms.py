"""Static transforms, and the extrinsics that they give."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from msnav.core.layers import Layer
from msnav.core.schema import Extrinsic
from msnav.geometry.pose import Pose
from msnav.settings import Settings, updated

IMU_FRAME, LIDAR_FRAME, CAMERA_FRAME = "imu_link", "lidar", "camera"
ANTENNA_FRAMES = ("gnss", "gnss2")
EARTH_FRAME = "earth"
SETTING_OF = {
    "lidar": ("lidar", "body_from_lidar"),
    "stereo": ("stereo", "body_from_camera"),
    "gnss": ("gnss", "lever_arm_m"),
    "gnss2": ("gnss", "second_lever_arm_m"),
    "vehicle": ("vehicle", "body_from_vehicle"),
}
OWN_FRAME = (
    "Have the driver publish them in the LiDAR's own frame, or name such a topic in input.topics.points."
)
CALIBRATE = "`msnav calibrate` finds it from a recording in motion."
_MOST_FRAMES = 10_000
_FARTHEST_M = 1e8


def frame_name(frame_id: str) -> str:
    return frame_id.strip().lstrip("/")


def is_world_frame(frame: str, settings: Settings) -> bool:
    """Whether its name is one of those for frames that stay behind as the platform moves."""
    usual = ("odom", "map", "world", EARTH_FRAME)
    return frame.rpartition("/")[2] in usual or frame in (settings.frames.odom, settings.frames.map)


def rigid(position: Any, orientation: Any) -> Pose | None:
    """The pose of a point and a quaternion message; None for NaN, or a quaternion far from unit length."""
    translation = (position.x, position.y, position.z)
    quaternion = (orientation.x, orientation.y, orientation.z, orientation.w)
    if math.hypot(*translation) < _FARTHEST_M and 0.9 < math.hypot(*quaternion) < 1.1:
        return Pose.from_quaternion(np.array(quaternion), np.array(translation))
    return None


def rounded(body_from_sensor: Pose) -> Layer:
    """As settings, to a micrometre and a microdegree, so that a trip through TF gives the same numbers."""
    exact = Extrinsic.of(Pose(body_from_sensor.rotation, np.zeros(3)))
    return {
        "translation_m": (body_from_sensor.translation.round(6) + 0.0).tolist(),
        "rpy_deg": (np.round(exact.rpy_deg, 6) + 0.0).tolist(),
    }


def configured(settings: Settings, part: str) -> Any:
    section, key = SETTING_OF[part]
    return getattr(getattr(settings, section), key)


class StaticTree:
    """The frames of /tf_static. A later transform to the same child replaces the earlier one."""

    def __init__(self) -> None:
        self.links: dict[str, tuple[str, Pose]] = {}  # child -> parent, parent_from_child

    def add(self, message: Any) -> None:
        for link in message.transforms:
            parent, child = frame_name(link.header.frame_id), frame_name(link.child_frame_id)
            pose = rigid(link.transform.translation, link.transform.rotation)
            if pose and parent != child and (len(self.links) < _MOST_FRAMES or child in self.links):
                self.links[child] = parent, pose

    def ancestors(self, frame: str) -> dict[str, Pose]:
        """The frame itself and all above it, nearest first, each with ``ancestor_from_frame``."""
        frame = frame_name(frame)
        found = {frame: Pose.identity()}
        while frame in self.links and self.links[frame][0] not in found:
            parent, parent_from_child = self.links[frame]
            found[parent] = parent_from_child @ found[frame]
            frame = parent
        return found

    def root(self, frame: str) -> str:
        return list(self.ancestors(frame))[-1]

    def lookup(self, target: str, source: str) -> Pose | None:
        """``target_from_source``, or None while the two are not connected."""
        above = self.ancestors(target)
        for frame, frame_from_source in self.ancestors(source).items():
            if frame in above:
                return above[frame].inverse() @ frame_from_source
        return None

    def named(self, name: str) -> str | None:
        """The one frame of this name, in whichever namespace."""
        frames = {*self.links, *(parent for parent, _ in self.links.values())}
        found = [name] if name in frames else [frame for frame in frames if frame.endswith("/" + name)]
        return found[0] if len(found) == 1 else None

    def resolve(self, settings: Settings, frames: Mapping[str, str]) -> Settings:
        """Fill in unset extrinsics. ``frames`` has the frame ids of "imu" and of SETTING_OF's keys."""
        base = frame_name(settings.frames.base)
        imu = frames.get("imu")
        if not imu:
            return settings
        # An IMU that only carries the vehicle's frame id says nothing of how it is mounted.
        vehicle = self.named(base)
        places = {**frames, "vehicle": vehicle if vehicle != imu else None}
        body_from_device = Pose(settings.input.body_from_device, np.zeros(3))
        layer: Layer = {}
        for part, (section, key) in SETTING_OF.items():
            frame = places.get(part)
            device_from_sensor = self.lookup(imu, frame) if frame else None
            if device_from_sensor and configured(settings, part) is None:
                value = rounded(body_from_device @ device_from_sensor)
                layer.setdefault(section, {})[key] = value["translation_m"] if section == "gnss" else value
        return updated(settings, layer) if layer else settings


def imu_frame(settings: Settings) -> str:
    """The frame id for IMU messages. With the mounting unknown, no transform to the vehicle is made up."""
    return IMU_FRAME if settings.vehicle.body_from_vehicle else settings.frames.base


def static_links(settings: Settings) -> list[tuple[str, str, Pose]]:
    """Parent, child and ``parent_from_child`` for each extrinsic that is set."""
    body, mount = imu_frame(settings), settings.vehicle.body_from_vehicle
    links = [(settings.frames.base, body, mount.pose.inverse())] if mount else []
    for part, frame in (("lidar", LIDAR_FRAME), ("stereo", CAMERA_FRAME)):
        if extrinsic := configured(settings, part):
            links.append((body, frame, extrinsic.pose))
    for part in ANTENNA_FRAMES:
        if arm := configured(settings, part):
            links.append((body, part, Pose(np.eye(3), np.array(arm))))
    return links

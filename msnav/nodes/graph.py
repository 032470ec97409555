"""Which nodes run, with which parameters. The launch files and ``msnav live`` both start from here."""

from __future__ import annotations

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from msnav.errors import InputError
from msnav.formats.topics import ROLES, is_rectified, sensor_list
from msnav.nodes.replay.flow_control import PLAYER
from msnav.nodes.runtime.parameters import to_parameters
from msnav.settings import Settings, updated

if TYPE_CHECKING:
    from msnav.nodes.replay.playback import Playback


@dataclass(frozen=True)
class Member:
    name: str
    executable: str
    parameters: dict[str, Any] = field(default_factory=dict)


def checked_rate(rate: float | str) -> float:
    with suppress(ValueError, TypeError):
        if 0 <= float(rate) < math.inf:
            return float(rate)
    raise InputError(f"The rate is {rate}. Give a positive number, or 0 for as fast as the nodes can go.")


def navigation(settings: Settings, sensors: Collection[str], map_path: Path | None = None) -> list[Member]:
    """The nodes for these sensors, each before those that it feeds.

    Where the settings name a topic of outside poses, they take the place of msnav's own front end.
    """
    if not settings.input.has_imu and ("lidar" not in sensors or settings.input.topics.lidar_pose):
        raise InputError('With input.topics.imu set to "", msnav needs scans. Name lidar in `sensors`.')
    shared = to_parameters(settings)
    topics = settings.input.topics
    members, localize = [], {"localize": True} if map_path else {}
    if "lidar" in sensors and topics.lidar_pose:
        members.append(Member("lidar_bridge", "stereo_bridge", {**shared, "source": "lidar"}))
    elif "lidar" in sensors:
        members.append(Member("lidar_node", "lidar_node", shared | localize))
    if map_path:
        members.append(_localization(settings, sensors, map_path))
    if "stereo" in sensors and settings.input.has_imu:
        if not topics.stereo_pose:
            members.append(Member("stereo_odometry", "stereo_odometry", shared))
        members.append(Member("stereo_bridge", "stereo_bridge", shared))
    members.append(
        Member("fusion_node", "fusion_node", {**shared, **localize, "sensors": sensor_list(sensors)})
    )
    return [*members, Member("ins_node", "ins_node", shared)]


def _localization(settings: Settings, sensors: Collection[str], path: Path) -> Member:
    from msnav.formats.maps.clouds import open_cloud

    if "lidar" not in sensors or settings.input.topics.lidar_pose:
        raise InputError("Localizing in a map needs scans. Name lidar in `sensors`, with no outside poses.")
    next(open_cloud(path).blocks, None)  # a node that is refused its map would be started again and again
    own = {"map": str(path.resolve()), "sensors": sensor_list(sensors)}
    return Member("localization_node", "localization_node", to_parameters(settings) | own)


def replay_topics(playback: Playback) -> dict[str, str]:
    """Where the player puts each stream: on its default topic, which follows the namespace."""
    topics = {}
    for role, (recorded, _) in playback.topics.items():
        topics[role] = ROLES[role].default if role in ROLES else f"/{role}"
        if is_rectified(recorded):  # only its name tells
            topics[role] = topics[role].replace("image_raw", "image_rect")
    return topics


def replay(
    playback: Playback,
    bag: Path,
    config: Path | None,
    rate: float | str,
    loop: bool = False,
    map_path: Path | None = None,
) -> list[Member]:
    """The player, then the nodes for what it plays."""
    recording = playback.recording
    topics: dict[str, str | None] = {role: None if role.endswith("_pose") else "" for role in ROLES}
    topics |= {role: topic for role, topic in replay_topics(playback).items() if role in ROLES}
    members = navigation(
        updated(playback.settings, {"input": {"topics": topics}}), recording.sensors, map_path
    )
    parameters = {
        "bag": str(bag.resolve()),
        "config": str(config.resolve()) if config else "",
        **{name: str(path.resolve()) for name, path in playback.files.items()},
        "sensors": playback.sensors,
        "rate": checked_rate(rate),
        "loop": loop,
        "wait_for": ",".join(member.name for member in members),
    }
    return [Member(PLAYER, PLAYER, parameters), *members]

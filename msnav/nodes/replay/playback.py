"""Any recording as serialised ROS 2 messages in order of time, for a player to publish."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

from msnav.formats.bags.source import BagSource
from msnav.formats.messages.encode import Encoder
from msnav.formats.messages.serialization import as_cdr, blank, typestore
from msnav.formats.recording import Recording
from msnav.formats.topics import CONVERTED, IMAGE_ROLES, ROLES, TRANSFORMS
from msnav.inspection.diagnosis import open_mended
from msnav.settings import Settings

Played = tuple[int, str, bytes]  # log time, role, CDR


@dataclass(frozen=True, eq=False)
class Playback:
    recording: Recording
    settings: Settings  # what a Decoder needs for these messages
    topics: dict[str, tuple[str, str]]  # role, or "tf_static" -> topic and type
    messages: Callable[[], Iterator[Played]]  # from the start, each time it is called
    files: dict[str, Path]  # the imu, gnss and wheels files that were given
    sensors: str  # as they were asked for, so that the player opens and mends the recording alike


def _as_recorded(source: BagSource, topics: dict[str, tuple[str, str]]) -> Iterator[Played]:
    roles = {topic: role for role, (topic, _) in topics.items()}
    roles |= dict.fromkeys(source.bag.transform_topics(), "tf_static")
    for time, topic, data in source.bag.messages(roles):
        channel = source.bag.topics[topic]
        if cdr := as_cdr(source.bag.plain(data), channel.type, channel.encoding):
            yield time, roles[topic], cdr


def _encoded(recording: Recording, topics: dict[str, tuple[str, str]]) -> Iterator[Played]:
    encoder, serialize = Encoder(recording.settings, blank), typestore().serialize_cdr
    clock = max(min(item.stamp for item in islice(recording.measurements(), 2)), 0)
    yield clock, "tf_static", bytes(serialize(encoder.static_transforms(clock), TRANSFORMS))
    for item in recording.measurements():
        for role, message in encoder.encode(item):
            clock = (
                clock if role == "initial_state" else max(clock, item.stamp)
            )  # earlier samples may follow it
            yield clock, role, bytes(serialize(message, topics[role][1]))


def _roles(recording: Recording) -> list[str]:
    """The roles that encoding a recording's measurements can fill."""
    usual = {
        "imu": ("imu",),
        "lidar": ("points",),
        "stereo": IMAGE_ROLES,
        "gnss": ("gnss_fix", "gnss_velocity", "gnss_heading"),
        "odometer": ("wheel_odometry",),
    }
    roles = ["initial_state"]
    if isinstance(source := recording.source, BagSource):
        roles += [role for role in source.roles if ROLES[role].sensor]
    sensors = recording.files if isinstance(source, BagSource) else recording.sensors
    return roles + [role for sensor, own in usual.items() if sensor in sensors for role in own]


def open_playback(
    input: Path,
    config: Path | None = None,
    sensors: str | None = None,
    imu: Path | None = None,
    gnss: Path | None = None,
    wheels: Path | None = None,
) -> Playback:
    """A bag's messages go out as they were recorded. Anything else is encoded for the default topics."""
    recording = open_mended(input, config, sensors, imu=imu, gnss=gnss, wheels=wheels)
    source, topics = recording.source, {"tf_static": ("/tf_static", TRANSFORMS)}
    files = {name: path for name, path in (("imu", imu), ("gnss", gnss), ("wheels", wheels)) if path}
    if isinstance(source, BagSource) and not recording.files:
        topics |= {
            role: (name, CONVERTED.get(source.bag.types[name], source.bag.types[name]))
            for role, name in source.roles.items()
            if role != "reference"
        }
        messages = partial(_as_recorded, source, topics)
        return Playback(recording, recording.settings, topics, messages, files, sensors or "")
    topics |= {role: (ROLES[role].default, ROLES[role].types[0]) for role in _roles(recording)}
    messages = partial(_encoded, recording, topics)
    return Playback(recording, recording.plain_settings, topics, messages, files, sensors or "")

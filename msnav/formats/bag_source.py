"""A bag as the input of a run: which topics to read, where the sensors sit, and their measurements."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np

from msnav.errors import InputError
from msnav.estimates import Reference
from msnav.formats import imu_checks, topics
from msnav.formats.bag import Bag, bag_files
from msnav.formats.bag_reference import read_reference
from msnav.formats.config import SIDECAR, load_settings, read_layer, updated
from msnav.formats.decode import Decoder, imu_verdict
from msnav.formats.remedy import SettingNeeded
from msnav.formats.serialization import Bytes, deserialize, header_stamp, unpack_imu
from msnav.formats.source import Source
from msnav.formats.tally import Tally
from msnav.formats.transforms import SETTING_OF, StaticTree, configured, frame_name
from msnav.geometry.timescales import SECOND
from msnav.measurements import SENSORS, ImuSample, InitialState, Measurement
from msnav.settings import Settings

log = logging.getLogger("msnav.input")

_FIRST_LOOK = 3 * SECOND  # of the IMU, for its checks, and of /tf
_FIRST_LOOK_MESSAGES = 2000
_FRAME_PARTS = {
    "points": "lidar",
    "left_image": "stereo",
    "left_camera_info": "stereo",
    "gnss_fix": "gnss",
    "gnss2_fix": "gnss2",
}
_MAIN_ROLES = {"imu": "imu", "lidar": "points", "gnss": "gnss_fix", "odometer": "wheel_odometry"}


class BagSource(Source):
    def __init__(self, path: Path, config: Path | None, tally: Tally) -> None:
        if (path / "bag").is_dir() and not bag_files(path):  # as `msnav simulate` leaves it
            path = path / "bag"
        self.bag, self._tally = Bag(path, tally), tally
        sidecar = (path if path.is_dir() else path.parent) / SIDECAR
        self.layer = read_layer(sidecar) if sidecar.exists() else {}
        if self.layer:
            load_settings(sidecar)  # so that a mistake in it is reported under its own name
            log.info("Using the settings in %s.", sidecar)
        self.settings = load_settings(config, self.layer)
        self.types = {name: c.type for name, c in self.bag.topics.items() if c.encoding in ("cdr", "ros1")}
        self.roles: dict[str, str] = {}  # role -> topic, once selected
        self.span = self.bag.start, self.bag.end

    @property
    def offered(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset(sensor for sensor in SENSORS if self._roles_of(sensor))

    def candidates(self, role: str) -> list[str]:
        return topics.candidates(role, self.types, self.settings, self.bag.path)

    def _roles_of(self, sensor: str) -> list[str]:
        """The roles that the bag can fill for a sensor. Ready poses go before scans or images."""
        raw = list(topics.IMAGE_ROLES) if sensor == "stereo" else [_MAIN_ROLES[sensor]]
        if sensor in ("lidar", "stereo") and self.candidates(pose := f"{sensor}_pose"):
            named = self.settings.input.topics
            if getattr(named, pose) or not getattr(named, raw[0]):
                return [pose]
        if not all(self.candidates(role) for role in raw):
            return []
        extras = ("gnss_velocity", "gnss2_fix") if sensor == "gnss" else ()
        return raw + [role for role in extras if self.candidates(role)]

    def lacks(self, sensor: str) -> str | None:
        if self._roles_of(sensor):
            return None
        roles = topics.IMAGE_ROLES if sensor == "stereo" else (_MAIN_ROLES[sensor],)
        role = next(role for role in roles if not self.candidates(role))
        kinds = topics.ROLES[role].types
        if fitting := [name for name, kind in self.types.items() if kind in kinds]:
            return f"if one of {topics.listed(fitting)} is it, name that in input.topics.{role}"
        others = topics.listed(
            [f"{name} ({topics.short_type(c.type)})" for name, c in self.bag.topics.items()]
        )
        return f"no topic is of type {topics.short_type(kinds[0])}. It holds {others}"

    def unpacked(self, topic: str, data: Bytes) -> Any | None:
        channel = self.bag.topics[topic]
        message = deserialize(self.bag.plain(data), channel.type, channel.encoding)
        if message is None:
            self._tally.drop(
                "bag.damaged_messages", f"{topic}: a message is not a {topics.short_type(channel.type)}"
            )
        return message

    def read(self, topic: str) -> Iterator[tuple[int, Any]]:
        """The log times and the messages of one topic."""
        for time, _, data in self.bag.messages([topic]):
            if (message := self.unpacked(topic, data)) is not None:
                yield time, message

    def stamps(self, topic: str, start: int = 0) -> Iterator[tuple[int, int]]:
        """The log times and the header stamps of one topic."""
        encoding = self.bag.topics[topic].encoding
        for time, _, data in self.bag.messages([topic], start):
            yield time, header_stamp(self.bag.plain(data), encoding)

    def _choose(self, role: str) -> str:
        found = self.candidates(role)
        if role.endswith("camera_info"):  # it lies beside its images, which are chosen first
            image = self.roles[role.replace("camera_info", "image")]
            found = [name for name in found if image.startswith(name.rpartition("/")[0] + "/")] or found
        return topics.choose(role, found, self.bag.path)

    def select(self, own: frozenset[str], used: frozenset[str]) -> Settings:
        for role in (role for sensor in SENSORS if sensor in own for role in self._roles_of(sensor)):
            self.roles[role] = self._choose(role)
        if self.roles:
            log.info("Topics: %s.", ", ".join(f"{role} {name}" for role, name in self.roles.items()))
        for role in ("initial_state", "reference"):
            if self.candidates(role):
                self.roles[role] = self._choose(role)
        self.settings = updated(self.settings, {"input": {"topics": self.roles}})
        self.settings = self._placed(used)
        self.spans = self._spans(own)
        if "imu" in own:
            self._check_imu()
        return self.settings

    def transform_topics(self, name: str = "tf_static") -> list[str]:
        return [t for t, kind in self.types.items() if kind == topics.TRANSFORMS and t.split("/")[-1] == name]

    def _add_steady_transforms(self, tree: StaticTree) -> None:
        """ROS 1 robots often repeat their fixed transforms on /tf."""
        seen: dict[str, list[tuple[str, Any]]] = {}
        for topic in self.transform_topics("tf"):
            for time, message in islice(self.read(topic), _FIRST_LOOK_MESSAGES):
                if time > self.bag.start + _FIRST_LOOK:
                    break
                (single := StaticTree()).add(message)
                for child, link in single.links.items():
                    seen.setdefault(child, []).append(link)
        for child, links in seen.items():
            (parent, pose), *others = links
            if others and all(p == parent and np.array_equal(o.matrix, pose.matrix) for p, o in others):
                tree.links.setdefault(child, links[0])

    def _placed(self, used: frozenset[str]) -> Settings:
        """The settings with the extrinsics that the bag's transforms give."""
        decoder = Decoder(self.settings)
        for topic in self.transform_topics():
            for _, message in self.read(topic):
                decoder.transforms(message)
        self._add_steady_transforms(decoder.tree)
        for role in topics.ROLES:
            if role in self.roles and role in ("imu", "lidar_pose", "stereo_pose", *_FRAME_PARTS):
                for _, message in islice(self.read(self.roles[role]), 1):
                    if role.endswith("_pose"):
                        decoder.note_frame(role.removesuffix("_pose"), getattr(message, "child_frame_id", ""))
                    else:
                        decoder.note_frame(_FRAME_PARTS.get(role, role), message.header.frame_id)
        for part, role in (("lidar", "points"), ("stereo", "left_camera_info")):
            if part in used and part not in decoder.frames:  # poses name no sensor, but its raw data does
                for topic in self.candidates(role)[:1]:
                    for _, message in islice(self.read(topic), 1):
                        decoder.note_frame(part, frame_name(message.header.frame_id))
        needed = [part for part in ("lidar", "stereo") if part in used] + ["gnss2"] * (
            "gnss2_fix" in self.roles
        )
        for part in needed:
            if problem := decoder.missing(part):
                raise SettingNeeded(f"{self.bag.path}: {problem}", ".".join(SETTING_OF[part]))
        settings = decoder.resolved()
        found = [part for part in SETTING_OF if configured(settings, part) != configured(self.settings, part)]
        if found:
            log.info(
                "From the bag's transforms: %s.", ", ".join(".".join(SETTING_OF[part]) for part in found)
            )
        return settings

    def _spans(self, own: frozenset[str]) -> dict[str, tuple[int, int]]:
        """Each sensor's first and last stamp. The recorder's clock shows whether theirs agree."""
        spans, leads = {}, {}
        for sensor in (sensor for sensor in SENSORS if sensor in own):
            topic = self.roles[self._roles_of(sensor)[0]]
            offset = self.settings.input.time_offset_s.nanoseconds(sensor)
            stamped = (pair for pair in islice(self.stamps(topic), _FIRST_LOOK_MESSAGES) if pair[1] > 0)
            first = list(islice(stamped, 5))
            if not first:
                raise InputError(
                    f"{self.bag.path}: the stamps of {topic} are zero. Its driver has to set header.stamp."
                )
            leads[sensor] = lead = median_low(stamp - time for time, stamp in first) + offset
            last = [stamp + offset for _, stamp in self.stamps(topic, self.bag.end - SECOND)][-3:]
            spans[sensor] = (
                first[0][1] + offset,
                max(median_low(last), last[-1]) if last else self.bag.end + lead,
            )
            apart = (leads.get("imu", lead) - lead) / SECOND
            if self.settings.fusion.max_lag_s < abs(apart) < (self.bag.end - self.bag.start) / SECOND:
                log.warning(
                    "%s is stamped %.3f s %s the IMU at the same moment of recording. If its clock is off, "
                    "set input.time_offset_s.%s: %.3f. If it only comes late, raise fusion.max_lag_s.",
                    *(
                        topic,
                        abs(apart),
                        "behind" if apart > 0 else "ahead of",
                        sensor,
                        apart + offset / SECOND,
                    ),
                )
        return {sensor: (first, max(first, last)) for sensor, (first, last) in spans.items()}

    def _check_imu(self) -> None:
        tally = Tally(quiet=True)
        decoder, topic = Decoder(self.settings, tally), self.roles["imu"]
        decoder.imu_watch = None  # the samples are checked together, below
        samples: list[ImuSample] = []
        for _, message in islice(self.read(topic), _FIRST_LOOK_MESSAGES):
            if sample := decoder.imu(message):
                if samples and abs(sample.stamp - samples[0].stamp) > _FIRST_LOOK:
                    break
                samples.append(sample)
        if not samples:
            raise InputError(
                f"{self.bag.path} has no usable IMU sample at its start. {tally.first_reason or topic}. "
                "Choose a topic of raw rates and accelerations with input.topics.imu, or give --imu."
            )
        stamps, order = np.unique([sample.stamp for sample in samples], return_index=True)
        rates, forces = np.array([(s.angular_rate, s.specific_force) for s in samples])[order].transpose(
            1, 0, 2
        )
        imu_checks.check_series(f"{self.bag.path}, {topic}", stamps, rates, forces, self.settings)

    def initial_state(self) -> InitialState | None:
        messages = self.read(self.roles["initial_state"]) if "initial_state" in self.roles else iter(())
        decoder = Decoder(self.settings, self._tally)
        return next(filter(None, (decoder.initial_state(message) for _, message in messages)), None)

    def measurements(self) -> Iterator[Measurement]:
        decoder = Decoder(self.settings, self._tally)
        decoder.imu_watch = imu_checks.ImuWatch(f"{self.bag.path}, {self.roles.get('imu')}", started=True)
        roles = {topic: role for role, topic in self.roles.items() if topics.ROLES[role].sensor}
        for side in ("left", "right"):  # so that no image is lost for coming before its calibration
            if topic := self.roles.get(f"{side}_camera_info"):
                for _, message in islice(self.read(topic), 1):
                    decoder.camera_info(message, side)
        imu = self.roles.get("imu")
        cdr = imu is not None and self.bag.topics[imu].encoding == "cdr"
        guard = imu_checks.GapGuard(f"{self.bag.path}, {imu}", self._tally)
        item: Measurement | None
        for _, topic, data in self.bag.messages(roles):
            if topic == imu and (quick := unpack_imu(data, cdr)):
                stamp, values = quick
                item = decoder.imu_values(stamp, values[:3], values[4:7], imu_verdict(values[3], values[7]))
            else:
                message = self.unpacked(topic, data)
                item = None if message is None else decoder.decode(roles[topic], message)
            if item is not None and (topic != imu or guard.passes(item.stamp)):
                yield item

    def reference(self) -> Reference | None:
        if "reference" not in self.roles:
            return None
        return read_reference(
            (message for _, message in self.read(self.roles["reference"])), "gnss_fix" in self.roles
        )

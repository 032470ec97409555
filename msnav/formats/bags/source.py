"""A bag as the input of a run: which topics to read, where the sensors sit, and their measurements."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from statistics import median_low

import numpy as np

from msnav.core.estimates import Reference
from msnav.core.limits import MAX_GAP_S
from msnav.core.measurements import SENSORS, ImuSample, InitialState, Measurement
from msnav.errors import InputError
from msnav.formats import imu_checks, packets, topics
from msnav.formats.bags.bag import Bag, bag_files
from msnav.formats.bags.mountings import with_extrinsics
from msnav.formats.bags.reference import read_reference
from msnav.formats.config import load_settings, sidecar_layer
from msnav.formats.drop_log import DropLog
from msnav.formats.messages.decode import Decoder, imu_verdict
from msnav.formats.messages.serialization import deserialize, unpack_imu
from msnav.formats.source import Source
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings, updated

log = logging.getLogger("msnav.input")

_FIRST_LOOK = 3 * SECOND  # of the IMU, for its checks
_FIRST_LOOK_MESSAGES = 2000
_MAIN_ROLES = {role.sensor: name for name, role in reversed(topics.ROLES.items())}  # each sensor's first


class BagSource(Source):
    def __init__(self, path: Path, config: Path | None, drops: DropLog) -> None:
        if (path / "bag").is_dir() and not bag_files(path):  # as `msnav simulate` leaves it
            path = path / "bag"
        self.bag, self._drops = Bag(path, drops), drops
        self.layer = sidecar_layer(path if path.is_dir() else path.parent)
        self.settings = load_settings(config, self.layer)
        self.roles: dict[str, str] = {}  # role -> topic, once selected
        self.span = self.bag.start, self.bag.end

    @property
    def offered(self) -> frozenset[str]:  # type: ignore[override]
        return frozenset(sensor for sensor in SENSORS if self._roles_of(sensor))

    @property
    def has_scans(self) -> bool:
        return self._roles_of("lidar") == ["points"]

    def candidates(self, role: str) -> list[str]:
        return topics.candidates(role, self.bag.types, self.settings, self.bag.path)

    def _roles_of(self, sensor: str) -> list[str]:
        """The roles that the bag can fill for a sensor. Ready poses go before scans or images."""
        raw = list(topics.IMAGE_ROLES) if sensor == "stereo" else [_MAIN_ROLES[sensor]]
        if sensor in ("lidar", "stereo") and self.candidates(pose := f"{sensor}_pose"):
            named = self.settings.input.topics
            if getattr(named, pose) or not getattr(named, raw[0]):
                return [pose]
        if not all(self.candidates(role) for role in raw):
            return []
        extras = ("gnss_velocity", "gnss_heading", "gnss2_fix") if sensor == "gnss" else ()
        return raw + [role for role in extras if self.candidates(role)]

    def lacks(self, sensor: str) -> str | None:
        if self._roles_of(sensor):
            return None
        roles = topics.IMAGE_ROLES if sensor == "stereo" else (_MAIN_ROLES[sensor],)
        role = next(role for role in roles if not self.candidates(role))
        kinds = topics.ROLES[role].types
        taken = {*self.candidates("initial_state"), *self.candidates("reference")}  # these are no sensors
        if fitting := [name for name, kind in self.bag.types.items() if kind in kinds and name not in taken]:
            return f"if one of {topics.listed(fitting)} is it, name that in input.topics.{role}"
        if sensor == "lidar" and (way := packets.remedy(*(c.type for c in self.bag.topics.values()))):
            return f"it holds only raw packets. {way}"
        others = topics.listed(
            [f"{name} ({topics.short_type(c.type)})" for name, c in self.bag.topics.items()]
        )
        other = "other " * any(self.bag.types[name] in kinds for name in taken)
        return f"no {other}topic is of type {topics.short_type(kinds[0])}. It holds {others}"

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
        clocks = {sensor: self._clock(sensor) for sensor in SENSORS if sensor in own}
        self.spans = {sensor: clock[:2] for sensor, clock in clocks.items()}
        self._warn_of_clocks({sensor: clock[2] for sensor, clock in clocks.items()})
        if "imu" in own:
            self._check_imu()
        return self.settings

    def _placed(self, used: frozenset[str]) -> Settings:
        roles = dict(self.roles)
        for sensor, role in (("imu", "imu"), ("lidar", "points"), ("stereo", "left_camera_info")):
            if sensor in used and role not in roles and len(found := self.candidates(role)) == 1:
                roles[role] = found[0]  # a file or a pose has no frame id, but the topic it replaces has
        needed: list[str] = [sensor for sensor in ("lidar", "stereo") if sensor in used]
        needed += ["gnss2"] * ("gnss2_fix" in roles)
        return with_extrinsics(self.bag, self.settings, roles, needed if self.needs_mountings else [])

    def _clock(self, sensor: str) -> tuple[int, int, int]:
        """A sensor's first and last stamp, and by how much its stamps lead the recorder's clock."""
        topic = self.roles[self._roles_of(sensor)[0]]
        stamped = (pair for pair in islice(self.bag.stamps(topic), _FIRST_LOOK_MESSAGES) if pair[1] > 0)
        head = list(islice(stamped, 5))
        if not head:
            raise InputError(
                f"{self.bag.path}: the stamps of {topic} are zero. Its driver has to set header.stamp."
            )
        lead = median_low(stamp - time for time, stamp in head)

        def sane(pairs: Iterable[tuple[int, int]]) -> list[int]:
            return [stamp for time, stamp in pairs if abs(stamp - time - lead) <= MAX_GAP_S * SECOND]

        first = min(sane(head))
        last = max(sane(self.bag.stamps(topic, self.bag.end - SECOND)), default=self.bag.end + lead)
        offset = self.settings.input.time_offset_s.nanoseconds(sensor)
        return first + offset, max(first, last) + offset, lead + offset

    def _warn_of_clocks(self, leads: dict[str, int]) -> None:
        """Clocks so far apart that the sensors' spans do not meet are left to the caller, as an error."""
        for sensor, lead in leads.items():
            apart = (leads.get("imu", lead) - lead) / SECOND
            if self.settings.fusion.max_lag_s < abs(apart) < (self.bag.end - self.bag.start) / SECOND:
                offset = getattr(self.settings.input.time_offset_s, sensor) + apart
                log.warning(
                    f"{self.roles[self._roles_of(sensor)[0]]} is stamped {abs(apart):.3f} s "
                    f"{'behind' if apart > 0 else 'ahead of'} the IMU at the same moment of recording. If "
                    f"its clock is off, set input.time_offset_s.{sensor}: {offset:.3f}. If it only comes "
                    "late, raise fusion.max_lag_s."
                )

    def _check_imu(self) -> None:
        drops = DropLog(quiet=True)
        decoder, topic = Decoder(self.settings, drops), self.roles["imu"]
        decoder.imu_watch = None  # the samples are checked together, below
        samples: list[ImuSample] = []
        for _, message in islice(self.bag.read(topic), _FIRST_LOOK_MESSAGES):
            sample = decoder.imu(message)
            if sample and abs(sample.stamp - self.spans["imu"][0]) <= MAX_GAP_S * SECOND:
                if samples and sample.stamp - samples[0].stamp > _FIRST_LOOK:
                    break
                samples.append(sample)
        if not samples:
            raise InputError(
                f"{self.bag.path} has no usable IMU sample at its start. {drops.first_reason or topic}. "
                "Choose a topic of raw rates and accelerations with input.topics.imu, or give --imu."
            )
        stamps, order = np.unique([sample.stamp for sample in samples], return_index=True)
        values = np.array([(sample.angular_rate, sample.specific_force) for sample in samples])[order]
        imu_checks.check_series(
            f"{self.bag.path}, {topic}", stamps, values[:, 0], values[:, 1], self.settings
        )

    def initial_state(self) -> InitialState | None:
        messages = self.bag.read(self.roles["initial_state"]) if "initial_state" in self.roles else iter(())
        decoder = Decoder(self.settings, self._drops)
        return next(filter(None, (decoder.initial_state(message) for _, message in messages)), None)

    def measurements(self) -> Iterator[Measurement]:
        decoder = Decoder(self.settings, self._drops)
        decoder.imu_watch = imu_checks.ImuWatch(f"{self.bag.path}, {self.roles.get('imu')}", started=True)
        roles = {topic: role for role, topic in self.roles.items() if topics.ROLES[role].sensor}
        for side in ("left", "right"):  # so that no image is lost for coming before its calibration
            if (topic := self.roles.get(f"{side}_camera_info")) and (message := self.bag.first(topic)):
                decoder.camera_info(message, side)
        imu = self.roles.get("imu")
        cdr = imu is not None and self.bag.topics[imu].encoding == "cdr"
        guard = imu_checks.GapGuard(f"{self.bag.path}, {imu}", self._drops, self.spans.get("imu", (0, 0))[0])
        item: Measurement | None
        for _, topic, data in self.bag.messages(roles):
            if topic == imu and (quick := unpack_imu(data, cdr)):
                stamp, values = quick
                item = decoder.imu_values(stamp, values[:3], values[4:7], imu_verdict(values[3], values[7]))
            else:
                message = self.bag.unpacked(topic, data)
                item = None if message is None else decoder.decode(roles[topic], message)
            if item is not None and (topic != imu or guard.passes(item.stamp)):
                yield item

    def excerpt(self, sensor: str, start: int = 0) -> Iterator[Measurement]:
        decoder = Decoder(self.settings, DropLog(quiet=True))
        roles = {topic: role for role, topic in self.roles.items() if topics.ROLES[role].sensor == sensor}
        for _, topic, data in self.bag.messages(roles, start - self._clock(sensor)[2] if roles else 0):
            channel = self.bag.topics[topic]
            message = deserialize(self.bag.plain(data), channel.type, channel.encoding)
            if message is not None and (item := decoder.decode(roles[topic], message)):
                yield item

    def reference(self) -> Reference | None:
        if "reference" not in self.roles:
            return None
        return read_reference(
            (message for _, message in self.bag.read(self.roles["reference"])), "gnss_fix" in self.roles
        )

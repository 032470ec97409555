"""A few minutes of a recording's light sensors as arrays, taken where the platform turns most."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from msnav.core.measurements import GnssFix, GnssVelocity, ImuSample, Measurement, WheelSpeed
from msnav.formats.bags.source import BagSource
from msnav.formats.drop_log import DropLog
from msnav.formats.messages.decode import Decoder, imu_verdict, inner
from msnav.formats.messages.serialization import deserialize, unpack_imu
from msnav.formats.recording import Recording
from msnav.formats.streams import merged
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.settings import updated

_BLOCK = 10 * SECOND
_BLOCKS = 24  # in a sample
_ENOUGH_TURNS = 6  # blocks with a turn, after which reading stops
_LONGEST_SEARCH = 1800 * SECOND
_TURN_RAD_S = 0.08  # the change of rate within a block that counts as a whole turn
_FARTHEST_S = 3600.0  # a stamp this far from the sample is a wild one
_THINNED = ("gnss_fix", "gnss_velocity", "wheel_odometry")
_LEAST_STEP = 0.18 * SECOND  # of those, messages that come faster are skipped unread


@dataclass(frozen=True, eq=False)
class SensorSeries:
    """Values (n, k) at increasing times (n,), in seconds from the sample's middle."""

    times: Array
    values: Array

    def __len__(self) -> int:
        return len(self.times)

    def at(self, times: Array) -> Array:
        """Interpolated, with NaN outside the series and in its gaps."""
        if len(self) < 2:
            return np.full((*times.shape, self.values.shape[1]), np.nan)
        values = np.stack(
            [np.interp(times, self.times, column, np.nan, np.nan) for column in self.values.T], -1
        )
        values[self._gaps_before(times) % 1 > 0] = np.nan
        return values

    def mean(self, starts: Array, ends: Array) -> Array:
        """The mean over each span, with NaN for one that reaches outside the series or into a gap."""
        if len(self) < 2:
            return self.at(starts)
        means = (self._integral.at(ends) - self._integral.at(starts)) / (ends - starts)[..., None]
        means[self._gaps_before(ends) > self._gaps_before(starts)] = np.nan
        return means

    @cached_property
    def _integral(self) -> SensorSeries:
        areas = 0.5 * (self.values[1:] + self.values[:-1]) * np.diff(self.times)[:, None]
        return SensorSeries(self.times, np.cumsum(np.insert(areas, 0, 0.0, axis=0), axis=0))

    @cached_property
    def _gap_counts(self) -> Array:
        steps = np.diff(self.times)
        return np.cumsum(np.insert(steps > max(0.3, 3.5 * np.median(steps)), 0, False))

    def _gaps_before(self, times: Array) -> Array:
        return np.interp(times, self.times, self._gap_counts)


@dataclass(frozen=True, eq=False)
class Excerpt:
    middle: int  # the stamp of time zero
    rates: SensorSeries  # (n, 3) in the body's axes
    forces: SensorSeries
    fixes: SensorSeries  # (n, 3) east, north and up of the first fix
    fix_sigma: float  # the usual horizontal sigma that they state
    frame: LocalFrame | None
    velocities: SensorSeries  # (n, 3) of the GNSS; zero stands in for an up that is not measured
    wheels: SensorSeries  # (n, 2) forward and leftward speed
    wheels_by_pose: SensorSeries  # the same, from the poses in the wheels' messages
    wheel_yaw_rates: SensorSeries  # (n, 1)


class _SampleRow(NamedTuple):
    series: str
    stamp: int
    values: tuple[float, ...]


def _row(item: Measurement | None) -> _SampleRow | None:
    if isinstance(item, GnssFix) and not item.antenna:
        variance = 0.0 if item.covariance is None else 0.5 * np.trace(item.covariance[:2, :2])
        return _SampleRow("fixes", item.stamp, (item.latitude, item.longitude, item.height, variance))
    if isinstance(item, GnssVelocity):
        return _SampleRow("velocities", item.stamp, tuple(item.velocity))
    if isinstance(item, WheelSpeed):
        return _SampleRow("wheels", item.stamp, (item.speed, item.sideways or 0.0))
    return None


def _from_bag(source: BagSource) -> Iterator[ImuSample | _SampleRow]:
    """In one pass, because a bag's other topics may be large."""
    bag, drops = source.bag, DropLog(quiet=True)
    decoder = Decoder(source.settings, drops)
    by_pose = Decoder(updated(source.settings, {"input": {"wheel_speed_from": "pose"}}), drops)
    decoder.imu_watch = None
    roles = {topic: role for role, topic in source.roles.items() if role == "imu" or role in _THINNED}
    due: dict[str, float] = defaultdict(float)
    for time, topic, data in bag.messages(roles):
        role, channel = roles[topic], bag.topics[topic]
        if role == "imu" and (quick := unpack_imu(data, channel.encoding == "cdr")):
            stamp, raw = quick
            if sample := decoder.imu_values(stamp, raw[:3], raw[4:7], imu_verdict(raw[3], raw[7])):
                yield sample
        elif time >= due[role] and (message := deserialize(bag.plain(data), channel.type, channel.encoding)):
            due[role], item = time + _LEAST_STEP * (role in _THINNED), decoder.decode(role, message)
            if found := item if isinstance(item, ImuSample) else _row(item):
                yield found
            if isinstance(item, WheelSpeed):
                yield _SampleRow("wheel_yaw_rates", item.stamp, (inner(message.twist, "twist")[0].angular.z,))
                if hasattr(message, "pose") and (row := _row(by_pose.wheel_speed(message))):
                    yield row._replace(series="wheels_by_pose")


def _read(recording: Recording) -> Iterator[ImuSample | _SampleRow]:
    source, light = recording.source, ("imu", "gnss", "odometer")
    streams: list[Any] = [stream.read() for sensor, stream in recording.files.items() if sensor in light]
    streams += [_from_bag(source)] if isinstance(source, BagSource) else map(source.excerpt, light)
    for item in merged(streams):
        if found := item if isinstance(item, ImuSample | _SampleRow) else _row(item):
            yield found


class _Block:
    def __init__(self) -> None:
        self.imu: list[ImuSample] = []
        self.rows: list[_SampleRow] = []

    @cached_property
    def readings(self) -> tuple[Array, Array]:
        """The IMU's stamps (n,), and its rates and forces (n, 6)."""
        parts = [np.array(list(map(attrgetter(name), self.imu))) for name in ImuSample.__slots__]
        self.imu.clear()
        return parts[0], np.hstack(parts[1:])

    @cached_property
    def turns(self) -> float:
        rates = self.readings[1][:, :3]
        means = np.array([part.mean(axis=0) for part in np.array_split(rates, min(len(rates), 10))])
        return min(float(np.linalg.norm(np.ptp(means, axis=0))) / _TURN_RAD_S, 1.0) ** 2


def _blocks(recording: Recording) -> Iterator[_Block]:
    block = _Block()
    for item in _read(recording):
        if isinstance(item, _SampleRow):
            block.rows.append(item)
            continue
        if block.imu and item.stamp - block.imu[0].stamp >= _BLOCK:
            yield block
            block = _Block()
        block.imu.append(item)
    if block.imu:
        yield block


def _liveliest(recording: Recording) -> list[_Block]:
    recent: deque[_Block] = deque(maxlen=_BLOCKS)
    best, most = [], 0.0
    for count, block in enumerate(_blocks(recording), 1):
        recent.append(block)
        if (turns := sum(each.turns for each in recent)) > most or count <= _BLOCKS:
            best, most = list(recent), turns
        if (count >= _BLOCKS and most >= _ENOUGH_TURNS) or count * _BLOCK >= _LONGEST_SEARCH:
            break
    return best


def _series(stamps: Array, values: Array, middle: int) -> SensorSeries:
    times, order = np.unique((stamps - middle) / SECOND, return_index=True)
    near = np.abs(times) < _FARTHEST_S
    return SensorSeries(times[near], np.nan_to_num(values[order[near]], posinf=0.0, neginf=0.0))


def take_sample(recording: Recording) -> Excerpt:
    """Of a recording with an IMU."""
    blocks = _liveliest(recording)
    stamps, readings = (np.concatenate(parts) for parts in zip(*(b.readings for b in blocks), strict=True))
    middle = int(np.sort(stamps)[len(stamps) // 2])

    def gathered(name: str, width: int) -> SensorSeries:
        rows = [row for block in blocks for row in block.rows if row.series == name]
        values = np.array([row.values for row in rows]).reshape(-1, width)
        return _series(np.array([row.stamp for row in rows], np.int64), values, middle)

    fixes, frame, sigma = gathered("fixes", 4), None, recording.settings.gnss.sigma_m
    places = fixes.values[:, :3]
    if len(fixes):
        frame, sigma = LocalFrame(*places[0]), float(np.sqrt(np.median(fixes.values[:, 3]))) or sigma
        places = frame.from_geodetic(*places.T)
    rates, forces = (_series(stamps, part, middle) for part in np.hsplit(readings, 2))
    widths = {"velocities": 3, "wheels": 2, "wheels_by_pose": 2, "wheel_yaw_rates": 1}
    others = {name: gathered(name, width) for name, width in widths.items()}
    return Excerpt(middle, rates, forces, SensorSeries(fixes.times, places), sigma, frame, **others)

"""Put measurements in the order of their stamps, and say how far the filter may safely run.

The filter waits for its slowest sensor, but never longer than the lag that it is allowed. Within that lag,
the order and timing of arrival make no difference to the result.
"""

import heapq
import logging
from collections import Counter
from dataclasses import dataclass

from msnav.core.imu_buffer import ImuBuffer
from msnav.core.limits import MAX_GAP_S
from msnav.core.measurements import (
    GnssFix,
    GnssHeading,
    GnssReading,
    ImuSample,
    MapMatch,
    OdometryUpdate,
    WheelSpeed,
)
from msnav.errors import InputError
from msnav.fusion.aids.control import ControlPoint
from msnav.geometry.timescales import SECOND

Aiding = OdometryUpdate | GnssReading | WheelSpeed | ControlPoint | MapMatch

IMU_DISORDER = SECOND // 10  # IMU samples may come this much out of order
ROUNDING = SECOND // 1000  # a stamp this little behind the filter counts as the present
FURTHEST_AHEAD = 60 * SECOND
MOST_PENDING = 20_000
SILENT = 3 * SECOND
_CONVINCING = 30  # messages in a row that are all late, or all early

# At equal stamps, streams are released in this order.
_STREAMS = ("gnss2", "gnss", "gnss_velocity", "gnss_heading", "odometer", "lidar", "stereo", "control", "map")

log = logging.getLogger(__name__)


def stream_of(measurement: Aiding) -> str:
    if isinstance(measurement, OdometryUpdate):
        return measurement.source
    if isinstance(measurement, GnssFix):
        return "gnss2" if measurement.antenna else "gnss"
    if isinstance(measurement, GnssHeading):
        return "gnss_heading"
    if isinstance(measurement, ControlPoint):
        return "control"
    if isinstance(measurement, MapMatch):
        return "map"
    return "odometer" if isinstance(measurement, WheelSpeed) else "gnss_velocity"


@dataclass(slots=True)
class _Stream:
    latest: int = 0  # the stamp of its last arrival
    released: int = 0
    imu_seen: int = 0  # the IMU's newest stamp at that arrival
    alone: int = 0  # how far it has advanced since the IMU last did
    astray: int = 0  # arrivals in a row whose stamps were far from the IMU's
    offset: float = 0.0


class Sequencer:
    def __init__(self, sensors: frozenset[str], max_lag_s: float, counts: Counter[str]) -> None:
        self.imu = ImuBuffer()
        self.now = 0  # set by the caller: how far the filter has run
        self._max_lag, self._counts = round(max_lag_s * SECOND), counts
        self._disorder = min(IMU_DISORDER, self._max_lag)
        self._streams = {name: _Stream() for name in _STREAMS if name in sensors}
        self._pending: list[tuple[int, int, int, Aiding]] = []
        self._arrivals = 0
        self._slowest = 0 if self._streams else 2**63
        self._unaided = 0  # how far the filter may coast past a silent IMU
        self._suspect: ImuSample | None = None
        self._warned: set[str] = set()

    @property
    def horizon(self) -> int:
        newest = self.imu.latest
        return max(min(self._slowest, newest - self._disorder), newest - self._max_lag, self._unaided)

    @property
    def next_stamp(self) -> int | None:
        return self._pending[0][0] if self._pending else None

    def first_stamp_from(self, stamp: int) -> int | None:
        return min((pending[0] for pending in self._pending if pending[0] >= stamp), default=None)

    def last_stamp(self, up_to: int) -> int:
        return max((stream.latest for stream in self._streams.values() if stream.latest <= up_to), default=0)

    def add_imu(self, sample: ImuSample) -> None:
        """A leap forward in time is believed only when the next sample follows it."""
        if sample.stamp - max(self.imu.latest, self.now) > SECOND:
            suspect, self._suspect = self._suspect, sample
            if suspect is None or abs(sample.stamp - suspect.stamp) > SECOND:
                self._drop_suspect(suspect)
                return
            self._refuse_long_gap(suspect.stamp)
            self._suspect = None
            self._store(suspect)
        elif self._suspect:
            self._drop_suspect(self._suspect)
            self._suspect = None
        self._store(sample)

    def add(self, measurement: Aiding) -> None:
        name, stamp = stream_of(measurement), measurement.stamp
        stream = self._streams.setdefault(name, _Stream())
        self._watch(name, stream, stamp)
        self._slowest = min(other.latest for other in self._streams.values())
        if stamp < self.now - ROUNDING:
            self._counts[f"{name}.late"] += 1
        elif self.imu.size and stamp > self.imu.latest + stream.alone + FURTHEST_AHEAD:
            self._counts[f"{name}.ahead"] += 1
        else:
            self._arrivals += 1
            heapq.heappush(self._pending, (stamp, _STREAMS.index(name), self._arrivals, measurement))
            if len(self._pending) > MOST_PENDING:
                self._counts[f"{stream_of(heapq.heappop(self._pending)[3])}.overflow"] += 1

    def pop(self) -> Aiding | None:
        """The next measurement, or None if it only repeats a stamp."""
        stamp, index, _, measurement = heapq.heappop(self._pending)
        stream = self._streams[_STREAMS[index]]
        if stamp <= stream.released:
            self._counts[f"{_STREAMS[index]}.repeated"] += 1
            return None
        stream.released = stamp
        return measurement

    def faults(self) -> dict[str, str]:
        found = {}
        if self._unaided > self.imu.latest:
            found["imu"] = f"silent for {(self._unaided + self._max_lag - self.imu.latest) / SECOND:.1f} s"
        for name, stream in self._streams.items():
            silence = self.imu.latest - stream.imu_seen
            if not stream.latest:
                found[name] = "silent: nothing has arrived"
            elif stream.imu_seen and silence > SILENT:
                found[name] = f"silent for {silence / SECOND:.1f} s"
            elif stream.astray >= _CONVINCING:
                found[name] = _clock_advice(stream.offset)
        return found

    def _watch(self, name: str, stream: _Stream, stamp: int) -> None:
        """Tell an IMU that has fallen silent from a clock that is set differently."""
        newest = self.imu.latest
        if newest == stream.imu_seen and stream.latest:
            stream.alone += min(max(stamp - stream.latest, 0), SECOND)
            if newest and stream.alone > self._max_lag:
                self._unaided = max(self._unaided, min(newest + stream.alone, stamp) - self._max_lag)
        else:
            stream.alone, stream.offset = 0, (stamp - newest) / SECOND
            stream.astray = stream.astray + 1 if newest and abs(stamp - newest) > self._max_lag else 0
            if stream.astray == _CONVINCING:
                self._warn(name, f"{name}: {_clock_advice(stream.offset)}")
        stream.latest, stream.imu_seen = stamp, newest

    def _store(self, sample: ImuSample) -> None:
        if sample.stamp <= self.now:
            self._counts["imu.late"] += 1
            if self.now - sample.stamp > 5 * SECOND:
                self._warn("imu", "imu: its stamps went back, and are dropped until they catch up.")
        elif self.imu.add(sample):
            self._counts["imu.fused"] += 1
        else:
            self._counts["imu.repeated"] += 1

    def _drop_suspect(self, suspect: ImuSample | None) -> None:
        if suspect:
            self._counts["imu.wild_stamp"] += 1

    def _refuse_long_gap(self, stamp: int) -> None:
        gap = (stamp - self.imu.latest) / SECOND
        if not self.imu.size:
            return
        if gap > MAX_GAP_S:
            raise InputError(
                f"The IMU's stamps leap by {gap:.0f} s, and the limit is {MAX_GAP_S} s. "
                "Split the recording there, or mend the clock."
            )
        self._warn("gap", f"imu: no samples for {gap:.1f} s. The filter coasts through such gaps.")

    def _warn(self, key: str, message: str) -> None:
        if key not in self._warned:
            self._warned.add(key)
            log.warning(message)


def _clock_advice(offset: float) -> str:
    return (
        f"its stamps are {abs(offset):.1f} s {'ahead of' if offset > 0 else 'behind'} the IMU's. If the "
        "clocks differ, set input.time_offset_s; if it is only delayed, raise fusion.max_lag_s."
    )

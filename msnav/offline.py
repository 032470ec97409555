"""The live graph's twin without ROS: the same front ends and the same filter, in one loop."""

from __future__ import annotations

import gc
import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol

from msnav.core.estimates import DeskewedScan, Estimate, SegmentedScan
from msnav.core.measurements import (
    GnssFix,
    ImuSample,
    InitialState,
    MapMatch,
    Measurement,
    OdometryUpdate,
    Scan,
    SlamPose,
    Source,
    StereoPair,
)
from msnav.errors import InputError
from msnav.fusion.dead_reckoning import DeadReckoner
from msnav.fusion.map_reckoning import MapReckoner
from msnav.fusion.navigator import Navigator
from msnav.fusion.sequencer import Aiding
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.results.collector import Collector
from msnav.results.run import Run, localized_share
from msnav.settings import Settings
from msnav.stereo.bridge import PoseBridge

if TYPE_CHECKING:
    from msnav.lidar.odometry import LidarOdometry
    from msnav.mapping.localization.localizer import Localizer
    from msnav.mapping.localization.prior_map import PriorMap
    from msnav.stereo.odometry import StereoOdometry

_BATCH = SECOND  # the filter runs faster on this much at a time than in turns with the readers
_MOSTLY = 0.3  # the share of a sensor's measurements that may go unused without a warning

_ForFilter = ImuSample | InitialState | Aiding

log = logging.getLogger(__name__)


class Recorded(Protocol):
    """What ``process`` needs of a recording. The reference is not among it."""

    @property
    def name(self) -> str: ...
    @property
    def settings(self) -> Settings: ...
    @property
    def sensors(self) -> frozenset[str]: ...
    @property
    def span(self) -> tuple[int, int]: ...
    @property
    def counts(self) -> Counter[str]: ...
    def measurements(self) -> Iterable[Measurement | Aiding]: ...


class Observer(Protocol):
    """Follows a run as it goes. Scans come some time before the estimates of their stamps."""

    def add_scan(self, scan: DeskewedScan) -> None: ...
    def add_estimate(self, estimate: Estimate, frame: LocalFrame | None) -> None: ...


class _FrontEnds:
    """Turns scans, images and SLAM poses into odometry updates. Each part is loaded when first needed."""

    def __init__(
        self, settings: Settings, observer: Observer | None = None, localizer: Localizer | None = None
    ) -> None:
        self._settings, self._observer, self._localizer = settings, observer, localizer
        self._matches: list[MapMatch] = []
        self._imu: deque[ImuSample] = deque(maxlen=2000)  # for a LiDAR whose first scan is still to come
        self._bridges: dict[str, PoseBridge] = {}
        self._lidar: LidarOdometry | None = None
        self._stereo: StereoOdometry | None = None
        self._pairs = 0

    def push_imu(self, sample: ImuSample) -> list[OdometryUpdate]:
        if self._lidar:
            return self._lidar.push(sample)
        self._imu.append(sample)
        return []

    def push(self, measurement: Scan | StereoPair | SlamPose) -> list[OdometryUpdate]:
        if isinstance(measurement, Scan):
            return (self._lidar or self._start_lidar()).push(measurement)
        if isinstance(measurement, StereoPair):
            self._pairs += 1
            pose = (self._stereo or self._start_stereo()).push(measurement)
            return self.push(pose) if pose else []
        update = (self._bridges.get(measurement.source) or self._start_bridge(measurement.source)).push(
            measurement
        )
        return [update] if update else []

    def flush(self) -> list[OdometryUpdate]:
        return self._lidar.flush() if self._lidar else []

    def hint(self, measurement: object) -> None:
        if self._localizer and isinstance(measurement, GnssFix | InitialState):
            self._localizer.hints.add(measurement)

    def take_matches(self) -> list[MapMatch]:
        matches, self._matches = self._matches, []
        return matches

    def segmented(self) -> SegmentedScan | None:
        return self._lidar.segmented() if self._lidar else None

    def counts(self) -> Counter[str]:
        parts = (self._lidar, self._stereo, self._localizer, *self._bridges.values())
        return sum((part.counts for part in parts if part), Counter())

    def timing_ms(self) -> dict[str, float]:
        timing = self._localizer.timing_ms() if self._localizer else {}
        if self._lidar and self._lidar.counts["lidar.scans"]:
            timing["lidar_per_scan"] = 1e3 * self._lidar.seconds / self._lidar.counts["lidar.scans"]
        if self._stereo:
            timing["stereo_per_pair"] = 1e3 * self._stereo.seconds / self._pairs
        return timing

    def _start_lidar(self) -> LidarOdometry:
        from msnav.lidar.odometry import LidarOdometry, warm_up

        warm_up()
        self._lidar = LidarOdometry(
            self._settings.lidar, self._settings.imu if self._settings.input.has_imu else None
        )
        self._lidar.on_scan = self._observer.add_scan if self._observer else None
        if localizer := self._localizer:
            self._lidar.on_surfaces = lambda scan: self._matches.append(localizer.push(scan))
        for sample in self._imu:
            self._lidar.push(sample)
        return self._lidar

    def _start_stereo(self) -> StereoOdometry:
        from msnav.stereo.odometry import StereoOdometry

        self._stereo = StereoOdometry()
        return self._stereo

    def _start_bridge(self, source: Source) -> PoseBridge:
        settings = self._settings
        mount = settings.lidar.body_from_lidar if source == "lidar" else settings.stereo.body_from_camera
        if mount is None:
            raise InputError(f"The settings do not say where the {source} sensor is on the body.")
        self._bridges[source] = PoseBridge(source, mount.pose, settings.bridge)
        return self._bridges[source]


def _batches(recording: Recorded, front_ends: _FrontEnds) -> Iterator[tuple[int, list[_ForFilter]]]:
    """What the filter takes, in the recording's order, each batch with the stamp that it has reached."""
    reached, leader = recording.span[0], ImuSample if recording.settings.input.has_imu else Scan
    batch: list[_ForFilter] = []
    for measurement in recording.measurements():
        if isinstance(measurement, ImuSample):
            batch.append(measurement)
            batch += front_ends.push_imu(measurement)
        elif isinstance(measurement, Scan | StereoPair | SlamPose):
            batch += front_ends.push(measurement)
        else:
            batch.append(measurement)
            front_ends.hint(measurement)
        batch += front_ends.take_matches()
        if isinstance(measurement, leader) and abs(measurement.stamp - reached) >= _BATCH:
            reached = measurement.stamp
            yield reached, batch
            batch = []
    yield recording.span[1], batch + front_ends.flush() + front_ends.take_matches()


@contextmanager
def _rare_collections() -> Iterator[None]:
    """A run keeps millions of small objects with no cycles, which the collector would keep walking."""
    before = gc.get_threshold()
    gc.set_threshold(1_000_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


@_rare_collections()
def process(
    recording: Recorded,
    smooth: bool = False,
    progress: Callable[[float], None] | None = None,
    observer: Observer | None = None,
    prior: PriorMap | None = None,
) -> Run:
    """Navigate through a recording. After a KeyboardInterrupt, returns what there is, marked as partial.

    With a ``prior`` map, the result is in its frame, and begins once the place in it is known.
    """
    localizer = _start_localizer(recording, prior) if prior else None
    began, (first, last) = time.perf_counter(), recording.span
    inertial = recording.settings.input.has_imu
    sensors = recording.sensors
    if prior and prior.frame is None and "gnss" in sensors:
        log.info("The map has no place on Earth, so GNSS is not used.")
        sensors -= {"gnss"}
    reckoner = MapReckoner(recording.settings.fusion) if prior else DeadReckoner()
    navigator = (
        Navigator(recording.settings, sensors | {"map"} if prior else sensors, smooth)
        if inertial
        else reckoner
    )
    if smooth and not inertial:
        log.warning("With no IMU there is nothing to smooth, so --smooth does nothing.")
    front_ends, collector = (
        _FrontEnds(recording.settings, observer, localizer),
        Collector(observer.add_estimate if observer else None),
    )
    fusing, partial = 0.0, False
    try:
        for reached, batch in _batches(recording, front_ends):
            tick = time.perf_counter()
            for measurement in batch:
                for epoch in navigator.push(measurement):
                    collector.add(epoch, navigator.frame)
            fusing += time.perf_counter() - tick
            if progress:
                progress((reached - first) / max(last - first, 1))
    except KeyboardInterrupt:
        if collector.empty:
            raise
        partial = True
    else:
        # An IMU whose stamps were moved back still gives poses up to the end of the recording.
        for epoch in navigator.flush(overrun=-recording.settings.input.time_offset_s.nanoseconds("imu")):
            collector.add(epoch, navigator.frame)

    if localizer:
        judge_localization(localizer.counts + navigator.counts, localizer.why_never_found(), collector.empty)
    run = collector.run(recording.name, recording.settings)
    run.level = prior is None
    run.timing_ms = front_ends.timing_ms() | {"fusion_per_epoch": 1e3 * fusing / len(run.fused.trajectory)}
    if smooth and inertial and not partial:
        tick = time.perf_counter()
        run.smoothed = navigator.smoothed()
        run.timing_ms["smoother_per_epoch"] = 1e3 * (time.perf_counter() - tick) / len(run.fused.trajectory)
    run.counts = dict(sorted((recording.counts + front_ends.counts() + navigator.counts).items()))
    run.scan, run.calibration, run.partial = front_ends.segmented(), navigator.calibration(), partial
    run.verdict = navigator.verdict()
    run.timing_ms["total"] = 1e3 * (time.perf_counter() - began)
    warn_of_unused(navigator.counts, sensors)
    return run


def _start_localizer(recording: Recorded, prior: PriorMap) -> Localizer:
    from msnav.mapping.localization.localizer import Localizer, warm_up

    if "lidar" not in recording.sensors:
        raise InputError(
            f"Localizing in a map needs scans, and {recording.name} gives none. Check --sensors."
        )
    warm_up()
    return Localizer(prior, recording.settings)


def judge_localization(counts: Counter[str], failure: str | None, empty: bool) -> None:
    """``failure`` says why no scan ever matched. GNSS may still have given a result."""
    if failure and empty:
        raise InputError(failure)
    if failure:
        log.warning("map: the run was never localized, and its result rests on GNSS. %s", failure)
    elif (share := localized_share(counts)) < 1.0 - _MOSTLY:
        log.warning(
            "map: only %.0f %% of the scans matched. Elsewhere the place was still being sought, was off the "
            "map, or had changed.",
            100.0 * share,
        )
    if not failure:
        warn_of_unused(counts, frozenset({"imu", "map"}))


def warn_of_unused(counts: Counter[str], sensors: frozenset[str]) -> None:
    for sensor in sorted(sensors - {"imu"} if "imu" in sensors else sensors & {"lidar"}):
        fused, rejected = counts[f"{sensor}.fused"], counts[f"{sensor}.rejected"]
        if not fused:
            log.warning("%s: none of its measurements was fused. The counts in the report say why.", sensor)
        elif rejected > _MOSTLY * (fused + rejected):
            log.warning(
                "%s: %d of %d measurements were rejected. Check its mounting, its clock and its sigma.",
                *(sensor, rejected, fused + rejected),
            )

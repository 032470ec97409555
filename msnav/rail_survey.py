"""A survey of a railway without GNSS: navigate, find the fasteners, correct the mileage, navigate again."""

from __future__ import annotations

import heapq
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path

import numpy as np
from pyproj import CRS

from msnav.errors import InputError
from msnav.estimates import History, Run
from msnav.formats import las
from msnav.formats.recording import Recording, open_recording, open_source
from msnav.formats.scanner import Scanner, open_scanner
from msnav.formats.tally import Tally
from msnav.formats.yolo import write_image
from msnav.fusion.control import ControlPoint
from msnav.fusion.settings import StartSigma
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.measurements import InitialState, Measurement, WheelSpeed
from msnav.offline import process
from msnav.settings import Settings
from msnav.survey.fasteners.detector import Detector
from msnav.survey.georeference import Georeferencer
from msnav.survey.mileage.chainage import Chainage, Plate, find_chainage
from msnav.survey.mileage.lines import LineCutter, Lines
from msnav.survey.mileage.notation import Mileage
from msnav.survey.mileage.outcome import Outcome
from msnav.survey.mileage.targets import ReturnFinder, Target, in_body, start_from
from msnav.survey.mileage.tiles import Tile, Tiler
from msnav.survey.mileage.travel import Travel, measure_travel

log = logging.getLogger("msnav.mileage")

Progress = Callable[[float], None]

_SPEED_SIGMA = 0.015  # m/s, of the corrected speed
_SCALE_PPM = 500.0  # what is left of the scale error
_START_SIGMA = StartSigma(position_m=2.0, velocity_m_s=0.2, tilt_deg=0.5, heading_deg=1.0)
_LONG_WAY_BACK_M = 5.0


@dataclass(frozen=True)
class Known:
    """What the surveyor knows of the line. Check points are only looked up, and never reach the filter."""

    spacing: float | None = None
    start: Mileage | None = None  # at the first scan line
    plates: Sequence[Plate] = ()
    descending: bool = False
    control: Sequence[Target] = ()
    check: Sequence[Target] = ()


@dataclass(eq=False)
class _Pass:
    """A recording as one pass of the filter sees it."""

    recording: Recording
    settings: Settings
    speeds: Iterable[WheelSpeed] | None = None  # in place of the odometer's
    control: Sequence[ControlPoint] = ()
    wheel_stamps: list[int] = field(default_factory=list)  # the odometer's, noted as they go by
    wheel_speeds: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name, self.span, self.counts = self.recording.name, self.recording.span, self.recording.counts
        self.sensors = self.recording.sensors | ({"control"} if self.control else set())

    def measurements(self) -> Iterator[Measurement | ControlPoint]:
        return heapq.merge(self._recorded(), self.speeds or (), self.control, key=attrgetter("stamp"))

    def _recorded(self) -> Iterator[Measurement]:
        for measurement in self.recording.measurements():
            if isinstance(measurement, WheelSpeed):
                if self.speeds:
                    continue
                self.wheel_stamps.append(measurement.stamp)
                self.wheel_speeds.append(measurement.speed)
            if not (isinstance(measurement, InitialState) and self.settings.start):
                yield measurement

    def navigate(self, progress: Progress) -> tuple[Run, History]:
        run = process(self, True, progress)
        if run.smoothed is None:  # it was interrupted, and half a survey has no mileage
            raise KeyboardInterrupt
        return run, run.smoothed


def open_survey(bag: Path, config: Path | None) -> tuple[Recording, Scanner]:
    """The sensors that navigate, with GNSS where the bag has it, and the scanner."""
    source = open_source(bag, config, Tally(quiet=True))
    for sensor in ("imu", "odometer"):
        if reason := source.lacks(sensor):
            raise InputError(f"{bag} has no {sensor}: {reason}. Mileage needs IMU, odometer and profiler.")
    return open_recording(bag, config, source.offered & {"imu", "odometer", "gnss"}), open_scanner(
        bag, config
    )


def survey(
    recording: Recording,
    scanner: Scanner,
    known: Known,
    detector: Detector,
    tiles: Path | None = None,
    progress: Progress = lambda _: None,
) -> Outcome:
    """``tiles`` is a folder for the images of the track bed."""
    began, mount, counts = time.perf_counter(), _scanner_mount(scanner), Counter(recording.counts)
    first = _Pass(recording, recording.settings)
    rough, history = first.navigate(lambda share: progress(0.2 * share))
    travel = _travel(first, history)
    if rough.frame is None and known.check and not known.control:
        raise InputError("Nothing says where on Earth the survey is. Give --control, or `start` in --config.")

    search = _Search(travel, mount, detector, tiles)
    returns = ReturnFinder([*known.control, *known.check])
    for block in scanner.blocks():
        returns.push(block.zero, block.seconds, block.points)
        search.add(search.cutter.push(block.zero, block.seconds, block.points, block.intensities))
        progress(0.2 + 0.6 * block.share)
    returns.check()
    fasteners, lines = search.finish()

    plates = list(known.plates)
    if known.start or not plates:
        plates.append(Plate(int(lines[0] if len(lines) else travel.stamps[0]), known.start or Mileage(0.0)))
    chainage = find_chainage(fasteners, travel, plates, known.spacing, known.descending)

    settings = recording.settings
    if rough.frame is None and known.control:
        settings = _started(settings, known.control, history, mount)
    recording.counts.clear()  # the second reading counts the same things again
    recording.counts.update(counts)
    second = _second_pass(recording, settings, travel, chainage, _control_points(known.control, mount))
    run, _ = second.navigate(lambda share: progress(0.8 + 0.2 * share))
    run.counts |= {"mileage.scan_lines": len(lines), "mileage.detections": len(fasteners)}
    run.timing_ms["total"] = 1e3 * (time.perf_counter() - began)
    return Outcome(run, travel, chainage, lines, mount, known.control, known.check)


def write_cloud(outcome: Outcome, scanner: Scanner, path: Path, crs: CRS | None, progress: Progress) -> None:
    """Georeference every point by the smoothed trajectory."""
    run = outcome.run
    placer = Georeferencer((run.smoothed or run.fused).trajectory, outcome.body_from_scanner)
    start = las.gps_seconds(placer.start)
    with las.CloudWriter(path, run.frame, crs if run.frame else None) as cloud:
        for block in scanner.blocks():
            seconds = block.seconds + (block.zero - placer.start) / SECOND
            positions, placed = placer.place(seconds, block.points)
            rows = slice(None) if placed.all() else placed
            shades = None if block.intensities is None else block.intensities[rows]
            cloud.write(positions[rows], start + seconds[rows], shades)
            progress(block.share)


class _Search:
    """Scan lines in, fasteners out."""

    def __init__(self, travel: Travel, body_from_scanner: Pose, detector: Detector, folder: Path | None):
        self.cutter = LineCutter(travel.body_from_vehicle.inverse() @ body_from_scanner)
        self._travel, self._detector, self._folder, self._tiler = travel, detector, folder, Tiler()
        self._fasteners, self._stamps = [np.empty((0, 2))], [np.empty(0, np.int64)]

    def add(self, lines: Lines) -> None:
        inside, skew = self._travel.covers(lines.stamps), self._travel.sense * (self.cutter.skew or 0.0)
        self._stamps.append(lines.stamps[inside])
        self._detect(self._tiler.push(self._travel.at(self._stamps[-1]), lines.cells[inside], skew))

    def finish(self) -> tuple[Array, Array]:
        """The fasteners, and the stamp of every line."""
        self.add(self.cutter.flush())
        self._detect(self._tiler.flush())
        stamps = np.concatenate(self._stamps)
        if not len(stamps):
            log.warning(
                "No scan line shows the track bed while the IMU ran. Check lidar.body_from_lidar, "
                "and the scanner's clock."
            )
        return np.concatenate(self._fasteners), stamps

    def _detect(self, tiles: Iterable[Tile]) -> None:
        for tile in tiles:
            if self._folder:
                write_image(self._folder / f"{len(self._fasteners):06d}.png", tile.image)
            self._fasteners.append(tile.places(self._detector.detect(tile.image)))


def _scanner_mount(scanner: Scanner) -> Pose:
    if mount := scanner.settings.lidar.body_from_lidar:
        return mount.pose
    raise InputError(f"{scanner.path}: nothing says where the scanner is. Set lidar.body_from_lidar.")


def _travel(first: _Pass, history: History) -> Travel:
    if not first.wheel_stamps:
        raise InputError(f"{first.name}: the odometer gives no usable speed. `msnav inspect` says why.")
    order, mount = np.argsort(first.wheel_stamps), first.settings.vehicle.body_from_vehicle
    stamps, speeds = np.array(first.wheel_stamps)[order], np.array(first.wheel_speeds)[order]
    travel = measure_travel(history, stamps, speeds, mount.pose if mount else None)
    if travel.retraced > _LONG_WAY_BACK_M:
        log.warning(
            "The vehicle went back by %.0f m. Fasteners correct only its first pass over each place.",
            travel.retraced,
        )
    return travel


def _started(settings: Settings, control: Sequence[Target], history: History, mount: Pose) -> Settings:
    log.info("The start's place and heading come from the control points.")
    fusion = settings.fusion.model_copy(update={"start_sigma": _START_SIGMA})
    return settings.model_copy(update={"start": start_from(control, history, mount), "fusion": fusion})


def _control_points(control: Sequence[Target], mount: Pose) -> list[ControlPoint]:
    """Each is a nanosecond later than the last, as the filter drops a stamp that is repeated."""
    return [
        ControlPoint(target.stamp + index, seen, target.geodetic, target.sigma)
        for index, (target, seen) in enumerate(zip(control, in_body(control, mount), strict=True))
    ]


def _second_pass(
    recording: Recording, settings: Settings, travel: Travel, chainage: Chainage, control: list[ControlPoint]
) -> _Pass:
    if chainage.count is None:
        return _Pass(recording, settings, None, control)
    forward = travel.sense * chainage.direction * chainage.at(travel.distances)
    rates = np.gradient(forward, (travel.stamps - travel.stamps[0]) / SECOND)
    speeds = (
        WheelSpeed(int(stamp), float(rate), _SPEED_SIGMA**2)
        for stamp, rate in zip(travel.stamps[1:-1], rates[1:-1], strict=True)
    )
    vehicle = settings.vehicle.model_copy(update={"odometer_scale_ppm": _SCALE_PPM})
    return _Pass(recording, settings.model_copy(update={"vehicle": vehicle}), speeds, control)

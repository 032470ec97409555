"""A survey of a railway without GNSS: navigate, find the fasteners, correct the mileage, navigate again."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pyproj import CRS

from msnav.core.estimates import History
from msnav.errors import InputError
from msnav.formats.drop_log import DropLog
from msnav.formats.recording import Recording, open_recording, open_source
from msnav.formats.survey import las
from msnav.formats.survey.scanner import Scanner, open_scanner
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.jobs.mileage.passes import (
    Pass,
    Progress,
    control_points,
    corrected_pass,
    started_by_control,
    travel_of,
)
from msnav.jobs.mileage.search import Search
from msnav.results.run import Run
from msnav.survey.fasteners.detector import Detector
from msnav.survey.georeference import Georeferencer
from msnav.survey.mileage.blunders import Verdict
from msnav.survey.mileage.chainage import Chainage, Plate, find_chainage
from msnav.survey.mileage.notation import Mileage
from msnav.survey.mileage.targets import ReturnFinder, Target
from msnav.survey.mileage.travel import Travel
from msnav.survey.mileage.traverse import check_control

CLOUD, TILES = "points.laz", "tiles"
_MOST_CHECKS = 3


@dataclass(frozen=True)
class Known:
    """What the surveyor knows of the line. Check points are only looked up, and never reach the filter."""

    spacing: float | None = None
    start: Mileage | None = None  # at the first scan line
    plates: Sequence[Plate] = ()
    descending: bool = False
    control: Sequence[Target] = ()
    check: Sequence[Target] = ()


@dataclass(frozen=True, eq=False)
class RailSurvey:
    """All that a survey of a railway has found."""

    run: Run  # with the corrected speed and the control points
    travel: Travel
    chainage: Chainage
    lines: Array  # the stamp of each scan line
    body_from_scanner: Pose
    control: Sequence[Target]
    check: Sequence[Target]
    verdicts: Sequence[Verdict]  # on each control point


def open_survey(bag: Path, config: Path | None) -> tuple[Recording, Scanner]:
    """The sensors that navigate, with GNSS where the bag has it, and the scanner."""
    source = open_source(bag, config, DropLog(quiet=True))
    for sensor in ("imu", "odometer"):
        if reason := source.lacks(sensor):
            raise InputError(f"{bag} has no {sensor}: {reason}. Mileage needs IMU, odometer and profiler.")
    sensors = source.offered & {"imu", "odometer", "gnss"}
    return open_recording(bag, config, sensors), open_scanner(bag, config)


def survey(
    recording: Recording,
    scanner: Scanner,
    known: Known,
    detector: Detector,
    tiles: Path | None = None,
    progress: Progress = lambda _: None,
) -> RailSurvey:
    """``tiles`` is a folder for the images of the track bed."""
    began, mount, counts = time.perf_counter(), _scanner_mount(scanner), Counter(recording.counts)
    first = Pass(recording, recording.settings)
    rough, history = first.navigate(lambda share: progress(0.2 * share))
    travel = travel_of(first, history)
    if rough.frame is None and known.check and not known.control:
        raise InputError("Nothing says where on Earth the survey is. Give --control, or `start` in --config.")

    search = Search(travel, mount, detector, tiles)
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

    def navigate(control: Sequence[Target]) -> tuple[Run, History]:
        settings = recording.settings
        if rough.frame is None and control:
            settings = started_by_control(settings, control, history, mount)
        recording.counts.clear()  # another reading counts the same things again
        recording.counts.update(counts)
        second = corrected_pass(recording, settings, travel, chainage, control_points(control, mount))
        return second.navigate(lambda share: progress(0.8 + 0.2 * share))

    # A blunder also bends the attitude that the points are checked on, so they are checked again without it.
    used, verdicts = list(known.control), list[Verdict]()
    run, smoothed = navigate(used)
    for _ in range(_MOST_CHECKS):
        if run.frame is None:
            break
        track, imu = smoothed.trajectory, recording.settings.imu
        verdicts = check_control(known.control, track, run.frame, travel, chainage, mount, imu)
        sound = [t for t, verdict in zip(known.control, verdicts, strict=True) if verdict.state != "blunder"]
        if sound == used:
            break
        used, (run, smoothed) = sound, navigate(sound)
    run.counts |= {"mileage.scan_lines": len(lines), "mileage.detections": len(fasteners)}
    run.timing_ms["total"] = 1e3 * (time.perf_counter() - began)
    return RailSurvey(run, travel, chainage, lines, mount, known.control, known.check, verdicts)


def write_cloud(
    outcome: RailSurvey, scanner: Scanner, path: Path, crs: CRS | None, progress: Progress
) -> None:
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


def _scanner_mount(scanner: Scanner) -> Pose:
    if mount := scanner.settings.lidar.body_from_lidar:
        return mount.pose
    raise InputError(f"{scanner.path}: nothing says where the scanner is. Set lidar.body_from_lidar.")

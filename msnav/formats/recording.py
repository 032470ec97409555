"""Open whatever the user gives, and read it as one stream of measurements."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from msnav.core.estimates import Reference
from msnav.core.input_settings import InputSettings, Topics
from msnav.core.layers import Layer
from msnav.core.measurements import SENSORS, GnssReading, GnssVelocity, Measurement
from msnav.errors import InputError, SettingNeeded
from msnav.formats.config import load_settings
from msnav.formats.drop_log import DropLog
from msnav.formats.imu_checks import WITHOUT_IMU
from msnav.formats.kitti import drive
from msnav.formats.messages.transforms import CALIBRATE, SETTING_OF, configured
from msnav.formats.source import Source
from msnav.formats.streams import Stream, gnss_stream, merged, pose_stream
from msnav.formats.text import tum
from msnav.formats.text.fixes import SharedClock
from msnav.formats.text.gnss import read_log
from msnav.formats.text.imu_csv import read_imu
from msnav.formats.text.times import DATED, format_stamp
from msnav.formats.text.wheels import read_wheels
from msnav.formats.topics import named_sensors, sensor_list
from msnav.formats.velocities import in_enu
from msnav.geometry.timescales import DAY, SECOND, WEEK, gps_from_utc, midnight, utc_from_gps
from msnav.settings import Settings, updated, without_imu

log = logging.getLogger("msnav.input")


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    settings: Settings  # with topics and extrinsics filled in
    sensors: frozenset[str]
    span: tuple[int, int]  # the first and last stamp of the IMU, or of the LiDAR where there is none
    inputs: tuple[Path, ...]
    counts: Counter[str]  # what reading left out
    source: Source
    files: dict[str, Stream]

    def measurements(self) -> Iterator[Measurement]:
        """The chosen sensors in about the order of their stamps, after the initial state if there is one."""
        if self.settings.start is None and (start := self.source.initial_state()):
            yield start
        streams = {sensor: stream.read() for sensor, stream in self.files.items()}
        imu = [streams.pop("imu")] if "imu" in streams else []
        yield from merged([*imu, self.source.measurements(), *streams.values()])

    def reference(self) -> Reference | None:
        return self.source.reference()

    @property
    def plain_settings(self) -> Settings:
        """The settings for these measurements once they are encoded again, with nothing left to convert."""
        no_deskew = self.settings.input.point_time_field == "none"
        plain = InputSettings(imu_gyro_unit="rad/s", point_time_field="none" if no_deskew else None)
        plain = plain if self.settings.input.has_imu else plain.model_copy(update={"topics": Topics(imu="")})
        return self.settings.model_copy(update={"input": plain})


def open_source(path: Path | None, config: Path | None, drops: DropLog) -> Source:
    if path is None:
        return Source(load_settings(config))
    if not path.exists():
        raise InputError(
            f"{path}: no such file or folder. Give a bag, a KITTI raw drive or a folder of scans."
        )
    if drive.is_drive(path):
        return drive.KittiDrive(path, config, drops)
    if drives := sorted(child.name for child in path.glob("*_drive_*") if drive.is_drive(child)):
        raise InputError(f"{path} is a day of KITTI drives. Give one of them, such as {path / drives[0]}.")
    from msnav.formats.bags.source import BagSource  # late: the bag libraries take a while to load
    from msnav.formats.scans.folder import ScanFolder, scan_files

    if files := scan_files(path):
        return ScanFolder(path, files, config, drops)
    return BagSource(path, config, drops)


def read_gnss(
    path: Path, drops: DropLog, near: int | None = None, settings: Settings | None = None
) -> Sequence[GnssReading]:
    return read_log(path, settings or Settings(), drops, near).epochs


def _chosen(
    asked: str | Iterable[str] | None, source: Source, given: set[str], origin: object
) -> frozenset[str]:
    names = named_sensors(source.offered | given if asked is None else asked, "--sensors")
    no_imu = source.lacks("imu") if source.settings.input.has_imu else 'input.topics.imu is ""'
    needed = "imu" in given or (asked is not None and "imu" in names)
    if no_imu and not needed and "lidar" in names - given and source.has_scans:
        log.warning("%s has no IMU: %s. %s", origin, no_imu, WITHOUT_IMU)
        if others := names - {"imu", "lidar"}:
            log.warning(
                "With no IMU, these are not fused: %s. Give an IMU file with --imu.", sensor_list(others)
            )
        return frozenset({"lidar"} | (names & given & {"gnss"}))  # `convert` still writes those fixes
    names |= {"imu"}
    for sensor in SENSORS:
        if sensor in names - given and (reason := source.lacks(sensor)):
            remedy = "Give an IMU file with --imu" if sensor == "imu" else "Leave it out of --sensors"
            raise InputError(f"{origin} has no {sensor}: {reason}. {remedy}.")
    for sensor in sorted(given - names):
        log.warning("The %s file is not used, because --sensors does not name %s.", sensor, sensor)
    return names


def _read_files(
    paths: dict[str, Path], source: Source, settings: Settings, drops: DropLog
) -> tuple[dict[str, Stream], Settings]:
    """A file with no date takes it from the config, from INPUT, or from another file."""
    day, offsets = settings.input.day, settings.input.time_offset_s
    near = midnight(day) + DAY // 2 if day else source.span[0] if source.span else None
    near = near if near and near > DATED else None
    streams, clocks = {}, []

    def any_date() -> int | None:
        if near is None and "gnss" in paths:
            with suppress(InputError):  # raised again when that file's turn comes
                first = read_gnss(paths["gnss"], DropLog(quiet=True), None, settings)[0].stamp
                return first if first > DATED else None
        return near

    if "imu" in paths:
        streams["imu"], settings = read_imu(paths["imu"], settings, drops, any_date)
        near = near or (streams["imu"].first if streams["imu"].first > DATED else None)
    if "gnss" in paths:
        epochs, own_clock = read_log(paths["gnss"], settings, drops, near)
        week = utc_from_gps(gps_from_utc(epochs[0].stamp) // WEEK * WEEK)
        clocks = (
            [own_clock or SharedClock("GPS seconds of the week", week)] if epochs[0].stamp > DATED else []
        )
        for epoch in epochs:
            epoch.stamp += offsets.nanoseconds("gnss")
        converted = (in_enu(e, settings.input) if isinstance(e, GnssVelocity) else e for e in epochs)
        streams["gnss"] = gnss_stream(list(filter(None, converted)))
    if "odometer" in paths:
        streams["odometer"] = read_wheels(paths["odometer"], settings, drops, any_date)
    for name in ("lidar", "stereo"):
        if name in paths:
            frames, by_hand = source.frame_stamps(name), settings.input.columns.poses
            poses = tum.read_trajectory(paths[name], frames, name, drops.counts, by_hand)
            streams[name] = pose_stream(name, poses, offsets.nanoseconds(name))
    for clock, (sensor, stream) in product(clocks, streams.items()):
        first, last = stream.first + clock.to_utc, stream.last + clock.to_utc
        if stream.first < DATED and first < streams["gnss"].last and last > streams["gnss"].first:
            log.info(
                "%s is taken to count %s, and is dated by the GNSS file.", paths[sensor].name, clock.name
            )
            streams[sensor] = stream.shifted(clock.to_utc)
    return streams, settings


def _check_overlap(spans: dict[str, tuple[int, int]], origins: dict[str, object], settings: Settings) -> None:
    first, last = spans["imu"]
    for sensor, (start, end) in spans.items():
        if start > last + SECOND or end < first - SECOND:
            # The one to move is the one that counts from switch-on.
            moved, shift = ("imu", start - first) if first < DATED < start else (sensor, first - start)
            offset = round(getattr(settings.input.time_offset_s, moved) + shift / SECOND, 3)
            raise SettingNeeded(
                f"{origins[sensor]}: {sensor} runs from {format_stamp(start)} to {format_stamp(end)}, but "
                f"the IMU from {format_stamp(first)} to {format_stamp(last)}. If they are one "
                f"recording on two clocks, set input.time_offset_s.{moved}; {offset} would make them start "
                "together.",
                f"input.time_offset_s.{moved}",
                offset,
            )


def _name_of(path: Path) -> str:
    if not path.is_dir():
        return path.stem
    folder = path.resolve()
    return folder.parent.name if folder.name == "bag" else folder.name  # as `msnav simulate` leaves it


def open_recording(
    input: Path | None,
    config: Path | None = None,
    sensors: str | Iterable[str] | None = None,
    imu: Path | None = None,
    gnss: Path | None = None,
    lidar_poses: Path | None = None,
    stereo_poses: Path | None = None,
    wheels: Path | None = None,
    layer: Layer | None = None,
    needs_mountings: bool = True,
) -> Recording:
    """Open a bag, a KITTI raw drive or a folder of scans. A single file takes the place of that sensor in it.

    All that can be checked without reading the bulk of the data is checked here, and raises InputError.
    ``layer`` goes on top of the config.
    """
    given = {"imu": imu, "gnss": gnss, "lidar": lidar_poses, "stereo": stereo_poses, "odometer": wheels}
    paths = {sensor: Path(path) for sensor, path in given.items() if path is not None}
    input, config = (None if path is None else Path(path) for path in (input, config))
    main = input or paths.get("imu")
    if main is None:
        raise InputError(
            "There is nothing to run on. Give a bag, a KITTI raw drive, a folder of scans, or --imu."
        )
    inputs = tuple(path for path in (input, config, *paths.values()) if path)
    drops = DropLog()
    source = open_source(input, config, drops)
    source.settings = updated(source.settings, layer) if layer else source.settings
    source.needs_mountings = needs_mountings
    is_drive = isinstance(source, drive.KittiDrive)
    used = _chosen(sensors, source, {*paths}, input or "The input")
    paths = {sensor: path for sensor, path in paths.items() if sensor in used}
    if "imu" not in used:  # a drive's body stays its reference's, as its calibration has it
        source.settings = without_imu(source.select(frozenset(), used) if is_drive else source.settings)
    settings = source.select(used - {*paths}, used)
    if "imu" in used and not settings.input.has_imu:  # a file stands in for the topic that is turned off
        settings = updated(settings, {"input": {"topics": {"imu": None}}})
    files, settings = _read_files(paths, source, settings, drops)
    spans = {**source.spans, **{sensor: (stream.first, stream.last) for sensor, stream in files.items()}}
    if "imu" in used:
        _check_overlap(spans, {sensor: paths.get(sensor, main) for sensor in spans}, settings)
    for sensor in ("lidar", "stereo"):
        if needs_mountings and sensor in used and configured(settings, sensor) is None:
            setting = ".".join(SETTING_OF[sensor])
            raise SettingNeeded(
                f"{paths.get(sensor, main)}: nothing says where the {sensor} sensor is against the IMU. "
                f"Set {setting} in a config file. {CALIBRATE}",
                setting,
            )
    span = spans["imu" if "imu" in used else "lidar"]
    return Recording(_name_of(main), settings, used, span, inputs, drops.counts, source, files)

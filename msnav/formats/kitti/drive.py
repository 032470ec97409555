"""A drive of KITTI raw data, `_sync` or `_extract`."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from msnav.core.estimates import Reference
from msnav.core.layers import Layer
from msnav.core.limits import MAX_LINE_CHARACTERS
from msnav.core.measurements import GnssFix, GnssVelocity, InitialState, Measurement, StereoPair
from msnav.core.resources import shared_file
from msnav.errors import InputError, quoted
from msnav.formats.config import load_settings, read_layer
from msnav.formats.drop_log import DropLog
from msnav.formats.imu_checks import LARGEST_READING, check_series
from msnav.formats.kitti import scans
from msnav.formats.kitti.calibration import Calibration
from msnav.formats.messages import images
from msnav.formats.messages.transforms import rounded
from msnav.formats.source import Source
from msnav.formats.streams import Stream, gnss_stream, imu_stream, merged
from msnav.formats.text import times
from msnav.formats.text.files import read_lines, require_file
from msnav.formats.text.pos import is_place
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.settings import Settings, updated

log = logging.getLogger("msnav.input")

# Fields of an OXTS record. The levelled af, al, au and wf, wl, wu are not in the body's axes.
_RPY, _VELOCITY_ENU, _FORCE, _RATE = slice(3, 6), [7, 6, 10], slice(11, 14), slice(17, 20)
_POSITION_SIGMA, _VELOCITY_SIGMA, _FIELDS = 23, 24, 25
# The RT3003 understates: drive 0005 claims 0.5 m, and parts from its own integrated velocity by 2.9 m.
_UNDERSTATEMENT = 6.0
_SWEEP_S = 0.1036  # where the drive does not say; the sensor turned a little slower than 10 Hz
_SHORTEST_FIX_STEP = 9 * SECOND // 100  # keeps the 100 Hz records of `_extract` to a receiver's rate
_STRAIGHT = 1e-3  # the change of slope, as a share of the slope
_FOLDERS = {"lidar": ("velodyne_points",), "stereo": ("image_00", "image_01")}


def is_drive(path: Path) -> bool:
    return any((path / name).is_dir() for name in ("oxts", "velodyne_points", "image_00"))


def read_stamps(path: Path) -> Array:
    """The stamp of each frame, by frame number; zero for a blank line."""
    stamps = []
    for number, line in read_lines(path):
        try:
            stamps.append(times.parse_calendar(line) if line.strip() else 0)
            if not 0 <= stamps[-1] < times.LATEST_STAMP:
                raise ValueError(line)
        except ValueError:
            raise InputError(
                f"{path}, line {number}: {quoted(line)} is not a time. Fetch it again."
            ) from None
    return np.trim_zeros(np.array(stamps, np.int64), "b")


def data_files(folder: Path) -> dict[int, Path]:
    paths = sorted((folder / "data").glob("*.*"), key=str, reverse=True)  # so that .bin wins over .txt
    return {
        int(p.stem): p for p in paths if p.suffix in (".bin", ".txt", ".png", ".jpg") and p.stem.isdecimal()
    }


def _read_record(path: Path) -> list[float]:
    try:
        values = (
            list(map(float, path.read_bytes().split())) if require_file(path) < MAX_LINE_CHARACTERS else []
        )
    except ValueError:
        values = []
    if len(values) < _FIELDS:
        raise InputError(f"{path} is not an OXTS record of 30 numbers. Fetch it again, or remove it.")
    return values[:_FIELDS]


def _interpolated(samples: Array) -> Array:
    """The rows that lie on a straight line between their neighbours, which measured ones never do."""
    found = np.zeros(len(samples), bool)
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.diff(samples, axis=0)
        found[1:-1] = (np.abs(np.diff(steps, axis=0)) < _STRAIGHT * np.abs(steps[1:])).all(axis=1)
    found[1:-1] &= found[:-2] | found[2:]  # a single one is as good as what the filter would put there
    return found if found.mean() < 0.5 else np.zeros_like(found)  # or else the whole drive is synthetic


@dataclass(frozen=True)
class _Frame:
    number: int
    stamp: int
    path: Path


class KittiDrive(Source):
    def __init__(self, folder: Path, config: Path | None, drops: DropLog) -> None:
        self.folder, self._drops = folder, drops
        self.layer: Layer = read_layer(shared_file("config/kitti.yaml"))
        self.settings = load_settings(config, self.layer)
        self._calibration = Calibration(folder)
        self._streams: dict[str, Stream] = {}
        self._read_stamps = cache(read_stamps)
        frames = self._frames("oxts", "imu")
        self._stamps = np.array([frame.stamp for frame in frames])
        self._records = np.array([_read_record(frame.path) for frame in frames])
        self._first = int(np.argmin([frame.number for frame in frames]))
        self.span = int(self._stamps[0]), int(self._stamps[-1])
        self.offered = frozenset({"imu", *(sensor for sensor in _FOLDERS if not self.lacks(sensor))})

    def _frames(self, name: str, sensor: str) -> list[_Frame]:
        """The frames that have both a file and a stamp, in order of time."""
        folder = self.folder / name
        stamps, files = self._read_stamps(folder / "timestamps.txt"), data_files(folder)
        numbers = np.array([n for n in sorted(files) if n < len(stamps) and stamps[n]], int)
        if not len(numbers):
            raise InputError(
                f"{folder / 'data'} holds no frame that timestamps.txt has a time for. Fetch it again."
            )
        self._drops.drop(f"{sensor}.no_stamp", f"{folder} has files with no time", len(files) - len(numbers))
        if missing := int(np.count_nonzero(stamps)) - len(numbers):
            self._drops.counts[f"{sensor}.missing"] += missing
            log.warning("%s lacks the files of %d frames. The rest are matched by number.", folder, missing)
        order = times.in_order(stamps[numbers], folder, sensor, self._drops.counts)
        return [_Frame(n, int(stamps[n]), files[n]) for n in numbers[order].tolist()]

    def lacks(self, sensor: str) -> str | None:
        if sensor == "odometer":
            return "KITTI has no wheel odometry"
        absent = [name for name in _FOLDERS.get(sensor, ()) if not data_files(self.folder / name)]
        return f"it has no files in {absent[0]}/data, and --{sensor}-poses is not given" if absent else None

    def frame_stamps(self, sensor: str) -> Array:
        paths = (self.folder / name / "timestamps.txt" for name in (_FOLDERS[sensor][0], "oxts"))
        return self._read_stamps(next(path for path in paths if path.exists()))

    def select(self, own: frozenset[str], used: frozenset[str]) -> Settings:
        layer: Layer = {}
        if "lidar" in used and self.settings.lidar.body_from_lidar is None:
            layer["lidar"] = {"body_from_lidar": rounded(self._calibration.body_from_lidar())}
        if "stereo" in used and self.settings.stereo.body_from_camera is None:
            layer["stereo"] = {"body_from_camera": rounded(self._calibration.body_from_camera())}
        self.settings, self.calibrated = updated(self.settings, layer), frozenset(layer)
        makers = {"imu": self._imu, "lidar": self._scans, "stereo": self._pairs, "gnss": self._fixes}
        offsets = self.settings.input.time_offset_s
        self._streams = {
            name: make(offsets.nanoseconds(name)) for name, make in makers.items() if name in own
        }
        self.spans = {name: (stream.first, stream.last) for name, stream in self._streams.items()}
        return self.settings

    def measurements(self) -> Iterator[Measurement]:
        return merged(stream.read() for stream in self._streams.values())

    def excerpt(self, sensor: str, start: int = 0) -> Iterator[Measurement]:
        return self._streams[sensor].read() if sensor in self._streams else iter(())

    def _imu(self, offset: int) -> Stream:
        rates, forces = self._records[:, _RATE], self._records[:, _FORCE]
        good = (np.abs(np.hstack((rates, forces))) < LARGEST_READING).all(axis=1)
        self._drops.drop("imu.not_finite", f"{self.folder / 'oxts'} has records with NaN", (~good).sum())
        made_up = _interpolated(np.hstack((rates, forces))) & good
        why = f"{self.folder / 'oxts'} has records that KITTI interpolated across a gap"
        self._drops.drop("imu.interpolated", why, made_up.sum())
        good &= ~made_up
        if not good.any():
            raise InputError(f"{self.folder / 'oxts'} holds no finite IMU sample. Fetch it again.")
        check_series(self.folder / "oxts", self._stamps[good], rates[good], forces[good], self.settings)
        return imu_stream(self._stamps[good] + offset, rates[good], forces[good])

    def _sweeps(self) -> dict[int, float]:
        """The length in seconds of each sweep that the drive gives a start and an end for."""
        paths = [self.folder / f"velodyne_points/timestamps_{edge}.txt" for edge in ("start", "end")]
        if not all(path.exists() for path in paths):
            return {}
        edges = zip(*(read_stamps(path).tolist() for path in paths), strict=False)
        lengths = ((end - start) / SECOND for start, end in edges)
        return {number: length for number, length in enumerate(lengths) if abs(length / _SWEEP_S - 1) < 0.2}

    def _scans(self, offset: int) -> Stream:
        frames, sweeps = self._frames("velodyne_points", "lidar"), self._sweeps()
        for frame in frames:
            scans.check_scan(frame.path)

        def read() -> Iterator[Measurement]:
            for frame in frames:
                yield scans.read_scan(frame.path, frame.stamp + offset, sweeps.get(frame.number, _SWEEP_S))

        return Stream(np.array([frame.stamp + offset for frame in frames]), read)

    def _pairs(self, offset: int) -> Stream:
        lefts, rights = (self._frames(name, "stereo") for name in _FOLDERS["stereo"])
        right_stamps = np.array([frame.stamp for frame in rights])
        shape = images.read_grey(lefts[0].path).shape
        cameras = [self._calibration.camera(index, shape) for index in (0, 1)]

        def read() -> Iterator[Measurement]:
            for left in lefts:  # by time: in `_extract`, each camera numbers its own frames
                right = rights[int(np.abs(right_stamps - left.stamp).argmin())]
                if abs(right.stamp - left.stamp) > images.PAIRING_TOLERANCE:
                    self._drops.drop("stereo.unpaired", f"{left.path} has no right image")
                    continue
                pixels = [images.read_grey(frame.path, shape) for frame in (left, right)]
                yield StereoPair(left.stamp + offset, pixels[0], pixels[1], cameras[0], cameras[1])

        return Stream(np.array([frame.stamp + offset for frame in lefts]), read)

    @cached_property
    def _places(self) -> Array:
        return np.c_[np.radians(self._records[:, :2]), self._records[:, 2]]

    def _fixes(self, offset: int) -> Stream:
        log.warning("OXTS stands in for GNSS, so the reference is not independent of the result.")
        epochs: list[GnssFix | GnssVelocity] = []
        for stamp, place, record in zip(
            (self._stamps + offset).tolist(), self._places, self._records, strict=True
        ):
            if is_place(*place) and (not epochs or stamp - epochs[-1].stamp >= _SHORTEST_FIX_STEP):
                sigmas = record[[_POSITION_SIGMA, _VELOCITY_SIGMA]]
                spreads = [sigma**2 * np.eye(3) if 0 < sigma < 100 else None for sigma in sigmas]
                epochs.append(GnssFix(stamp, float(place[0]), float(place[1]), float(place[2]), spreads[0]))
                if np.isfinite(record[_VELOCITY_ENU]).all():
                    epochs.append(GnssVelocity(stamp, record[_VELOCITY_ENU], spreads[1]))
        if not epochs:
            raise InputError(f"{self.folder / 'oxts'} holds no position. Leave gnss out of --sensors.")
        return gnss_stream(epochs)

    def initial_state(self) -> InitialState:
        record, place = self._records[self._first], self._places[self._first].tolist()
        if not is_place(*place) or not (np.abs(record[3:11]) < LARGEST_READING).all():
            raise InputError(
                f"{self.folder / 'oxts'}: the first record holds no valid state. Fetch it again."
            )
        attitude = rotations.from_rpy(*record[_RPY])
        claimed = float(record[_POSITION_SIGMA])
        sigma = _UNDERSTATEMENT * claimed if 0.0 < claimed < LARGEST_READING else None
        stamp = int(self._stamps[self._first])
        return InitialState(stamp, LocalFrame(*place), attitude, record[_VELOCITY_ENU], sigma)

    def reference(self) -> Reference:
        frame = self.initial_state().frame
        good = np.array([is_place(*place) for place in self._places.tolist()])
        good &= np.isfinite(self._records[:, _RPY]).all(axis=1)
        latitude, longitude, height = self._places[good].T
        level_from_body = np.array([rotations.from_rpy(*rpy) for rpy in self._records[good, _RPY].tolist()])
        trajectory = Trajectory.from_matrices(
            self._stamps[good],
            frame.from_geodetic(latitude, longitude, height),
            frame.from_level(latitude, longitude) @ level_from_body,
        )
        return Reference(trajectory, frame, independent="gnss" not in self._streams)

"""List what a bag, a drive or a single file holds, whether or not it is enough for a run."""

from __future__ import annotations

from array import array
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from msnav.core.limits import MAX_MESSAGE_BYTES
from msnav.core.measurements import GnssFix, GnssVelocity, ImuSample
from msnav.errors import InputError, SettingNeeded
from msnav.formats import topics
from msnav.formats.bags.bag import is_bag_file
from msnav.formats.bags.source import BagSource
from msnav.formats.config import load_settings
from msnav.formats.drop_log import DropLog
from msnav.formats.kitti.drive import KittiDrive, data_files, read_stamps
from msnav.formats.kitti.scans import check_scan, read_scan
from msnav.formats.messages.serialization import deserialize, header_stamp
from msnav.formats.recording import Recording, open_source, read_gnss
from msnav.formats.scans.folder import ScanFolder, scan_files
from msnav.formats.text import gnss, tum
from msnav.formats.text.files import refuse_other_formats, require_file
from msnav.formats.text.imu_csv import is_imu
from msnav.formats.text.series import opens
from msnav.formats.text.table import Table
from msnav.formats.text.times import format_stamp
from msnav.formats.text.wheels import names_a_speed, read_wheels
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.inspection import describe
from msnav.settings import Settings

_STAMPED = {kind for role in topics.ROLES.values() for kind in role.types}
_IMU_SAMPLES = 50
_INDENT = "    "


def kind_of_file(path: Path) -> str | None:
    """The flag of `run` that takes this file; None for a folder, a bag, or what is not recognised."""
    if not path.is_file() or is_bag_file(path):
        return None
    refuse_other_formats(path)
    with suppress(InputError):
        if is_imu(path) and not gnss.is_bare_gnss(path):
            return "imu"
    with suppress(InputError):
        if gnss.is_gnss(path) or gnss.is_bare_gnss(path):
            return "gnss"
        if opens(path, tum.names_a_pose):
            return "lidar_poses"
        if opens(path, names_a_speed):
            return "wheels"
        return {7: "imu", 8: "lidar_poses", 12: "lidar_poses"}.get(len(Table(path, "").first))
    return None


def _span(first: int, last: int) -> str:
    return f"{(last - first) / SECOND:.1f} s from {format_stamp(first)} UTC"


def _series(name: object, stamps: Array, what: str) -> str:
    real = stamps[stamps != 0]
    parts = [f"{len(real)} {what}", _span(real.min(), real.max()) if len(real) else "", describe.timing(real)]
    return f"{name}: " + ", ".join(filter(None, parts))


def _details(source: BagSource, topic: str) -> list[str]:
    """What the first messages of a topic show."""
    kind = source.bag.types[topic]
    messages = [
        message for _, message in islice(source.bag.read(topic), _IMU_SAMPLES if kind == topics.IMU else 1)
    ]
    if not messages:
        return []
    first = messages[0]
    if kind == topics.TRANSFORMS:
        return [topics.listed([f"{t.header.frame_id} > {t.child_frame_id}" for t in first.transforms])]
    lines = [f"frame {first.header.frame_id!r}"]
    if kind == topics.IMU:
        vectors = np.array(
            [[(v.x, v.y, v.z) for v in (m.angular_velocity, m.linear_acceleration)] for m in messages]
        )
        lines.append(describe.imu(vectors[:, 0], vectors[:, 1]))
    elif kind in topics.ROLES["points"].types:
        try:
            lines += describe.cloud(first, source.settings)
        except InputError as error:
            lines.append(str(error))
    elif hasattr(first, "width"):
        lines[0] += f", {first.width} x {first.height} {getattr(first, 'encoding', '')}".rstrip()
    return lines


def _of_bag(source: BagSource) -> list[str]:
    bag = source.bag
    series = {topic: array("q") for topic, kind in source.bag.types.items() if kind in _STAMPED}
    for time, topic, data in bag.messages(series):
        series[topic].extend((min(time, 2**62), header_stamp(bag.plain(data), bag.topics[topic].encoding)))
    lines = [f"{bag.path}: a bag of {_span(bag.start, bag.end)}"]
    for topic, channel in sorted(bag.topics.items()):
        lines.append(f"{topic} ({topics.short_type(channel.type)}): {bag.counts[topic]} messages")
        if series.get(topic):
            times, stamps = np.frombuffer(series[topic], np.int64).reshape(-1, 2).T
            lead = np.median(stamps - times) / SECOND
            lines[-1] += ", ".join(
                ["", *filter(None, [describe.timing(stamps)]), f"stamp - log time {lead:+.3f} s"]
            )
        if topic in series or source.bag.types.get(topic) == topics.TRANSFORMS:
            lines += [_INDENT + line for line in _details(source, topic)]
    return lines


def _of_drive(drive: KittiDrive) -> list[str]:
    lines = [f"{drive.folder}: a KITTI raw drive"]
    for path in sorted(drive.folder.glob("*/timestamps.txt")):
        stamps, files = read_stamps(path), data_files(path.parent)
        lines.append(
            _series(path.parent.name, stamps[[n for n in sorted(files) if n < len(stamps)]], "frames")
        )
        if path.parent.name == "velodyne_points" and files:
            check_scan(files[min(files)])
            lines.append(_INDENT + describe.layout(read_scan(files[min(files)], 0, 0.1)))
            lines.append(_INDENT + "point times come from azimuth, with the stamp at mid-sweep")
    return lines


def _of_folder(scans: ScanFolder) -> list[str]:
    lines = [f"{scans.files[0].suffix} files, timed by {scans.timed_by}"]
    lines += describe.cloud(scans.first_cloud(), scans.settings)
    return [_series(scans.folder, scans.stamps, "scans"), *(_INDENT + line for line in lines)]


def of_input(path: Path, config: Path | None) -> list[str]:
    if path.suffix == ".cdr" and require_file(path) <= MAX_MESSAGE_BYTES:
        message = deserialize(path.read_bytes(), topics.CLOUD, "cdr")
        if message is not None:
            details = describe.cloud(message, load_settings(config))
            return [f"{path}: one serialised PointCloud2", *(_INDENT + line for line in details)]
    try:
        source = open_source(path, config, DropLog())
    except SettingNeeded:  # it is listed among the problems
        return [f"{path}: {len(scan_files(path))} scans with no times"]
    if isinstance(source, ScanFolder):
        return _of_folder(source)
    if isinstance(source, KittiDrive):
        return _of_drive(source)
    assert isinstance(source, BagSource)
    return _of_bag(source)


def of_gnss(path: Path, near: int | None, settings: Settings) -> list[str]:
    epochs = read_gnss(path, DropLog(), near, settings)
    fixes = [epoch for epoch in epochs if isinstance(epoch, GnssFix)]
    place = (
        f"{np.degrees(fixes[0].latitude):.6f}, {np.degrees(fixes[0].longitude):.6f}, {fixes[0].height:.1f} m"
    )
    details = [f"first fix {place}", f"{sum(isinstance(e, GnssVelocity) for e in epochs)} velocities"]
    if sigmas := [np.sqrt(np.trace(fix.covariance[:2, :2])) for fix in fixes if fix.covariance is not None]:
        details.append(f"median horizontal sigma {np.median(sigmas):.3f} m")
    return [_series(path, np.array([fix.stamp for fix in fixes]), "fixes"), _INDENT + ", ".join(details)]


def of_file(flag: str, path: Path, near: int | None, settings: Settings) -> list[str]:
    """A file on its own, for when it cannot be opened as part of a recording."""
    if flag == "gnss":
        return of_gnss(path, near, settings)
    if flag == "wheels":
        return [_series(path, read_wheels(path, settings, DropLog(), lambda: near).stamps, "speeds")]
    if path.is_dir():
        return [f"{path}: a folder"]
    if flag == "imu":
        return [f"{path}: a table of {len(Table(path, 'IMU samples').first)} columns"]
    return [_series(path, tum.read_trajectory(path, by_hand=settings.input.columns.poses).stamps, "poses")]


def of_stream(recording: Recording, sensor: str, path: Path) -> list[str]:
    stream = recording.files[sensor]
    if sensor == "gnss":
        return of_gnss(path, recording.span[0], recording.settings)
    if sensor != "imu":
        return [_series(path, stream.stamps, "speeds" if sensor == "odometer" else "poses")]
    samples = islice(stream.read(), _IMU_SAMPLES)
    vectors = np.array([(s.angular_rate, s.specific_force) for s in samples if isinstance(s, ImuSample)])
    return [
        _series(path, stream.stamps, "samples"),
        _INDENT + "in SI units " + describe.imu(vectors[:, 0], vectors[:, 1]),
    ]

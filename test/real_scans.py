"""The public scan sequences, for tests and benchmarks."""

import json
import lzma
from pathlib import Path

import numpy as np

from msnav.core.estimates import Reference
from msnav.core.measurements import ImuSample, Scan
from msnav.geometry.trajectory import Trajectory
from msnav.simulation.export import write_drive


def _stamps(seconds):
    return np.rint(seconds * 1e6).astype(np.int64) * 1000


def read_scans(folder: Path):
    """Each coordinate is stored as zigzag-coded differences, with one plane for each of their bytes."""
    unit = json.loads((folder / "meta.json").read_text())["unit_m"]
    seconds, sizes = np.loadtxt(folder / "scans.csv", delimiter=",", unpack=True)
    planes = np.frombuffer(lzma.decompress((folder / "points.xz").read_bytes()), np.uint8).reshape(4, 3, -1)
    codes = np.tensordot((1, 1 << 8, 1 << 16), planes[:3], 1)
    points = unit * np.where(codes % 2, -(codes + 1) // 2, codes // 2).cumsum(axis=1).T
    parts = np.split(np.ascontiguousarray(points, np.float32), sizes.cumsum().astype(int)[:-1])
    return [Scan(stamp, part, None) for stamp, part in zip(_stamps(seconds).tolist(), parts, strict=True)]


def read_reference(folder: Path):
    rows = np.loadtxt(folder / "reference.tum")
    return Trajectory(_stamps(rows[:, 0]), rows[:, 1:4], rows[:, 4:])


def write_bag(folder: Path, out: Path):
    """A sequence that has an IMU, as out/bag, which is returned. Its scans are already deskewed."""
    rows = np.loadtxt(folder / "imu.csv.gz", delimiter=",")
    samples = [ImuSample(t, r[1:4], r[4:7]) for t, r in zip(_stamps(rows[:, 0]).tolist(), rows, strict=True)]
    mount = {"translation_m": json.loads((folder / "meta.json").read_text())["lidar_in_body_m"]}
    config = {"input": {"point_time_field": "none"}, "lidar": {"body_from_lidar": mount}}
    out.mkdir(parents=True, exist_ok=True)
    measurements = sorted(samples + read_scans(folder), key=lambda measurement: measurement.stamp)
    write_drive(out, measurements, Reference(read_reference(folder), None), config, None)
    return out / "bag"

"""The LiDAR front end beside rko-lio and small_gicp, on real carried sequences and on a street with no IMU.

Each peer runs at two resolutions, and its better one is shown. ATE is the RMS distance from the reference
after the best rigid fit, as far as a method gets.
The references are other odometries' results, good to about 0.1 m.

Usage: MSNAV_TEST_DATA=DIR python benchmarks/lidar_scans.py
"""

from __future__ import annotations

import json
import lzma
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from lidar_peers import Method, Msnav, RkoLio, Vgicp, feed
from rko_lio.rko_lio_pybind import RegistrationError
from scipy.spatial.transform import Rotation
from tables import print_table

from msnav.core.measurements import ImuSample, Scan
from msnav.core.schema import Extrinsic
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.ins.settings import ImuSettings
from msnav.lidar.settings import LidarSettings

STARTS = (0, 1, 2, 3, 5, 10, 20, 40, 60, 80)  # scans
VOXELS = (1.0, 0.5)  # m, for the peers


@dataclass(frozen=True)
class Sequence:
    settings: LidarSettings
    scans: list[Scan]
    imu: list[ImuSample]
    places: dict[int, Array]  # of the reference, by the scans' stamps


def read(folder: Path) -> Sequence:
    """Coordinates are packed as zigzag-coded differences of whole units, in four planes of bytes."""
    meta, table = (
        json.loads((folder / "meta.json").read_text()),
        np.loadtxt(folder / "scans.csv", delimiter=","),
    )
    packed = np.frombuffer(lzma.decompress((folder / "points.xz").read_bytes()), np.uint8)
    codes = packed.reshape(4, -1).T.copy().view("<i4").reshape(3, -1)
    points = (np.where(codes % 2, -(codes + 1) // 2, codes // 2).cumsum(axis=1).T * meta["unit_m"]).astype(
        "f4", "C"
    )
    stamps, ends = [round(t * SECOND) for t in table[:, 0]], table[:, 1].cumsum().astype(int)
    imu = np.loadtxt(path, delimiter=",") if (path := folder / "imu.csv.gz").exists() else []
    reference = np.loadtxt(path)[:, 1:4] if (path := folder / "reference.tum").exists() else []
    return Sequence(
        LidarSettings(
            body_from_lidar=Extrinsic.of(Pose(np.eye(3), np.array(meta["lidar_in_body_m"], float)))
        ),
        [Scan(stamp, part, None) for stamp, part in zip(stamps, np.split(points, ends[:-1]), strict=True)],
        [ImuSample(round(row[0] * SECOND), row[1:4], row[4:7]) for row in imu],
        dict(zip(stamps, reference, strict=False)),
    )


def run(kind: type[Method], voxel: float, sequence: Sequence, start: int) -> Method:
    scans = sequence.scans[start:]
    imu = [sample for sample in sequence.imu if sample.stamp > scans[0].stamp - SECOND]
    options = {Msnav: (ImuSettings() if imu else None,), RkoLio: (voxel, False), Vgicp: (voxel,)}
    method = kind(sequence.settings, 1, *options[kind])
    with suppress(RegistrationError):  # rko-lio gives up where it finds no correspondences
        feed([method], sorted([*imu, *scans], key=lambda measurement: measurement.stamp))
    return method


def error(method: Method, sequence: Sequence) -> float:
    """The ATE, or with no reference the distance from end to end."""
    ours = np.array([pose.translation for pose in method.poses])
    if not sequence.places:
        return float(np.linalg.norm(ours[-1] - ours[0]))
    theirs = np.array([sequence.places[stamp] for stamp in method.stamps])
    ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    return float(Rotation.align_vectors(theirs, ours)[1] / np.sqrt(len(ours)))


def rows(folder: Path) -> Iterator[list[str]]:
    for names, starts in (
        (("avia_hku1", "avia_hku2"), STARTS),
        (("e1r_indoor",), (0,)),
        (("hdl32_street",), (0,)),
    ):
        sequences = [read(folder / name) for name in names]
        for kind in (Msnav, RkoLio, Vgicp) if sequences[0].imu else (Msnav, Vgicp):
            results = []
            for voxel in VOXELS[: 1 if kind is Msnav or not sequences[0].places else None]:
                runs = ((run(kind, voxel, one, start), one) for one in sequences for start in starts)
                errors, times = zip(*((error(*pair), np.mean(pair[0].seconds)) for pair in runs), strict=True)
                results.append((np.median(errors), max(errors), 1e3 * np.mean(times), voxel))
            median, worst, milliseconds, voxel = min(results)
            label = kind.name if kind is Msnav else f"{kind.name}, {voxel} m"
            yield [" and ".join(names), label, f"{median:.3f}", f"{worst:.3f}", f"{milliseconds:.1f}"]


if __name__ == "__main__":
    header = ["Sequence", "Method", "Median ATE or length, m", "Worst, m", "Time a scan, ms"]
    print_table(header, rows(Path(os.environ["MSNAV_TEST_DATA"]) / "scans"))

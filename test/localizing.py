"""Maps and runs to localize in them, simulated and real. The localization benchmark uses these too."""

import json
from collections import Counter
from types import SimpleNamespace

import numpy as np
from real_scans import read_reference, read_scans

from msnav.core.measurements import ImuSample
from msnav.formats.config import load_settings
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.offline import process


def write_pcd(path, points):
    fields = "VERSION 0.7\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nCOUNT 1 1 1\n"
    header = f"{fields}WIDTH {len(points)}\nHEIGHT 1\nPOINTS {len(points)}\nDATA binary\n"
    path.write_bytes(header.encode() + np.asarray(points, "<f4").tobytes())
    return path


def surveyed(simulation, every_s=0.4):
    """One sweep now and then, placed by the truth in the simulation's frame."""
    lidar = simulation.lidar
    for time in np.arange(0.0, simulation.duration - 0.2, every_s):
        for labelled in lidar.scans(start_s=time, end_s=time + 0.1001):
            yield lidar.true_points(labelled.scan, simulation.frame)


def localize(prior, measurements, settings, sensors=("imu", "lidar"), smooth=False):
    """As ``msnav run --map`` does."""
    parts = {"sensors": frozenset(sensors), "measurements": lambda: measurements, "counts": Counter()}
    return process(SimpleNamespace(name="run", settings=settings, span=(0, 1), **parts), smooth, prior=prior)


class ScanSequence:
    """One of the public sequences that have a reference."""

    def __init__(self, data, name):
        self.folder = data / "scans" / name
        self.scans, self.reference = read_scans(self.folder), read_reference(self.folder)
        self.lever = json.loads((self.folder / "meta.json").read_text())["lidar_in_body_m"]
        mount = {"body_from_lidar": {"translation_m": self.lever}}
        self.settings = load_settings(None, {"input": {"point_time_field": "none"}, "lidar": mount})

    def cloud(self):
        """Placed by the reference."""
        poses = map(self.reference.pose, range(len(self.scans)))
        return np.vstack(
            [pose.apply(s.points + self.lever) for pose, s in zip(poses, self.scans, strict=True)]
        )

    def measurements(self, first=0, last=None):
        scans, rows = self.scans[first:last], np.loadtxt(self.folder / "imu.csv.gz", delimiter=",")
        stamps = np.rint(rows[:, 0] * 1e6).astype(np.int64) * 1000
        kept = (stamps > scans[0].stamp - SECOND) & (stamps < scans[-1].stamp + SECOND // 5)
        samples = [
            ImuSample(t, r[1:4], r[4:7]) for t, r in zip(stamps[kept].tolist(), rows[kept], strict=True)
        ]
        return sorted(samples + scans, key=lambda measurement: measurement.stamp)


def hku2_in_hku1(hku2, map_from_hku1):
    """The reference of the second Avia loop, in a map of the first."""
    joint = Pose.from_matrix(np.loadtxt(hku2.folder / "hku1_from_hku2.txt"))
    return hku2.reference.transformed(map_from_hku1 @ joint)


def errors_at(reference, track):
    """(n, 3) at the reference's stamps within the track, with no fit."""
    shared = reference.select(track.covers(reference.stamps))
    return track.at(shared.stamps).positions - shared.positions

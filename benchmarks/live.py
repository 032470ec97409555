"""The whole graph on KITTI drive 0005: does it keep up, how late is the IMU-rate output, how fast can it go?

The drive's OXTS has 10 Hz. It is interpolated to 100 Hz, so that the nodes carry a real IMU's load.
"""

import argparse
import json
import os
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
from ros_rig import Rig  # isort: split

from nav_msgs.msg import Odometry
from sensor_msgs.msg import Imu

from msnav.core.measurements import ImuSample
from msnav.formats.bags.writer import BagWriter
from msnav.formats.recording import open_recording

DRIVE = "kitti/2011_09_26/2011_09_26_drive_0005_sync"
MSNAV = [sys.executable, "-m", "msnav"]


def write_bag(drive: Path, bag: Path) -> None:
    recording = open_recording(drive)
    imu = [m for m in open_recording(drive, sensors="imu").measurements() if isinstance(m, ImuSample)]
    known = np.array([sample.stamp - imu[0].stamp for sample in imu])
    times = np.arange(0, known[-1], 10_000_000)
    values = np.array([(*sample.angular_rate, *sample.specific_force) for sample in imu])
    dense = np.column_stack([np.interp(times, known, column) for column in values.T])
    samples = [
        ImuSample(imu[0].stamp + int(t), row[:3], row[3:]) for t, row in zip(times, dense, strict=True)
    ]
    settings = recording.plain_settings
    with BagWriter(bag, settings, settings.model_dump(mode="json", exclude_defaults=True)) as writer:
        for measurement in recording.measurements():
            while samples and samples[0].stamp <= measurement.stamp:
                writer.write(samples.pop(0))
            if not isinstance(measurement, ImuSample):
                writer.write(measurement)


def clock(rig: Rig, topic: str, kind: type, event: str) -> dict[int, int]:
    """Fills with the middleware's own time of an event, for each message by its stamp."""
    times = {}

    def note(data: bytes) -> None:
        seconds, nanoseconds = struct.unpack_from("<iI", data, 4)
        times[seconds * 10**9 + nanoseconds] = rig.spinner.info[event]

    rig.node.create_subscription(kind, topic, note, 5000, raw=True)
    return times


def measure(folder: Path, rate: float) -> str:
    out = folder / "live"
    with Rig() as rig:
        sent = clock(rig, "imu", Imu, "source_timestamp")
        arrived = clock(rig, "ins/odometry", Odometry, "received_timestamp")
        command = [*MSNAV, "live", folder / "bag", "--out", out, "--rate", str(rate), "--overwrite"]
        live = subprocess.Popen(
            command, env=rig.environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        rig.until(lambda: live.poll() is not None)
    if live.returncode:
        sys.exit(f"msnav live ended with code {live.returncode}")
    counts = json.loads((out / "metrics.json").read_text())["counts"]
    lag = [(arrived[stamp] - sent[stamp]) / 1e6 for stamp in arrived.keys() & sent.keys()]
    held = (max(sent) - min(sent)) / (sent[max(sent)] - sent[min(sent)])
    pairs = sum(count for key, count in counts.items() if key.startswith("stereo.pairs_"))
    apart = np.loadtxt(out / "fused.tum")[:, 1:4] - np.loadtxt(folder / "offline/fused.tum")[:, 1:4]
    return (
        f"| {rate or 'unlimited'} | {held:.2f} | {counts['lidar.scans']} of {counts['played.points']} "
        f"| {pairs} of {counts['played.left_image']} | {counts['imu.fused']} of {counts['played.imu']} "
        f"| {np.median(lag):.1f} / {np.percentile(lag, 99):.1f} "
        f"| {1e3 * np.linalg.norm(apart, axis=1).max():.3f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rates", nargs="*", type=float, default=[1.0, 2.0, 0.0])
    rates = parser.parse_args().rates
    if not os.environ.get("MSNAV_TEST_DATA"):
        sys.exit("Set MSNAV_TEST_DATA to the folder of unpacked public recordings.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_bag(Path(os.environ["MSNAV_TEST_DATA"], DRIVE), folder / "bag")
        subprocess.run(
            [*MSNAV, "run", folder / "bag", "--out", folder / "offline"], check=True, capture_output=True
        )
        print("| Rate asked | Rate held | Scans | Image pairs | IMU samples ", end="")
        print(
            "| Lag, median / 99th percentile (ms) | Largest distance from offline (mm) |\n" + "|---" * 7 + "|"
        )
        for rate in rates:
            print(measure(folder, rate), flush=True)


if __name__ == "__main__":
    main()

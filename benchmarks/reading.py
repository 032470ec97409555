"""How fast msnav reads an hour of 200 Hz IMU and a 120,000-point cloud, beside the libraries' own readers.

Usage: python benchmarks/reading.py        Prints the table in docs/data.md. The input is made here.
"""

import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from rosbags.highlevel import AnyReader

from msnav.core.measurements import Scan
from msnav.formats.bags.writer import BagWriter
from msnav.formats.messages.decode import Decoder
from msnav.formats.messages.encode import Encoder
from msnav.formats.messages.serialization import blank
from msnav.formats.recording import open_recording
from msnav.settings import Settings

SAMPLES, POINTS, CLOUDS = 720_000, 120_000, 200
START = 1_700_000_000


def seconds(work: Callable[[], Iterable[object]]) -> float:
    """CPU time, which other programs on the machine disturb less than wall time."""
    began = time.process_time()
    deque(work(), maxlen=0)
    return time.process_time() - began


def with_rosbags(path: Path) -> Iterable[object]:
    with AnyReader([path]) as reader:
        for link, _, raw in reader.messages():
            yield reader.deserialize(raw, link.msgtype)


def imu_rows(folder: Path) -> list[tuple[str, str, str]]:
    values = np.random.default_rng(0).normal((0, 0, 9.8, 0, 0, 0), 0.01, (SAMPLES, 6))
    csv, bag = folder / "imu.csv", folder / "bag"
    table = np.c_[START + np.arange(SAMPLES) / 200, values]
    np.savetxt(csv, table, "%.6f", ",", header="time,ax,ay,az,gx,gy,gz", comments="")
    with BagWriter(bag, Settings()) as writer:
        for sample in open_recording(None, imu=csv).measurements():
            writer.write(sample)
    return [
        (
            "An hour of 200 Hz IMU from CSV",
            f"{seconds(lambda: open_recording(None, imu=csv).measurements()):.1f} s",
            f"{seconds(lambda: np.genfromtxt(csv, delimiter=',', names=True)):.1f} s, `numpy.genfromtxt`",
        ),
        (
            "The same from MCAP",
            f"{seconds(lambda: open_recording(bag).measurements()):.1f} s",
            f"{seconds(lambda: with_rosbags(bag)):.1f} s, `rosbags`",
        ),
    ]


def cloud_row() -> tuple[str, str, str]:
    points = np.random.default_rng(0).normal(0, 20, (POINTS, 3)).astype(np.float32)
    times = np.linspace(0, 0.1, POINTS, dtype=np.float32)
    scan = Scan(START * 10**9, points, times, times, np.zeros(POINTS, np.uint16))
    ((_, message),) = Encoder(Settings(), blank).encode(scan)
    decoder = Decoder(Settings())
    own = seconds(lambda: (decoder.scan(message) for _ in range(CLOUDS)))
    floor = seconds(lambda: (message.data.copy() for _ in range(CLOUDS)))
    return (
        "Decoding a cloud of 120,000 points",
        f"{own / CLOUDS * 1e3:.2f} ms",
        f"{floor / CLOUDS * 1e3:.2f} ms, copying its bytes",
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = [*imu_rows(Path(folder)), cloud_row()]
    print("| Task | msnav | For comparison |\n|---|---|---|")
    for row in rows:
        print(f"| {' | '.join(row)} |")


if __name__ == "__main__":
    main()

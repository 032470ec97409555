"""How fast msnav reads an hour of 200 Hz IMU and a 120,000-point cloud, beside the libraries' own readers.

Usage: python benchmarks/reading.py        Prints the tables in docs/data.md. The input is made here.
"""

import logging
import tempfile
import time
import tracemalloc
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from mcap.reader import NonSeekingReader, SeekingReader
from mcap.writer import Writer as McapWriter
from rosbags.highlevel import AnyReader
from tables import print_table

from msnav.core.measurements import Scan
from msnav.formats.bags.bag import Bag
from msnav.formats.bags.writer import BagWriter
from msnav.formats.drop_log import DropLog
from msnav.formats.messages.decode import Decoder
from msnav.formats.messages.encode import Encoder
from msnav.formats.messages.serialization import blank
from msnav.formats.recording import open_recording
from msnav.settings import Settings

SAMPLES, POINTS, CLOUDS = 720_000, 120_000, 200
TOPICS = ["/imu", "/points", "/tf_static"]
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


def bag_rows(folder: Path) -> list[list[str]]:
    """Raw messages of a minute of IMU and clouds in zstd chunks, by msnav and by the two libraries."""
    path, cut, random = folder / "mixed.mcap", folder / "cut.mcap", np.random.default_rng(0)
    with path.open("wb") as file:
        writer = McapWriter(file)
        writer.start("ros2")
        schema = writer.register_schema("std_msgs/msg/String", "ros2msg", b"string data")
        imu, points, static = (writer.register_channel(name, "cdr", schema) for name in TOPICS)
        cloud = random.integers(0, 16, 16 * 30_000, np.uint8).tobytes()
        writer.add_message(static, 0, bytes(200), 0)
        for tick in range(12_000):
            writer.add_message(imu, tick, random.bytes(320), tick)
            if tick % 20 == 0:
                writer.add_message(points, tick, cloud, tick)
        writer.finish()
    cut.write_bytes(path.read_bytes()[: path.stat().st_size // 2])

    def by_rosbags(path: Path, topics: list[str]) -> Iterable[object]:
        with AnyReader([path]) as reader:
            yield from reader.messages([link for link in reader.connections if link.topic in topics])

    def by_mcap(kind: type, path: Path, topics: list[str]) -> Iterable[object]:
        with path.open("rb") as file:
            yield from kind(file).iter_messages(topics, log_time_order=kind is SeekingReader)

    def measured(reader: Callable[[Path, list[str]], Iterable[object]]) -> list[str]:
        times = [min(seconds(partial(reader, path, some)) for _ in range(3)) for some in (TOPICS, TOPICS[2:])]
        tracemalloc.start()
        deque(reader(path, TOPICS), maxlen=0)
        peak, kept = tracemalloc.get_traced_memory()[1], 0
        tracemalloc.stop()
        with suppress(Exception):  # each library has errors of its own
            for _ in reader(cut, TOPICS):
                kept += 1
        return [*(f"{1e3 * each:.0f} ms" for each in times), f"{peak / 1e6:.0f} MB", f"{kept:,}"]

    logging.disable(logging.WARNING)
    return [
        ["msnav", *measured(lambda path, topics: Bag(path, DropLog()).messages(topics))],
        ["`rosbags`", *measured(by_rosbags)],
        ["`mcap`, by its index", *measured(partial(by_mcap, SeekingReader))],
        ["`mcap`, streaming", *measured(partial(by_mcap, NonSeekingReader))],
    ]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_table(["Task", "msnav", "For comparison"], [*imu_rows(Path(folder)), cloud_row()])
        heads = ["Reader", "All topics", "`/tf_static` alone", "Peak memory", "Messages from half the file"]
        print_table(heads, bag_rows(Path(folder)))


if __name__ == "__main__":
    main()

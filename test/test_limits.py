"""Input past each limit is refused by the real command line, under a cap on memory and CPU time."""

import resource
import struct

import made_inputs as made
import pytest
import zstandard
from made_inputs import MS, T0

from msnav.core import limits

MEMORY_BYTES, CPU_SECONDS = 1200 * 2**20, 20


def capped():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))


def zeros_packed(size, head=b""):
    packer = zstandard.ZstdCompressor(level=1).compressobj()
    return (
        packer.compress(head)
        + b"".join(packer.compress(bytes(2**20)) for _ in range(size >> 20))
        + packer.flush()
    )


def with_config(folder, text):
    (folder / "c.yaml").write_text(text)
    return [made.kitti_drive(folder, 1), "--config", folder / "c.yaml"]


def with_imu(folder, path):
    return [made.kitti_drive(folder, 1), "--imu", path]


def many_points(folder):
    message = made.cloud(made.sweep(2, 8)[0], frame="imu")
    message.height = message.width = 60_000
    return [made.mcap_file(folder / "a.mcap", [*made.imu_run(5), ("/points", T0, message)])]


def large_scan_file(folder):
    drive = made.kitti_drive(folder, 1)
    with (drive / "velodyne_points/data/0000000000.bin").open("wb") as file:
        file.truncate(2**32)
    return [drive]


def large_file_in_a_folder(folder):
    (folder / "scans").mkdir()
    with (folder / "scans/1.5.pcd").open("wb") as file:
        file.truncate(2**32)
    return [folder / "scans"]


def large_image(folder):
    drive = made.kitti_drive(folder, 1)
    path = drive / "image_00/data/0000000000.png"
    path.write_bytes(path.read_bytes()[:16] + struct.pack(">II", 30_000, 30_000) + path.read_bytes()[24:])
    return [drive]


def large_message(folder):
    packed = zeros_packed(limits.MAX_MESSAGE_BYTES + 2**20)
    return [made.mcap_file(folder / "a.mcap", [("/imu", T0, ("sensor_msgs/msg/Imu", "cdr", packed))])]


def large_chunk(folder):
    packed = zeros_packed(2 * limits.MAX_CHUNK_BYTES)
    body = struct.pack("<QQQII4sQ", T0, T0, 1, 0, 4, b"zstd", len(packed)) + packed
    (folder / "a.mcap").write_bytes(b"\x89MCAP0\r\n" + struct.pack("<BQ", 6, len(body)) + body)
    return [folder / "a.mcap"]


def long_line(folder):
    (folder / "a.csv").write_text("1," * limits.MAX_LINE_CHARACTERS)
    return with_imu(folder, folder / "a.csv")


def clock_jump(folder):
    later = [("/imu", T0 + (5000 + i) * MS, made.imu(T0 + 10**15 + i * MS)) for i in range(9)]
    return [made.mcap_file(folder / "a.mcap", made.imu_run(400) + later)]


def long_gap(folder):
    path = made.imu_csv(folder / "a.csv")
    path.write_text(path.read_text() + "1800000000,0,0,9.8,0,0,0\n")
    return with_imu(folder, path)


ALIASES = "a0: &a0 [0, 0]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))
PAST = {
    "points in a message": (many_points, limits.MAX_POINTS_PER_SCAN),
    "points in a file": (large_scan_file, limits.MAX_POINTS_PER_SCAN),
    "scan file size": (large_file_in_a_folder, f"{limits.MAX_MESSAGE_BYTES >> 20} MiB"),
    "pixels": (large_image, limits.MAX_IMAGE_PIXELS),
    "message size": (large_message, f"{limits.MAX_MESSAGE_BYTES >> 20} MiB"),
    "chunk size": (large_chunk, f"{limits.MAX_CHUNK_BYTES >> 20} MiB"),
    "config size": (lambda f: with_config(f, "#" * (limits.MAX_CONFIG_BYTES + 1)), "1 MiB"),
    "YAML nesting": (lambda f: with_config(f, "a: " + "[" * 100_000), limits.MAX_YAML_DEPTH),
    "YAML aliases": (lambda f: with_config(f, ALIASES), limits.MAX_YAML_VALUES),
    "line length": (long_line, limits.MAX_LINE_CHARACTERS),
    "IMU rate": (lambda f: with_imu(f, made.imu_csv(f / "a.csv", step=5e-5)), limits.MAX_IMU_RATE_HZ),
    "gap in a file": (long_gap, limits.MAX_GAP_S),
    "gap in a bag": (clock_jump, limits.MAX_GAP_S),
}


@pytest.mark.parametrize("limit", PAST)
def test_past_a_limit_the_input_is_refused(msnav, tmp_path, limit):
    make, figure = PAST[limit]
    source, *flags = make(tmp_path)
    said = msnav("convert", source, tmp_path / "out", *flags, code=2, preexec_fn=capped).stderr
    assert f"limit of {figure}" in said
    assert not (tmp_path / "out").exists()


def test_too_long_a_simulation_is_refused(msnav, tmp_path):
    (tmp_path / "s.yaml").write_text(f"duration_s: {limits.MAX_SIMULATED_S + 1}\n")
    said = msnav("simulate", tmp_path / "s.yaml", "--out", tmp_path / "out", code=2, preexec_fn=capped).stderr
    assert "duration_s" in said and str(limits.MAX_SIMULATED_S) in said


def test_input_at_the_limits_is_read(msnav, tmp_path):
    path = made.imu_csv(tmp_path / "a.csv", 2000, made.KITTI_T0 / 1e9, 1 / limits.MAX_IMU_RATE_HZ)
    drive = made.kitti_drive(tmp_path, 1)
    with (drive / "velodyne_points/data/0000000000.bin").open("wb") as file:
        file.truncate(16 * limits.MAX_POINTS_PER_SCAN)
    msnav("convert", drive, tmp_path / "out", "--imu", path, preexec_fn=capped)
    assert (tmp_path / "out/out.mcap").stat().st_size > 20 * limits.MAX_POINTS_PER_SCAN

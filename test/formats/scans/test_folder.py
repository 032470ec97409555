"""PCD files are written by pypcd4, and PLY files by trimesh or by hand."""

import contextlib
import random

import made_inputs as made
import numpy as np
import pypcd4
import pytest
import trimesh
from made_inputs import MS, T0, of_kind

from msnav.core.measurements import GnssFix, ImuSample, Scan
from msnav.errors import InputError
from msnav.formats.recording import open_recording
from msnav.formats.scans.point_files import read_points
from msnav.inspection.findings import inspect_input

POINTS = np.random.default_rng(0).integers(-400, 400, (200, 3)).astype(np.float32) / 16
OFFSETS = np.arange(200) * MS // 2
KINDS = [
    "ascii.pcd",
    "binary.pcd",
    "binary_compressed.pcd",
    "ascii.ply",
    "little.ply",
    "big.ply",
    "kitti.bin",
]


def write(stem, kind="binary.pcd", points=POINTS):
    storage, suffix = kind.split(".")
    path = stem.parent / f"{stem.name}.{suffix}"
    path.parent.mkdir(exist_ok=True, parents=True)
    columns = [*points.T, np.full(200, 7), OFFSETS]
    if suffix == "pcd":
        names, types = ("x", "y", "z", "intensity", "t"), (*[np.float32] * 3, np.uint8, np.uint32)
        pypcd4.PointCloud.from_points(columns, names, types).save(path, pypcd4.Encoding(storage))
    elif suffix == "ply":
        form = "ascii" if storage == "ascii" else f"binary_{storage}_endian"
        head = f"ply\r\nformat {form} 1.0\r\ncomment made up\r\nelement vertex 200\r\n"
        head += "".join(f"property double {axis}\r\n" for axis in "xyz")
        head += "property uchar scalar_Intensity\r\nproperty uint32 t\r\nelement camera 0\r\nend_header\r\n"
        order = ">" if storage == "big" else "<"
        rows = np.rec.fromarrays(columns, formats=[order + code for code in ("f8", "f8", "f8", "u1", "u4")])
        text = "".join(" ".join(map(str, row)) + " \r\n" for row in rows.tolist())
        path.write_bytes(head.encode() + (text.encode() if storage == "ascii" else rows.tobytes()))
    else:
        np.column_stack(columns[:4]).astype("<f4").tofile(path)
    return path


def folder_of(tmp_path, names, kind="binary.pcd"):
    for name in names:
        write(tmp_path / "scans" / name, kind)
    return tmp_path / "scans"


def stamps_of(folder, config=None):
    return [scan.stamp for scan in of_kind(open_recording(folder, config), Scan)]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_file_gives_its_points(tmp_path, kind):
    folder = folder_of(tmp_path, ["1700000000.0", "1700000000.1"], kind)
    first, second = of_kind(open_recording(folder), Scan)
    assert (first.stamp, second.stamp) == (T0, T0 + 100 * MS)
    assert np.array_equal(second.points, POINTS) and (second.intensities == 7).all()
    assert second.times is None if kind == "kitti.bin" else second.times == pytest.approx(OFFSETS / 1e9)


@pytest.mark.parametrize("encoding", ["ascii", "binary"])
def test_a_ply_file_of_another_writer(tmp_path, encoding):
    (tmp_path / "a.ply").write_bytes(trimesh.PointCloud(POINTS).export(file_type="ply", encoding=encoding))
    assert np.array_equal(read_points(tmp_path / "a.ply")["z"], POINTS[:, 2])


def test_padding_rows_and_nan_as_pcl_writes_them(tmp_path):
    head = (
        "FIELDS x y z _ ring _\nSIZE 4 4 4 1 2 1\nTYPE F F F U U U\nCOUNT 1 1 1 4 1 14\nWIDTH 2\nHEIGHT 2\n"
    )
    rows = np.zeros(4, [("xyz", "<f4", 4), ("ring", "<u2", 8)])
    rows["xyz"][:3], rows["xyz"][3], rows["ring"][:, 0] = (1, 2, 3, 1), np.nan, range(4)
    (tmp_path / "0.5.pcd").write_bytes(f"{head}DATA binary\n".encode() + rows.tobytes() + bytes(4000))
    [scan] = of_kind(open_recording(tmp_path), Scan)
    assert scan.points[:3].tolist() == [[1, 2, 3]] * 3 and scan.rings.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "names",
    [
        ["1700000000.050000", "1700000000.150000"],
        ["1700000000050", "1700000000150"],
        ["hdl32_1700000000050000000", "hdl32_1700000000150000000"],
        ["cloud_1700000000_50000000", "cloud_1700000000_150000000"],
        ["1700000000_050000", "1700000000_150000"],
        ["7_1700000000.15", "8_1700000000.05", "map", "._9_1700000000.25"],
    ],
)
def test_names_give_the_times(tmp_path, names):
    assert stamps_of(folder_of(tmp_path, names)) == [T0 + 50 * MS, T0 + 150 * MS]


@pytest.mark.parametrize(
    ("name", "text", "expected_ms"),
    [
        ("times.txt", "0.000000e+00\n1.000000e-01\n2.5e-01\n", [0, 100, 250]),
        ("scans/times.csv", "\ufefftime\r\n1,5\r\n1,6\r\n\r\n1,7\r\n", [1500, 1600, 1700]),
        ("timestamps.txt", "".join(f"1970-01-01 00:00:{i:02}.5\n" for i in range(11)), [1500, 2500, 10500]),
    ],
)
def test_a_times_file_goes_by_order_or_else_by_frame_number(tmp_path, name, text, expected_ms):
    folder = folder_of(tmp_path, ["1", "2", "10"], "kitti.bin")
    (tmp_path / name).write_text(text)
    assert [stamp // MS for stamp in stamps_of(folder)] == expected_ms
    assert stamps_of(tmp_path) == stamps_of(folder)


def test_frame_numbers_need_a_rate_and_a_missing_frame_leaves_a_gap(tmp_path):
    folder = folder_of(tmp_path, ["frame_8", "frame_9", "frame_11"])
    with pytest.raises(InputError, match=r"times\.txt.*input\.scan_rate_hz"):
        open_recording(folder)
    assert inspect_input(folder).guesses == {"input.scan_rate_hz": 10.0}
    config = made.config_file(tmp_path, input={"scan_rate_hz": 20})
    assert [stamp // MS for stamp in stamps_of(folder, config)] == [0, 50, 150]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("0.1\n0.2\n", "2 times for 3 scans"),
        ("0 0.1\n1 0.2\n2 0.3\n", "line 1"),
        ("0\n100\n200\n", "100 s apart"),
    ],
)
def test_a_times_file_that_does_not_fit_is_refused(tmp_path, text, said):
    folder = folder_of(tmp_path, ["1", "2", "3"])
    (folder / "times.txt").write_text(text)
    with pytest.raises(InputError, match=said):
        open_recording(folder)


def test_bin_files_of_another_layout_are_refused(tmp_path):
    for frame in range(8):
        np.ones((100 + frame, 5), np.float32).tofile(tmp_path / f"{frame}.5.bin")
    with pytest.raises(InputError, match="x, y, z and intensity"):
        open_recording(tmp_path)


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_that_is_cut_short_costs_only_itself(tmp_path, kind, caplog):
    folder = folder_of(tmp_path, ["1.0", "1.1", "1.2"], kind)
    first = min(folder.iterdir())
    first.write_bytes(first.read_bytes()[:-101])
    recording = open_recording(folder)
    assert [scan.stamp // MS for scan in of_kind(recording, Scan)] == [1100, 1200]
    assert recording.counts["lidar.damaged"] == 1 and f"{first} is cut short" in caplog.text


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_any_damage_gives_a_scan_or_an_input_error(tmp_path, kind):
    path, rng, read = write(tmp_path / "1.5", kind), random.Random(kind), 0
    whole = path.read_bytes()
    for _ in range(80):
        data, at = bytearray(whole), rng.randrange(300)
        data[at : at + rng.randrange(5)] = rng.choice(
            [b"", b"9" * 12, b"-", b" ", b"\n", b"0", rng.randbytes(4)]
        )
        path.write_bytes(data)
        with contextlib.suppress(InputError):
            [scan] = of_kind(open_recording(tmp_path), Scan)
            read += scan.points.shape[1] == 3
    assert read > 0


def test_a_header_past_the_limit_is_refused_before_anything_is_read(tmp_path):
    path = write(tmp_path / "1.5", "binary_compressed.pcd")
    path.write_bytes(path.read_bytes().replace(b"POINTS 200", b"POINTS 4000001"))
    with pytest.raises(InputError, match="limit of 4000000 points"):
        open_recording(tmp_path)


def test_an_imu_and_fixes_join_the_scans_and_a_converted_bag_holds_them_all(msnav, tmp_path, caplog):
    folder = folder_of(tmp_path, ["1700000000.5", "1700000000.6"])
    imu, gnss = made.imu_csv(tmp_path / "imu.csv"), tmp_path / "gnss.pos"
    gnss.write_text(made.POS_HEADER + "\n2023/11/14 22:13:38.5 48.1 11.2 500 1 9 .1 .1 .2 0 0 0\n")
    with pytest.raises(InputError, match=r"lidar\.body_from_lidar"):
        open_recording(folder, imu=imu)
    assert not open_recording(folder, gnss=gnss).settings.input.has_imu and "not fused: gnss" in caplog.text
    config = made.config_file(tmp_path, lidar={"body_from_lidar": {}})
    msnav("convert", folder, tmp_path / "bag", "--imu", imu, "--gnss", gnss, "--config", config)
    bag = open_recording(tmp_path / "bag")
    assert [len(of_kind(bag, kind)) for kind in (ImuSample, Scan, GnssFix)] == [150, 2, 1]
    said = inspect_input(folder, config, files={"imu": imu}).report()
    assert "2 scans" in said and "timed by their names" in said and "sensors: imu, lidar" in said


def test_numbers_that_repeat_are_not_taken_for_seconds(tmp_path):
    with pytest.raises(InputError, match="nothing says when"):
        open_recording(folder_of(tmp_path, ["1", "2", "2 copy", "3", "4"]))

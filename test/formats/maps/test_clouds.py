"""Maps from other tools, whole and damaged."""

import laspy
import numpy as np
import pytest
from localizing import write_pcd
from pypcd4 import Encoding, PointCloud
from pyproj import CRS, Transformer

from msnav.errors import InputError
from msnav.formats.maps import clouds
from msnav.formats.maps.clouds import open_cloud, open_map
from msnav.formats.maps.saved import MapIndex, MapOrigin, write_cloud

POINTS = np.random.default_rng(0).uniform(-1, 1, (20_000, 3)) * (40, 30, 3)


def write_las(path, points, crs=None):
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.scales, header.offsets = np.full(3, 1e-3), points[0].round()
    if crs:
        header.add_crs(CRS(crs))
    cloud = laspy.LasData(header)
    cloud.xyz = points
    cloud.write(path)
    return path


def write(path, points):
    if path.suffix == ".pcd":
        PointCloud.from_xyz_points(points.astype("f4")).save(path, Encoding(path.stem))
    elif path.suffix == ".ply":
        fields = "".join(f"property double {axis}\n" for axis in "xyz")
        header = f"ply\nformat binary_big_endian 1.0\nelement vertex {len(points)}\n{fields}end_header\n"
        path.write_bytes(header.encode() + points.astype(">f8").tobytes())
    else:
        write_las(path, points)
    return path


NAMES = ["ascii.pcd", "binary.pcd", "binary_compressed.pcd", "map.ply", "map.las", "map.LAZ"]


@pytest.mark.parametrize("name", NAMES)
def test_every_format_gives_its_points_a_block_at_a_time(tmp_path, monkeypatch, name):
    monkeypatch.setattr(clouds, "BLOCK_POINTS", 7000)
    frame, blocks = open_cloud(write(tmp_path / name, POINTS))
    blocks = list(blocks)
    assert frame is None and [len(block) for block in blocks] == [7000, 7000, 6000]
    np.testing.assert_allclose(np.vstack(blocks), POINTS, atol=1e-3, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_a_map_that_is_cut_anywhere_is_refused_by_name(tmp_path, name):
    path = write(tmp_path / name, POINTS[:2000])
    whole = path.read_bytes()
    for size in (0, 10, *np.random.default_rng(0).integers(0, len(whole) - 100, 6)):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=f"{name}.*(again|export)"), open_map(path):
            pass


@pytest.mark.parametrize(
    ("crs", "origin", "unit"), [("EPSG:32631", (637e3, 5763e3), 1.0), ("EPSG:2992", (637e3, 851e3), 0.3048)]
)
def test_a_cloud_with_a_crs_has_its_place_on_earth_in_metres(tmp_path, crs, origin, unit):
    coordinates = POINTS / unit + (*origin, 100.0)
    frame, blocks = open_cloud(write_las(tmp_path / "map.laz", coordinates, crs))
    points = np.vstack(list(blocks))
    latitude, longitude, height = frame.to_geodetic(points)
    expected = Transformer.from_crs(crs, "EPSG:4326").transform(*coordinates[:, :2].T)
    np.testing.assert_allclose(np.degrees((latitude, longitude)), expected, atol=3e-5, rtol=0)
    np.testing.assert_allclose(height, unit * coordinates[:, 2], atol=2e-3)
    assert np.linalg.norm(points[1] - points[0]) == pytest.approx(
        np.linalg.norm(POINTS[1] - POINTS[0]), rel=1e-3
    )


def test_a_saved_map_gives_its_cloud_and_its_origin(tmp_path):
    origin = MapOrigin(latitude_deg=52.0, longitude_deg=5.0, height_m=40.0)
    halves = {(0, 0): POINTS[:9000], (1, 0): POINTS[9000:]}
    tiles = [(*square, len(points)) for square, points in halves.items()]
    index = MapIndex(origin=origin, level=True, voxel_m=0.1, tile_m=50.0, tiles=tiles)
    write_cloud(tmp_path, index, lambda square: np.pad(halves[square], ((0, 0), (0, 1))))
    with open_map(tmp_path) as prior:
        assert prior.frame == origin.frame and prior.count == len(POINTS)
        assert prior.high == pytest.approx(POINTS.max(axis=0), abs=1e-4)


def test_a_missing_geoid_is_warned_of(tmp_path, caplog):
    _, blocks = open_cloud(
        write_las(tmp_path / "map.las", np.add(POINTS, (637e3, 5763e3, 0)), "EPSG:32631+3855")
    )
    assert "taken as ellipsoidal" in caplog.text and np.abs(next(blocks)[:, 2] - POINTS[:, 2]).max() < 0.01


@pytest.mark.parametrize(
    ("points", "said"),
    [
        (POINTS * 1000, "millimetres"),
        (POINTS * 100, "centimetres"),
        (POINTS / 1000, "kilometres"),
        (POINTS[:0], "0 usable points"),
        (POINTS * np.nan, "0 usable points"),
    ],
)
def test_a_map_with_no_points_or_in_another_unit_is_refused(tmp_path, points, said):
    with pytest.raises(InputError, match=said), open_map(write_pcd(tmp_path / "map.pcd", points)):
        pass


def test_grid_coordinates_in_32_bits_are_warned_of(tmp_path, caplog):
    list(open_cloud(write_pcd(tmp_path / "near.pcd", POINTS + 4000)).blocks)
    assert not caplog.text
    list(open_cloud(write_pcd(tmp_path / "far.pcd", np.add(POINTS, (4e5, 5e6, 0)))).blocks)
    assert "rounded to 6 cm" in caplog.text


def test_what_is_no_map_is_refused(tmp_path):
    (tmp_path / "map.yaml").write_text("image: map.pgm\n")
    for name, said in (("gone.pcd", "no such map"), ("map.yaml", "no kind of map"), (".", "has no map.json")):
        with pytest.raises(InputError, match=said):
            open_cloud(tmp_path / name)

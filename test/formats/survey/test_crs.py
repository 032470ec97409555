"""Coordinate systems and LAS headers."""

import struct
import warnings
from types import SimpleNamespace

import laspy
import numpy as np
import pyproj
import pytest
from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct

from msnav.errors import InputError
from msnav.formats.survey import crs, las
from msnav.geometry.wgs84 import LocalFrame
from msnav.jobs.adjust.control import control_blocks

UTRECHT = LocalFrame(np.radians(52.09), np.radians(5.11), 45.0)


def has_nap_grid():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pyproj.transformer.TransformerGroup(4937, "EPSG:25831+5709").best_available


@pytest.mark.parametrize("name", ["EPSG:32631", "EPSG:28992", "EPSG:4326", "EPSG:4978"])
@pytest.mark.parametrize("extent_m", [100, 30_000])
def test_a_block_is_projected_as_proj_would_each_point(name, extent_m):
    positions = np.random.default_rng(0).uniform(-1, 1, (3000, 3)) * (extent_m, extent_m, 20)
    projection = crs.Projection(UTRECHT, crs.parse_crs(name))
    latitude, longitude, height = UTRECHT.to_geodetic(positions)
    peer = pyproj.Transformer.from_crs(4979, name, always_xy=True)
    expected = np.column_stack(peer.transform(np.degrees(longitude), np.degrees(latitude), height))
    assert np.abs((projection.to_crs(positions) - expected) * projection.metres).max() < 5e-5
    assert np.abs(projection.to_local(expected) - positions).max() < 2e-3  # RD's own inverse errs by 1 mm


def test_nap_heights_need_their_grid_and_use_it(tmp_path):
    if has_nap_grid():
        pytest.skip("the real grid is installed")
    with pytest.raises(InputError, match="nl_nsgi_nlgeo2018"):
        crs.Projection(UTRECHT, crs.parse_crs("EPSG:7415"))
    flat_geoid = struct.pack(">4d2i", 50, 2, 1, 1, 7, 7) + np.full(49, 43, ">f4").tobytes()
    (tmp_path / "nlgeo2018.gtx").write_bytes(flat_geoid)
    before = pyproj.datadir.get_data_dir()
    pyproj.datadir.append_data_dir(tmp_path)
    try:
        place = crs.Projection(UTRECHT, crs.parse_crs("EPSG:7415")).to_crs(np.zeros((1, 3)))[0]
    finally:
        pyproj.datadir.set_data_dir(before)
    assert place == pytest.approx(
        [*pyproj.Transformer.from_crs(4326, 28992).transform(52.09, 5.11), 2.0], abs=0.01
    )


def test_a_crs_in_feet_has_its_heights_in_feet(tmp_path):
    eugene = LocalFrame(np.radians(44.05), np.radians(-123.07), 100.0)
    with las.CloudWriter(tmp_path / "feet.laz", eugene, crs.parse_crs("EPSG:2992")) as cloud:
        cloud.write(np.array([(0, 0, 0), (30.48, 0, 3.048)]), np.zeros(2))
    file = las.LasFile(tmp_path / "feet.laz")
    first, second = las.coordinates(file.read(0, 2))
    assert file.metres == pytest.approx(0.3048)
    assert (first[2], second[2]) == pytest.approx((100 / 0.3048, 100 / 0.3048 + 10), abs=2e-3)
    assert np.hypot(*(second - first)[:2]) == pytest.approx(100, abs=0.03)


@pytest.mark.parametrize(
    ("name", "kind", "metres"),
    [
        ("airborne_utm11.las", "UTM zone 11N", 1.0),
        ("airborne_ecef.las", "Geocentric", 1.0),
        ("autzen_trim.laz", "Lambert", 0.3048),
        ("four_passes.las", "None", 1.0),
    ],
)
def test_real_headers_give_their_crs_and_unit(data, name, kind, metres):
    file = las.LasFile(data / "survey" / name)
    assert kind in repr(file.crs) and file.metres == pytest.approx(metres)


@pytest.mark.parametrize("suffix", [".las", ".laz"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, suffix):
    path = tmp_path / f"cloud{suffix}"
    with las.CloudWriter(path, None) as cloud:
        cloud.write(np.random.default_rng(0).random((5000, 3)), np.zeros(5000))
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(InputError, match="Copy"):
        list(las.LasFile(path).records())


def keyed_las(path, keys, point):
    header, directory = laspy.LasHeader(version="1.2", point_format=1), GeoKeyDirectoryVlr()
    directory.geo_keys = [GeoKeyEntryStruct(key, 0, 1, value) for key, value in {1024: 1, **keys}.items()]
    directory.geo_keys_header.number_of_keys = len(directory.geo_keys)
    header.vlrs.append(directory)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = np.array([point]).T
    cloud.write(path)
    return las.LasFile(path)


@pytest.mark.parametrize(
    ("code", "datum"), [(3855, "EGM2008"), (5103, "NAVD88"), (5709, "NAP"), (5030, None), (4979, None)]
)
def test_a_vertical_key_gives_the_crs_its_datum(tmp_path, code, datum):
    found = keyed_las(tmp_path / "a.las", {3072: 32631, 4096: code}, (637000, 5762000, 9)).crs
    assert datum in found.sub_crs_list[1].name if datum else found.to_epsg() == 32631


def test_control_heights_in_metres_stay_so_under_a_crs_in_feet(tmp_path):
    file = keyed_las(tmp_path / "a.las", {3072: 2263, 4099: 9001}, (984250, 200000, 30.48))
    survey = SimpleNamespace(frame=crs.frame_at(file.crs, np.array([984250.0, 200000.0])))
    assert next(control_blocks(file, survey))[0, 2] == pytest.approx(30.48, abs=1e-3)

"""The cloud of a map folder, and its index."""

import json

import numpy as np
import pytest
from pypcd4 import PointCloud

from msnav.errors import InputError
from msnav.formats.maps.saved import MapIndex, MapOrigin, SavedMap, write_cloud
from msnav.geometry.wgs84 import LocalFrame

TILES = {(0, -1): np.arange(12.0).reshape(3, 4), (2, 5): np.ones((2, 4))}


@pytest.fixture
def folder(tmp_path):
    tiles = [(*square, len(points)) for square, points in TILES.items()]
    origin = MapOrigin.of(LocalFrame(0.9, -0.1, 40.0))
    write_cloud(
        tmp_path, MapIndex(origin=origin, level=True, voxel_m=0.1, tile_m=25.6, tiles=tiles), TILES.get
    )
    return tmp_path


def test_tiles_come_back_and_the_cloud_is_a_plain_pcd(folder):
    saved = SavedMap(folder)
    assert (saved.frame.latitude, saved.frame.longitude) == pytest.approx((0.9, -0.1), abs=1e-15)
    assert np.array_equal(saved.tile((2, 5)), TILES[2, 5]) and not len(saved.tile((9, 9)))
    assert np.array_equal(PointCloud.from_path(folder / "map.pcd").numpy(), np.vstack(list(TILES.values())))


@pytest.mark.parametrize("name", ["map.json", "map.pcd"])
def test_a_file_cut_anywhere_or_missing_is_refused(folder, name):
    whole = (folder / name).read_bytes()
    for size in range(len(whole) - 1):
        (folder / name).write_bytes(whole[:size])
        with pytest.raises(InputError, match="cut short"):
            SavedMap(folder)
    (folder / name).unlink()
    with pytest.raises(InputError, match=name):
        SavedMap(folder)


@pytest.mark.parametrize(
    ("change", "said"),
    [({"format_version": 2, "new": 1}, "newer"), ({"tiles": []}, "no points"), ({"voxel_m": 0}, "damaged")],
)
def test_an_index_that_cannot_be_used_says_why(folder, change, said):
    (folder / "map.json").write_text(json.dumps(json.loads((folder / "map.json").read_text()) | change))
    with pytest.raises(InputError, match=said):
        SavedMap(folder)

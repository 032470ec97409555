"""The files from which a map is extended, and the grid."""

import numpy as np
import pytest
import yaml
from made_maps import node, pose
from PIL import Image

from msnav.errors import InputError
from msnav.formats.maps import grid, submaps
from msnav.mapping.pose_graph import LOOP, PoseGraph
from msnav.mapping.tiles import CELLS, FREE, OCCUPIED


def test_a_damaged_graph_is_read_rightly_or_refused(tmp_path):
    graph, path, rng = PoseGraph(), tmp_path / "graph.npz", np.random.default_rng(0)
    for number in range(3):
        graph.add(node(pose(number)), 0)
    graph.loops = np.array([(0, 2, np.eye(4), np.eye(6))], LOOP)
    submaps.write_graph(path, graph)
    whole, refused = np.fromfile(path, np.uint8), 0
    for trial in range(300):
        damaged = whole[: rng.integers(len(whole))] if trial % 3 == 1 else whole.copy()
        damaged[rng.integers(len(whole), size=trial % 3 // 2)] ^= 0x55
        damaged.tofile(path)
        try:
            read = submaps.read_graph(path)
        except InputError:
            refused += 1
        else:
            assert all(array.tobytes() == vars(graph)[name].tobytes() for name, array in vars(read).items())
    assert 150 < refused <= 200


def test_a_newer_version_and_an_array_of_another_shape_are_refused(tmp_path):
    np.savez(tmp_path / "000000.npz", format_version=[2])
    np.savez(
        tmp_path / "000001.npz",
        format_version=[1],
        poses=np.zeros((1, 4, 4)),
        depths=np.zeros((1, 2, 2), "u2"),
    )
    for number, said in enumerate(("newer msnav", "damaged", "no such file")):
        with pytest.raises(InputError, match=said):
            submaps.SubmapFiles(tmp_path).views(number)


@pytest.mark.parametrize(("most", "resolution"), [(10**8, 0.1), (10**5, 0.2)])
def test_nav2_finds_an_obstacle_where_it_is(tmp_path, monkeypatch, most, resolution):
    monkeypatch.setattr(grid, "MOST_PIXELS", most)
    tiles = {square: np.full((CELLS, CELLS), FREE, np.uint8) for square in ((-1, 2), (1, 3))}
    tiles[1, 3][10, 200] = OCCUPIED
    grid.write_grid(tmp_path, list(tiles), tiles.get, 0.1)
    keys = yaml.safe_load((tmp_path / "map.yaml").read_text())
    occupancy = 1.0 - np.array(Image.open(tmp_path / keys["image"]))[::-1] / 255
    cells = np.argwhere(occupancy > keys["occupied_thresh"])[:, ::-1]
    assert (keys["resolution"], keys["negate"], keys["mode"]) == (resolution, 0, "trinary")
    assert ((cells + 0.5) * resolution + keys["origin"][:2]).tolist() == [
        pytest.approx((26.65, 96.85), abs=0.051)
    ]
    assert np.mean(occupancy < keys["free_thresh"]) == pytest.approx(1 / 3, abs=1e-3)

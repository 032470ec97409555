"""The caster that stands in for Embree."""

import sys

import numpy as np
import pytest

from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.simulation.scenes import casting


@pytest.mark.parametrize("count", [1, 2, 5, 1000])
def test_the_tree_of_boxes_agrees_with_embree(count):
    pytest.importorskip("embreex")
    rng = np.random.default_rng(count)
    triangles = (rng.normal(size=(count, 1, 3)) * count**0.4 + rng.normal(size=(count, 3, 3))).astype("f4")
    origins, directions = rng.normal(size=(2, 4000, 3)).astype("f4")
    directions[:300] = np.eye(3)[rng.integers(3, size=300)]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    ranges, faces, normals = casting.box_tree(triangles)(origins, directions)
    expected = casting.best_builder()(triangles)(origins, directions)
    hit = faces >= 0
    assert hit.any() and not hit.all()
    assert faces.tolist() == expected[1].tolist()
    assert ranges == pytest.approx(expected[0], rel=1e-3, abs=1e-4)
    assert normals[hit] == pytest.approx(expected[2][hit], abs=1e-4)


def test_no_ray_slips_between_two_triangles():
    square = np.array([[(0, 0, 0), (1, 0, 0), (1, 1, 0)], [(0, 0, 0), (1, 1, 0), (0, 1, 0)]], "f4")
    along = np.linspace(0.01, 0.99, 500)
    directions = np.column_stack((along, along, -np.ones(500))).astype("f4")
    ranges, _, _ = casting.box_tree(square)(np.tile(np.float32((0, 0, 1)), (500, 1)), directions)
    assert ranges == pytest.approx(1.0)


def test_a_street_gives_the_same_scan_without_embree(monkeypatch):
    pytest.importorskip("embreex")
    scenario = load_scenario("demo", duration_s=1)
    expected = next(Simulation(scenario).lidar.measurements())
    monkeypatch.setitem(sys.modules, "embreex.rtcore", None)
    assert casting.best_builder() is casting.box_tree
    scan = next(Simulation(scenario).lidar.measurements())
    assert scan.points.shape == expected.points.shape
    assert np.quantile(np.abs(scan.points - expected.points), 0.999) < 1e-3

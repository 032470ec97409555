"""What a real railway has and a drawing has not: grass, stones, and gaps whose errors add up."""

import numpy as np
import pytest

from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import SceneSpec, load_scenario
from msnav.simulation.scenes.materials import LABELS
from msnav.simulation.scenes.railway import sleepers


def rises(**scene):
    """Each label's returns against those of the plain scene: the same rays, with the same noise."""
    found = []
    for keys in ({}, scene):
        lidar = {"dropout_share": 0, "rate_hz": 20}
        simulation = Simulation(
            load_scenario("railway", duration_s=0.5, route={"speed_m_s": 60}, scene=keys, lidar=lidar)
        )
        block = next(simulation.lidar.scans(sweeps=10))
        found.append((block, simulation.lidar.true_points(block.scan, simulation.frame)[:, 2]))
    (plain, low), (changed, high) = found
    _, ours, theirs = np.intersect1d(plain.scan.times, changed.scan.times, return_indices=True)
    return {name: (high[theirs] - low[ours])[plain.labels[ours] == i] for i, name in enumerate(LABELS)}


def test_grass_only_raises_open_ground_and_is_another_on_another_day():
    today, tomorrow = (rises(vegetation_m=0.25, day=day) for day in (0, 1))
    grass = today["terrain"]
    assert grass.min() > -1e-4 and 0.2 < grass.max() < 0.251 and 0.1 < np.mean(grass > 1e-4) < 0.6
    assert not today["ballast"].any() and not today["rail"].any()
    assert np.mean(grass > 1e-4) != pytest.approx(np.mean(tomorrow["terrain"] > 1e-4), abs=0.01)


def test_stones_roughen_the_ballast_alone():
    found = rises(ballast_texture_m=0.015)
    assert np.std(found["ballast"]) == pytest.approx(0.015, rel=0.2) and not found["terrain"].any()


def test_the_errors_of_gaps_add_up_however_the_line_is_cut():
    spec = SceneSpec(sleeper_walk_m=0.002, sleeper_scatter_m=0)
    places = sleepers(spec, -1000, 30_000).distances
    assert np.std(np.diff(places)) == pytest.approx(0.002, rel=0.02) and np.ptp(np.diff(places)) < 0.02
    assert np.std(places[400:] - places[:-400]) == pytest.approx(0.04, rel=0.2)
    assert np.array_equal(sleepers(spec, 900, 950).distances, places[(places >= 900) & (places < 950)])

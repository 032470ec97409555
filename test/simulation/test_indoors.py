import numpy as np
import pytest
from scipy.spatial import cKDTree

from msnav.errors import InputError
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.simulation.scenes.indoors import FloorPlan
from msnav.simulation.scenes.materials import LABELS
from msnav.simulation.scenes.traffic import Walkers

# On its side, so that it sees floor and ceiling.
LIDAR = {"noise_m": 0, "dropout_share": 0, "body_from_lidar": {"rpy_deg": (90, 0, 0)}}
BRANCHING = [(0, 0), (12, 0), (18, 7), (15, 11), (6, 9), (6, -6)]  # slanting turns, and a crossing


def indoors(name, corners=None, seed=0, **overrides):
    if corners:
        overrides["route"] = {"waypoints": [{"east_m": east, "north_m": north} for east, north in corners]}
    return Simulation(load_scenario(name, lidar=LIDAR, **overrides), seed)


def cloud(simulation, scans=20):
    lidar = simulation.lidar
    found = [next(lidar.scans(1, time)) for time in np.linspace(0, simulation.duration - 0.3, scans)]
    points = np.vstack([lidar.true_points(each.scan, simulation.platform.world) for each in found])
    return points, np.array(LABELS)[np.hstack([each.labels for each in found])]


def track(simulation):
    return simulation.platform.states(np.arange(0, simulation.duration, 0.05)).positions


@pytest.mark.parametrize(
    ("name", "corners", "parts"),
    [
        ("room", None, {"furniture"}),
        ("room", BRANCHING, {"furniture"}),
        ("corridor", None, set()),
        ("corridor", BRANCHING, set()),
        ("stairwell", None, {"stairs", "barrier"}),
    ],
)
def test_a_building_is_closed_has_its_parts_and_leaves_the_way_free(name, corners, parts):
    simulation = indoors(name, corners, scene={"people": 0}, **({"duration_s": None} if corners else {}))
    points, labels = cloud(simulation)
    assert len(points) == 20 * 28_800  # no ray escapes, and none ends within the least range of 0.5 m
    assert set(labels) >= {"building", "floor", "ceiling", "door"} | parts
    assert cKDTree(track(simulation)).query(points[::5], distance_upper_bound=1)[0].min() > 0.5


def test_the_room_is_four_metres_square_and_its_seed_alone_furnishes_it():
    points, labels = cloud(indoors("room"))
    assert np.ptp(points, axis=0) == pytest.approx((4, 4, 2.7), abs=0.002)
    again, other = (cloud(indoors("room", seed=1, scene=scene))[1] for scene in ({"day": 1}, {"seed": 1}))
    assert (again == labels).all() and np.mean(other != labels) > 0.03


def test_a_second_lap_builds_no_second_corridor():
    once, twice = (next(indoors("corridor", duration_s=time).lidar.measurements()) for time in (1, 150))
    np.testing.assert_allclose(once.points, twice.points, atol=1e-3)


def test_the_stairs_have_level_treads_under_the_walker_over_three_floors():
    simulation = indoors("stairwell")
    points, labels = cloud(simulation, 40)
    feet = track(simulation) - (0, 0, 1.4)
    assert np.ptp(feet[:, 2]) == pytest.approx(9, abs=0.05)
    assert cKDTree(points[np.isin(labels, ("stairs", "floor"))][::3]).query(feet)[0].max() < 0.25
    first_flight = (labels == "stairs") & (abs(points[:, 1]) < 0.7) & (points[:, 2] < 1.55)
    heights, counts = np.unique(points[first_flight, 2].round(2), return_counts=True)
    risers = heights[np.argsort(counts)[-6:]] / (1.5 / 9)  # of the heights that are met most
    assert risers == pytest.approx(risers.round(), abs=0.03)


@pytest.mark.parametrize("name", ["room", "corridor", "stairwell"])
def test_people_walk_about_clear_of_the_route_and_are_seen_where_they_are(name):
    simulation = indoors(name, scene={"people": 5})
    walkers = Walkers(simulation.scenario.scene, FloorPlan(simulation.platform.road.corners).footpaths())
    boxes = [walkers.near(0, 100, time) for time in np.arange(0, 20, 0.02)]
    centres, velocities = (
        np.array([getattr(b, key)[::2] for b in boxes]) for key in ("centres", "velocities")
    )
    assert abs((centres[2:] - centres[:-2]) / 0.04 - velocities[1:-1]).max() < 0.02
    assert 0.5 < np.median(np.linalg.norm(velocities, axis=2)) < 1.3
    assert cKDTree(track(simulation) - (0, 0, 0.65)).query(centres)[0].min() > 0.3
    seen = 0
    for time in range(1, 20):
        scan = next(simulation.lidar.scans(1, time))
        points = simulation.lidar.true_points(scan.scan, simulation.platform.world)
        people = points[scan.labels == LABELS.index("traffic"), :2]
        assert cKDTree(centres[50 * time, :, :2]).query(people)[0].max(initial=0) < 0.45
        seen += len(people)
    assert seen > 50


def test_a_building_that_is_too_large_or_too_small_for_its_people_is_refused():
    with pytest.raises(InputError, match="the limit is 300 m"):
        _ = indoors("corridor", [(0, 0), (400, 0)]).lidar
    with pytest.raises(InputError, match="no room to walk"):
        _ = indoors("room", [(0, 0), (0.6, 0)], scene={"people": 1}, duration_s=None).lidar

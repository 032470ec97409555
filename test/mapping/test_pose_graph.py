"""The pose graph, on a lap whose true poses are known."""

from itertools import pairwise

import numpy as np
import pytest
from made_maps import node, pose

from msnav.geometry.wgs84 import LocalFrame
from msnav.mapping.pose_graph import EARTH, LOOP, PoseGraph, mismatch

LAP = [pose(100 * np.sin(a), 100 - 100 * np.cos(a), yaw=a) for a in np.linspace(0, 2 * np.pi, 31)]
SIGMAS = np.repeat((1e-3, 0.02), 3)
NO_ERROR = pose()


def nodes(seed=0, bias=NO_ERROR, **sigmas):
    rng, odometry = np.random.default_rng(seed), [LAP[0]]
    for before, after in pairwise(LAP):
        odometry.append(
            odometry[-1] @ before.inverse() @ after @ bias @ pose(*np.roll(rng.normal(0, SIGMAS), 3))
        )
    return [node(own, **sigmas) for own in odometry]


def graph_of(made, *loops):
    graph = PoseGraph()
    for one in made:
        graph.add(one, 0)
    graph.loops = np.array(list(loops), LOOP)
    return graph


def loop(target, source, error=NO_ERROR):
    return target, source, (LAP[target].inverse() @ LAP[source] @ error).matrix, np.diag((SIGMAS / 5) ** 2)


def slipped(made, axis):
    """As if the odometry had gained 50 m along one of the tenth node's axes."""
    made["odometry"][:3, 3] += 50.0 * LAP[10].rotation[:, axis - 3]
    return made


def misses(graph):
    return np.linalg.norm(graph.poses[:, :3, 3] - [p.translation for p in LAP], axis=1)


def test_a_loop_closes_the_lap():
    graph = graph_of(nodes(), loop(0, 30))
    assert misses(graph)[-1] > 0.2
    assert graph.solve() == 0
    assert misses(graph)[-1] < 0.01


@pytest.mark.parametrize("error", [pose(4.0), pose(0, 30.0, yaw=2.0), pose(z=3.0)])
@pytest.mark.parametrize("others", [[], [loop(0, 30)]])
def test_one_false_loop_does_not_bend_the_map(error, others):
    clean, spoilt = graph_of(nodes(), *others), graph_of(nodes(), *others, loop(8, 20, error))
    assert (clean.solve(), spoilt.solve()) == (0, 1)
    assert spoilt.poses == pytest.approx(clean.poses, abs=2e-3)


def test_gravity_keeps_a_climbing_odometry_level():
    graph = graph_of(nodes(bias=pose(pitch=-2e-3), tilt_sigma=3e-4))
    assert np.ptp(graph.poses[:, 2, 3]) > 1.5
    graph.solve()
    assert np.ptp(graph.poses[:, 2, 3]) < 0.4


def test_the_covariance_between_two_nodes_is_that_of_their_error():
    truth, squares = (LAP[4].inverse() @ LAP[25]).matrix, []
    for seed in range(60):
        graph = graph_of(nodes(seed, tilt_sigma=np.inf))
        squares.append(mismatch(truth, graph.relative(4, 25), graph.covariances()(4, 25)))
    assert np.mean(squares) == pytest.approx(6.0, abs=1.3)


def test_fixes_from_another_origin_put_the_graph_on_earth_and_an_outlier_does_not_move_it():
    first, other = LocalFrame(0.9, 0.1, 50.0), LocalFrame(0.9001, 0.1002, 80.0)
    made, turned = nodes(), pose(500, -20, 3, yaw=2.5)
    for number in range(5, 31):
        frame = first if number < 15 else other
        fix = frame.ecef_from_local.inverse() @ first.ecef_from_local @ turned @ LAP[number]
        made[number]["origin"] = frame.latitude, frame.longitude, frame.height
        made[number]["fix"], made[number]["fix_at"] = (fix @ pose(30.0 * (number == 20))).matrix, (2, 1, 0)
        made[number]["fix_covariance"], made[number]["heading_sigma"] = 0.02**2 * np.eye(3), 0.1
    graph = graph_of(made)
    graph.solve()
    assert graph.frame == first and (graph.groups == EARTH).all()
    graph.poses = turned.inverse().matrix @ graph.poses
    assert misses(graph)[5:].max() < 0.08


@pytest.mark.parametrize("axis", [3, 4, 5])
def test_a_step_that_is_all_but_unknown_in_one_direction_leaves_the_graph_solvable(axis):
    made = nodes(shift_sigma=2e-3)
    made[10]["step_covariance"][axis, axis] = 300.0**2
    graph = graph_of(made)
    graph.solve()
    assert np.linalg.eigvalsh(graph.covariances()(0, 30))[-1] == pytest.approx(300.0**2, rel=0.01)
    graph = graph_of([*made[:10], *(slipped(one, axis) for one in made[10:])], loop(0, 30))
    assert graph.solve() == 0 and misses(graph)[-1] < 0.01

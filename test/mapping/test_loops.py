"""Which loops are believed. A track leaves a hall and comes back to it, or to one that looks the same."""

from collections import Counter

import pytest
from made_maps import Halls, node, pose

from msnav.mapping.loops import LoopCloser
from msnav.mapping.pose_graph import PoseGraph

BACK = pose(1.0, 0.5, yaw=0.7)


def closed(layout, error, **sigmas):
    graph, counts = PoseGraph(), Counter()
    for way, odometry in ((0, pose()), (60, pose(60)), (120, error @ BACK)):
        graph.add(node(odometry, way, **sigmas), 0)
    LoopCloser(graph, Halls((1, pose()), (9, pose()), (layout, BACK)), counts).close(range(3))
    return graph, counts


@pytest.mark.parametrize(
    ("error", "sigma", "searches"), [(pose(0.1, -0.1), 0.1, 0), (pose(6.0, -4.0, 0.3, yaw=0.3), 5.0, 1)]
)
def test_a_place_is_found_again_after_a_little_drift_or_much(error, sigma, searches):
    graph, counts = closed(1, error, shift_sigma=sigma, turn_sigma=0.2 * searches + 1e-3)
    assert (len(graph.loops), counts["loops.searches"]) == (1, searches)
    assert graph.loops[0]["pose"] == pytest.approx(BACK.matrix, abs=5e-3)
    assert graph.relative(0, 2) == pytest.approx(BACK.matrix, abs=0.02)


@pytest.mark.parametrize("sigma", [0.1, 5.0])
def test_another_place_gives_no_loop(sigma):
    graph, counts = closed(2, pose(), shift_sigma=sigma)
    assert not len(graph.loops) and counts["loops.searches"] == 1


def test_a_perfect_likeness_is_refused_where_the_odometry_rules_it_out():
    graph, counts = closed(1, pose(2.0, 1.5))
    assert not len(graph.loops) and counts["loops.against_odometry"] == 1


@pytest.mark.parametrize(
    ("layout", "slip", "joined"), [(1, pose(), True), (2, pose(), False), (1, pose(3.0), False)]
)
def test_recordings_are_joined_only_by_places_that_agree(layout, slip, joined):
    graph, start, step = PoseGraph(), pose(200, 50, 7, yaw=2.0), pose(-1.5, 1.0, yaw=0.4)
    for recording, odometry in ((0, pose()), (1, start), (1, start @ step @ slip)):
        graph.add(node(odometry), recording)
    LoopCloser(graph, Halls((1, pose()), (layout, BACK), (layout, BACK @ step)), Counter()).join()
    assert graph.groups.tolist() == [0, *[0 if joined else 1] * 2]
    assert graph.poses[1] == pytest.approx((BACK if joined else start).matrix, abs=0.02)

"""The global search and the registration, in places whose truth is known."""

import numpy as np
import pytest
from made_places import corner, map_of, pose_at, seen_from, together, tunnel, yard

from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.mapping.localization import prior_map
from msnav.mapping.localization.correlation import Region
from msnav.mapping.localization.registration import NEAR, OrientedPoints, register
from msnav.mapping.localization.search import OUTDOORS, oriented, search

YARD = yard(0)


@pytest.fixture(scope="module")
def prior():
    return map_of(YARD)


def view(place, pose):
    return seen_from(place, pose, np.random.default_rng(3), 6000)


def assert_near(pose, truth, metres=0.02):
    assert pose.translation == pytest.approx(truth.translation, abs=metres)
    assert np.linalg.norm(rotations.to_rotvec(pose.rotation @ truth.rotation.T)) < 0.003


@pytest.mark.parametrize(
    "truth", [pose_at(3, 1, yaw=2.0), pose_at(39.9, -2, yaw=-0.4), pose_at(62, 0, 9.0, 4.0)]
)
def test_a_view_is_found_at_any_place_height_and_heading(prior, truth):
    finding = search(view(YARD, truth), prior)
    assert finding.verdict == "found"
    assert_near(finding.fits[0].pose, truth)


def test_a_plain_cloud_is_found_in_a_map_that_is_tilted_and_far_from_its_origin():
    moved, truth = pose_at(512_000, 5_400_000, 310, yaw=1.0, pitch=0.06), pose_at(30, 0, yaw=0.5)
    cloud = seen_from(YARD, truth, np.random.default_rng(0), 40_000).points
    finding = search(oriented(cloud), map_of(YARD.moved(moved)))
    assert finding.verdict == "found"
    assert_near(finding.fits[0].pose, moved @ truth)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_another_yard_of_the_same_kind_is_absent(prior, seed):
    assert search(view(yard(seed), pose_at(30, 0)), prior).verdict == "absent"


def test_two_walls_and_the_ground_do_not_make_a_place():
    cloud = view(corner(0), pose_at(12, 12))
    other = search(cloud, map_of(corner(1)))
    assert other.verdict == "absent" and other.fits[0].share > 0.5
    assert search(cloud, map_of(corner(0))).verdict == "found"


@pytest.mark.parametrize("twin", [pose_at(20, 150, 0.0, 1.3), pose_at(0, 0, 9.0)], ids=["beside", "above"])
def test_twin_places_are_ambiguous(twin):
    small = yard(4, 10.0)
    assert (
        search(view(small, pose_at(5, 0)), map_of(together(small, small.moved(twin)))).verdict == "ambiguous"
    )


def test_a_region_tells_twins_apart():
    small, twin, truth = yard(4, 10.0), pose_at(20, 150, 0.0, 1.3), pose_at(5, 0)
    region = Region((twin @ truth).translation[:2] + 2.0, 4.0)
    finding = search(view(small, truth), map_of(together(small, small.moved(twin))), region)
    assert finding.verdict == "found"
    assert_near(finding.fits[0].pose, twin @ truth)


def test_a_tunnel_is_ambiguous_and_a_fit_there_says_nothing_along_it():
    place = tunnel(0, 90)
    cloud, prior = view(place, pose_at(45, 1)), map_of(place)
    assert search(cloud, prior).verdict == "ambiguous"
    fit = register(cloud, prior, OUTDOORS, pose_at(47, 1.2, 1.4, 0.01), (3.0, NEAR, NEAR))
    assert fit.seen == 5
    assert_near(fit.pose, pose_at(47, 1))
    assert fit.information[0, 0] < 1e-5 * fit.information[1, 1]


def test_the_fronts_of_masts_match_a_map_that_holds_only_their_sides():
    rng, place = np.random.default_rng(0), tunnel(0, 60)
    feet = np.repeat([(x, y, 0.0) for x in (18, 27, 36, 45) for y in (-4, 4)], 400, axis=0)
    sides, fronts = (
        feet + rng.uniform(-1, 1, feet.shape) * size + (0, 0, 3) for size in ((0.1, 0, 2), (0, 0.1, 2))
    )
    fronts[:, 0] += 0.1 * np.sign(31 - fronts[:, 0])
    prior = map_of(together(place, OrientedPoints(sides, sides)))
    cloud = view(
        together(place, OrientedPoints(fronts, np.tile((1.0, 0, 0), (len(fronts), 1)))), pose_at(31, 0)
    )
    fit = register(cloud, prior, OUTDOORS, pose_at(31.25, 0), (3.0, NEAR, NEAR))
    assert fit.seen == 6
    assert_near(fit.pose, pose_at(31, 0), 0.04)


def test_the_stated_covariance_covers_the_scatter_of_fits(prior):
    rng, truth, squares = np.random.default_rng(0), pose_at(30, 0, yaw=0.3), []
    for _ in range(20):
        guess = Pose(truth.rotation, truth.translation + rng.normal(0, 0.05, 3))
        fit = register(seen_from(YARD, truth, rng, 1000), prior, OUTDOORS, guess, (NEAR, NEAR))
        turn = rotations.to_rotvec(fit.pose.rotation @ truth.rotation.T)
        error = np.r_[fit.pose.translation - truth.translation, turn]
        squares.append(error @ fit.information @ error / 6)
    assert 0.005 < np.mean(squares) < 1.0  # this noise is white, which real scans' is not


def test_tiles_leave_memory_and_come_back_the_same(monkeypatch):
    monkeypatch.setattr(prior_map, "MOST_TILES_HELD", 2)
    prior = map_of(YARD)
    first, again = ([prior.tile(OUTDOORS, index) for index in sorted(prior.tiles)] for _ in range(2))
    assert len(first) > 4
    assert all(a is not b and np.array_equal(a.surfels, b.surfels) for a, b in zip(first, again, strict=True))

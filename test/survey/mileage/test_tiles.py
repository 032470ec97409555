"""The detector has never seen the ray-cast simulator, whose sleepers' places are known."""

from functools import cache

import numpy as np
import pytest

from msnav.errors import InputError
from msnav.geometry.pose import Pose
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.simulation.scenes.railway import sleepers
from msnav.survey.fasteners.detector import Detector
from msnav.survey.fasteners.picture import COLUMNS, relief, stretch
from msnav.survey.mileage.counting import find_sleepers
from msnav.survey.mileage.lines import LineCutter
from msnav.survey.mileage.tiles import Tiler


@cache
def drive(speed, rpy=(90, 0, 90), height=0.6, model="profiler", length=14.0):
    mount = {"translation_m": (0.0, 0.1, height), "rpy_deg": rpy}
    scenario = load_scenario(
        "railway",
        duration_s=length / speed,
        route={"speed_m_s": speed},
        scene={"hidden_share": 0.2, "traffic": 0},
        lidar={"model": model, "body_from_lidar": mount},
    )
    simulation = Simulation(scenario, 1)
    vehicle_from_scanner = Pose(np.eye(3), np.array((0.0, 0.0, 0.9))) @ simulation.lidar.body_from_lidar
    return simulation, vehicle_from_scanner, next(simulation.lidar.scans(sweeps=10_000)).scan


def cut(mount, scan, size=250_000, intensity=True):
    cutter, parts = LineCutter(mount), []
    for first in range(0, len(scan.points), size):
        rows = slice(first, first + size)
        shades = scan.intensities[rows] if intensity else None
        parts.append(cutter.push(scan.stamp, scan.times[rows].astype(float), scan.points[rows], shades))
    return *map(np.concatenate, zip(*parts, cutter.flush(), strict=True)), cutter.skew


def search(distances, cells, skew):
    tiler, detector = Tiler(), Detector()
    tiles = [*tiler.push(distances, cells, skew), *tiler.flush()]
    return np.vstack([tile.places(detector.detect(tile.image)) for tile in tiles])


@pytest.mark.parametrize(
    ("setup", "intensity"),
    [((5,), True), ((5,), False), ((15,), True), ((10, (-90, 0, 120), 1.2), True)],
    ids=("trolley", "no intensity", "train", "turned and spinning the other way"),
)
def test_each_bare_sleeper_is_found_at_its_place_and_no_buried_one(setup, intensity):
    simulation, mount, scan = drive(*setup)
    stamps, cells, skew = cut(mount, scan, intensity=intensity)
    crossing = 0.1 * np.tan(np.radians(simulation.scenario.lidar.mount.rpy_deg[2] - 90))  # of the centre line
    found = find_sleepers(search(simulation.distance_at(stamps) + crossing, cells, skew))
    found = found[(found > 0.6) & (found < 13.2)]
    laid = sleepers(simulation.scenario.scene, 0.6, 13.2)
    assert laid.hidden.any()
    assert found == pytest.approx(laid.distances[~laid.hidden], abs=0.01 + 0.6 * setup[0] / 250)


def test_there_is_one_row_a_scan_line_however_the_points_come():
    simulation, mount, scan = drive(15)
    stamps, cells, _ = cut(mount, scan)
    assert cells.shape == (simulation.lidar.count, COLUMNS, 2)
    again, cells_again, _ = cut(mount, scan, size=3001)
    assert np.array_equal(stamps, again)
    assert np.allclose(cells[:, 4:-4], cells_again[:, 4:-4], atol=1e-6)


def test_a_stop_and_a_reversal_leave_no_mark():
    simulation, mount, scan = drive(5)
    stamps, cells, skew = cut(mount, scan)
    distances = simulation.distance_at(stamps)
    order = np.r_[:300, [300] * 500, 300:200:-1, 200 : len(stamps)]
    plain = search(distances, cells, skew)
    assert len(plain) > 20 and np.array_equal(search(distances[order], cells[order], skew), plain)


def test_nothing_is_found_where_scan_lines_are_missing():
    simulation, mount, scan = drive(5)
    stamps, cells, skew = cut(mount, scan)
    distances = simulation.distance_at(stamps)
    kept = (distances < 3.3) | (distances > 6.3)  # each edge cuts through a fastener
    assert abs(search(distances[kept], cells[kept], skew)[:, 0] - 4.8).min() > 1.8


@pytest.mark.parametrize(
    ("setup", "cause"),
    [
        ((15, (90, 0, 0), 0.6, "profiler", 8.0), "across the track"),
        ((15, (90, 0, 90), 0.6, "vlp16", 8.0), "2D"),
    ],
)
def test_a_scanner_that_cannot_image_the_bed_is_refused(setup, cause):
    with pytest.raises(InputError, match=cause):
        cut(*drive(*setup)[1:])


def test_rare_glints_and_the_unit_do_not_change_the_stretch():
    values = np.random.default_rng(0).uniform(0.2, 0.4, (200, 200))
    glinting = 4000.0 * values
    glinting[::20, ::20] = 65535.0
    assert np.median(abs(stretch(glinting).astype(int) - stretch(values))) <= 1
    assert np.percentile(stretch(glinting), (10, 90)) == pytest.approx((23, 232), abs=4)


def test_the_depth_filter_removes_noise_and_spikes_and_keeps_edges():
    heights = np.random.default_rng(0).normal(0.0, 0.003, (60, 60))
    heights[:, 40:] += 0.1
    heights[10, 10] = 0.25
    metres = relief(heights) * (0.4 / 255)
    assert metres[:, :35].std() < 0.0015
    assert (metres[:, 40] - metres[:, 39]).mean() > 0.095

import numpy as np
import pytest
from scipy.spatial import cKDTree

from msnav.errors import InputError
from msnav.simulation import rays
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.simulation.scenes.materials import LABELS
from msnav.simulation.scenes.railway import sleepers

EXACT = {"noise_m": 0, "dropout_share": 0}
STRAIGHT = {
    "waypoints": [{"east_m": 0, "north_m": 0}, {"east_m": 600, "north_m": 0}],
    "bumps_m": 0,
    "sway_deg": 0,
}


def drive(name, seed=0, **overrides):
    return Simulation(load_scenario(name, **overrides), seed)


def cloud(simulation, start_s, seconds=0.1):
    """Points in the frame of the waypoints, with their labels' names."""
    lidar = simulation.lidar
    labelled = next(lidar.scans(round(seconds * lidar.device.rate_hz), start_s))
    return lidar.true_points(labelled.scan, simulation.platform.world), np.array(LABELS)[labelled.labels]


@pytest.fixture
def wall(tmp_path):
    """A mesh of one wall across the road, 30 m ahead."""
    path = tmp_path / "wall.obj"
    path.write_text("v 30 -50 -20\nv 30 50 -20\nv 30 50 20\nv 30 -50 20\nf 1 2 3 4\n")
    return {"mesh": path, "tunnel_m": None}


def test_each_ray_leaves_from_where_the_sensor_is_when_it_fires(wall):
    scan = next(drive("tunnel", scene=wall, lidar=EXACT).lidar.measurements())
    assert np.ptp(scan.times) > 0.03
    assert abs(scan.points[:, 0] - (30 - 0.8 - 20 * scan.times)).max() < 2e-4


def test_true_points_lie_on_the_surface_in_a_turn_with_a_crooked_mount(wall):
    route = {
        "waypoints": [
            {"east_m": 0, "north_m": -40},
            {"east_m": 0, "north_m": 0},
            {"east_m": 40, "north_m": 0},
        ]
    }
    lidar = EXACT | {"model": "hdl64e", "mounting_error_deg": (1, -2, 3), "position_error_m": (0.1, 0, 0)}
    points, _ = cloud(drive("street", route=route, scene=wall, lidar=lidar), 4.0)
    assert len(points) > 5000
    assert abs(points[:, 0] - 30).max() < 2e-4


def test_a_hidden_mounting_error_is_in_the_points(wall):
    lidar = EXACT | {"mounting_error_deg": (0, 0, 30), "position_error_m": (0.5, 0, 0)}
    scan = next(drive("tunnel", scene=wall, lidar=lidar).lidar.measurements())
    assert abs(scan.points @ (np.sqrt(0.75), -0.5, 0) - (30 - 1.3 - 20 * scan.times)).max() < 2e-4


@pytest.mark.parametrize(("model", "rate"), [("vlp16", 2), ("vlp16", 7), ("vlp16", 20), ("rosette", 15)])
def test_any_scan_rate_keeps_the_rays_a_second_and_their_times(wall, model, rate):
    lidar = EXACT | {"model": model, "rate_hz": rate}
    simulation = drive("tunnel", scene=wall, lidar=lidar, duration_s=1)
    scans = list(simulation.lidar.measurements())
    assert [(scan.stamp - simulation.start) / 1e9 for scan in scans] == pytest.approx(np.arange(rate) / rate)
    for number, scan in enumerate(scans):
        assert scan.times.max() < 1 / rate
        assert abs(scan.points[:, 0] - (29.2 - 20 * (number / rate + scan.times))).max() < 2e-4
    indoors = drive("room", lidar=lidar, duration_s=1).lidar.measurements()
    assert len(next(indoors).points) * rate == pytest.approx(
        {"vlp16": 288e3, "rosette": 240e3}[model], rel=1e-3
    )


def test_the_rosette_sees_70_degrees_and_fills_them_in_over_time():
    scans = drive("room", lidar=EXACT | {"model": "rosette"}, duration_s=1).lidar.measurements()
    beams = [scan.points / np.linalg.norm(scan.points, axis=1, keepdims=True) for scan in scans]
    assert np.degrees(np.arccos(np.vstack(beams)[:, 0].min())) == pytest.approx(35, abs=0.6)
    cells = [len(np.unique(np.vstack(beams[:count])[:, 1:] // 0.01 @ (1, 1000))) for count in (1, 10)]
    assert cells[1] > 0.95 * np.pi * (np.sin(np.radians(35)) / 0.01) ** 2 > 1.5 * cells[0]


def test_the_grounds_texture_has_its_size_is_the_same_on_every_pass_and_leaves_the_rest_alone():
    def scanned(texture, seed=0, start_s=10.0, **route):
        scene, lidar = {"ground_texture_m": texture, "traffic": 0}, EXACT | {"model": "profiler"}
        route = STRAIGHT | {"speed_m_s": 10} | route
        return cloud(drive("street", seed, route=route, scene=scene, lidar=lidar), start_s, 1.0)

    def lane(points, labels):
        return points[(labels == "road") & (abs(points[:, 1]) < 1.5)]

    smooth, rough = scanned(0), scanned(0.03)
    there, back = lane(*rough), lane(*scanned(0.03, 1, 49.0, reverse=True, offset_m=1))
    assert lane(*smooth)[:, 2].std() < 0.001
    assert there[:, 2].std() == pytest.approx(0.03, rel=0.15)
    gaps, nearest = cKDTree(there[:, :2]).query(back[::20, :2])
    close = gaps < 0.03
    assert close.sum() > 1000 and np.std((back[::20, 2] - there[nearest, 2])[close]) < 0.004
    np.testing.assert_array_equal(*(points[labels == "building"] for points, labels in (smooth, rough)))


def test_noise_dropouts_and_intensity(wall):
    exact = next(drive("tunnel", scene=wall, lidar=EXACT).lidar.measurements())
    scan = next(drive("tunnel", scene=wall, lidar={"dropout_share": 0.2}).lidar.measurements())
    incidence = scan.points[:, 0] / np.linalg.norm(scan.points, axis=1)
    errors = (scan.points[:, 0] - (29.2 - 20 * scan.times)) / incidence
    assert len(scan.points) / len(exact.points) == pytest.approx(0.8, abs=0.02)
    assert errors.std() == pytest.approx(0.015, rel=0.05)
    assert np.corrcoef(incidence, scan.intensities)[0, 1] > 0.8


def test_a_moving_box_is_met_where_it_is_at_each_rays_time():
    times, directions = np.array([0, 0.05, 0.1, 0.1], np.float32), np.eye(3, dtype=np.float32)[[0, 0, 0, 1]]
    ranges, faces, normals = (
        np.array([99, 99, 5, 99], np.float32),
        np.zeros(4, np.int32),
        np.zeros_like(directions),
    )
    box = np.array([[10.0, 0, 0]]), np.array([[20.0, 0, 0]]), np.eye(3)[None], np.ones((1, 3))
    rays.hit_boxes(np.zeros_like(directions), directions, times, 1, 0.0, *box, ranges, faces, normals, 7)
    assert ranges == pytest.approx((9, 10, 5, 99))
    assert faces.tolist() == [7, 7, 0, 0]


@pytest.mark.parametrize("model", ["vlp16", "hdl64e", "profiler"])
def test_culling_by_fans_loses_no_traffic(model, monkeypatch):
    lidar = drive("highway", lidar={"model": model}, scene={"traffic": 3}, duration_s=2).lidar

    def traffic():
        return sum(np.sum(s.labels == LABELS.index("traffic")) for s in lidar.scans(25, 1.0, 1.2))

    culled = traffic()
    monkeypatch.setattr(lidar, "_fan", 1)  # a fan of one ray has no plane, and is culled by that ray alone
    assert traffic() == culled > 100


def test_the_street_has_all_its_furniture_and_the_labels_fit_the_geometry():
    points, labels = cloud(drive("street", route=STRAIGHT, lidar=EXACT), 5.0, 0.5)
    assert {"road", "pavement", "building", "pole", "vegetation", "parked", "traffic"} <= set(labels)
    assert abs(points[(labels == "road") & (abs(points[:, 1]) < 6.9), 2]).max() < 0.01
    assert np.median(points[labels == "pavement", 2]) == pytest.approx(0.13, abs=0.01)
    assert abs(points[labels == "building", 1]).min() > 9.5
    assert points[np.isin(labels, ("road", "pavement", "terrain")), 2].max() < 1.0


def test_traffic_moves_and_can_be_switched_off():
    def tail_of_first_car_ahead(time):
        points, labels = cloud(drive("highway", route=STRAIGHT, lidar=EXACT | {"model": "hdl64e"}), time)
        return points[(labels == "traffic") & (points[:, 1] < 0) & (points[:, 0] > 23 * time + 10), 0].min()

    assert tail_of_first_car_ahead(0.5) - tail_of_first_car_ahead(0.0) == pytest.approx(0.5 * 23, abs=0.2)
    assert "traffic" not in cloud(drive("highway", scene={"traffic": 0}), 0.0)[1]


def test_the_tunnel_looks_the_same_all_along_and_has_a_portal():
    simulation = drive("tunnel", scene={"traffic": 0}, lidar=EXACT)
    first, second = (next(simulation.lidar.scans(1, time)).scan for time in (20.0, 27.3))
    assert np.percentile(cKDTree(first.points).query(second.points)[0], 99) < 0.005
    points, labels = cloud(simulation, 9.0)
    assert np.sum((labels == "tunnel") & (abs(points[:, 0] - 200) < 0.01)) > 200


def test_passes_in_both_directions_with_other_seeds_see_one_world():
    lidar, scene = EXACT | {"model": "profiler"}, {"parked_train": True, "people": 400}
    there, there_labels = cloud(drive("railway", 1, lidar=lidar, scene=scene), 290 / 15, 0.5)
    other = drive("railway", 2, lidar=lidar, route={"reverse": True}, scene={"day": 1})
    back, back_labels = cloud(other, (other.platform.road.length - 296) / 15, 0.5)
    assert {"parked", "person", "roof", "platform"} <= set(there_labels)
    assert not {"parked", "person"} & set(back_labels)
    rails = cKDTree(there[there_labels == "rail"]).query(back[back_labels == "rail"][::10])[0]
    assert np.median(rails) < 0.03  # half the distance between two lines
    roof = cKDTree(back[back_labels == "roof"]).query(there[there_labels == "roof"][::100])[0]
    assert np.median(roof) < 0.035


def test_fasteners_are_seen_at_the_true_sleepers_unless_hidden():
    simulation = drive("railway", route=STRAIGHT | {"speed_m_s": 5}, lidar=EXACT, scene={"hidden_share": 0.3})
    points, labels = cloud(simulation, 10.0, 1.0)
    clips = points[(labels == "fastener") & (abs(points[:, 1]) < 1), 0]
    laid = sleepers(simulation.scenario.scene, 50.0, 54.2)
    seen = np.array([np.sum(abs(clips - place) < 0.056) for place in laid.distances])
    assert laid.hidden.any() and ((seen > 20) == ~laid.hidden).all() and not seen[laid.hidden].any()
    heads = points[(labels == "rail") & (points[:, 2] > -0.01) & (abs(points[:, 1]) < 1), 1]
    assert 2 * abs(heads).min() == pytest.approx(1.435, abs=0.002)


def test_sleepers_have_their_spacing_scatter_and_hidden_share():
    laid = sleepers(load_scenario("railway").scene, 0.0, 1200.0)
    assert len(laid.distances) == 2000
    assert np.std(laid.distances - 0.6 * np.arange(2000)) == pytest.approx(0.005, rel=0.06)
    assert laid.hidden.mean() == pytest.approx(0.1, abs=0.02)


def test_blocks_of_profiles_hold_the_same_points_as_single_lines():
    lidar = drive("railway", duration_s=1).lidar
    lines, blocks = list(lidar.scans(1, 0.06, 0.3)), list(lidar.scans(37, 0.06, 0.3))
    assert len(lines) == 60 and len(blocks) == 2
    assert all(0 <= line.scan.times.min() <= line.scan.times.max() < 0.004 for line in lines)
    np.testing.assert_array_equal(*(np.vstack([s.scan.points for s in cut]) for cut in (lines, blocks)))
    times = [np.hstack([(s.scan.stamp % 10**9) / 1e9 + s.scan.times for s in cut]) for cut in (lines, blocks)]
    np.testing.assert_allclose(*times, atol=1e-7)


def test_a_second_lap_sees_the_first_laps_houses_and_nothing_blocks_the_road():
    corners = [(40, 0), (120, 0), (120, 90), (0, 90), (0, 0), (40, 0)]
    route = {"waypoints": [{"east_m": east, "north_m": north} for east, north in corners]}
    simulation = drive("street", route=route, duration_s=85, lidar=EXACT, scene={"traffic": 0})
    times = np.arange(0, 85, 0.1)
    places = simulation.platform.motion.at(times).positions
    again = times[400 + np.argmin(np.linalg.norm(places[400:] - places[20], axis=1))]
    (first, labels), (second, second_labels) = cloud(simulation, 2.0), cloud(simulation, again)
    assert np.median(cKDTree(first[labels == "building"]).query(second[second_labels == "building"])[0]) < 0.1
    for time in (7.0, 15.0, 35.0):
        points, labels = cloud(simulation, time)
        raised = points[(points[:, 2] > 0.1) & (points[:, 2] < 2.5), :2]
        assert cKDTree(places[:, :2]).query(raised)[0].min() > 3.0


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.ply", "not a mesh", "cannot be read"),
        ("a.obj", "v 0 0 0\n", "no faces"),
        ("a.dae", "", "unknown kind"),
    ],
)
def test_a_bad_mesh_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        next(drive("demo", scene={"mesh": tmp_path / name}).lidar.scans())

"""36 m of simulated tunnel, with no GNSS and no given start, an odometer 1 % long, and a slip."""

import csv
import json
import shutil

import laspy
import numpy as np
import pytest
from pyproj import Transformer

from msnav.cli.mileage import mileage
from msnav.errors import InputError
from msnav.formats.survey.las import gps_seconds
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

TO_UTM = Transformer.from_crs(4326, 32631)


def tunnel(**changes):
    waypoints = [
        {"east_m": 0, "north_m": 0, "speed_m_s": 8},
        {"east_m": 9, "north_m": 12},
        {"east_m": 22, "north_m": 29, "up_m": 0.2},
    ]
    keys = {
        "known_start": False,
        "gnss": None,
        "route": {"waypoints": waypoints, "speed_m_s": 11},
        "scene": {"station_m": None, "tunnel_m": (-100, 200)},
        "imu": {"mounting_error_deg": (0.2, -0.3, 0.4)},
        "odometer": {"fixed_scale_percent": 1, "slips_s": [(1.5, 2.2)]},
    }
    return Simulation(load_scenario("railway", **keys | changes), 3)


def target(simulation, seconds, ray):
    """A return's time as the cloud will count it, and its true east, north and height."""
    scan = next(simulation.lidar.scans(start_s=seconds)).scan
    place = simulation.lidar.true_points(scan, simulation.frame)[ray]
    latitude, longitude, height = simulation.frame.to_geodetic(place)
    return (
        gps_seconds(scan.stamp) + float(scan.times[ray]),
        *TO_UTM.transform(*np.degrees((latitude, longitude))),
        height,
    )


def read_table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def surveyed(tmp_path_factory, msnav):
    folder, simulation = tmp_path_factory.mktemp("tunnel"), tunnel()
    simulation.write(folder)
    targets = {
        "control": [target(simulation, *at) for at in ((0.5, 100), (2.0, 2000), (3.5, 300))],
        "check": [target(simulation, *at) for at in ((1.0, 1900), (1.8, 50), (2.9, 1000), (3.0, 100))],
    }
    targets["check"][-1] = np.add(targets["check"][-1], (0, 0.2, -0.1, 0.05))
    for name, rows in targets.items():
        np.savetxt(folder / f"{name}.csv", rows, "%.7f", ",", header="time,east,north,height")
    options = [word for name in targets for word in (f"--{name}", folder / f"{name}.csv")]
    options += ["--crs", "EPSG:32631", "--spacing", 0.6, "--start", "DK660+10.97", "--descending", "--tiles"]
    done = msnav("mileage", folder / "bag", "--out", folder / "out", *options)
    return simulation, folder / "out", targets, done


def test_every_scan_line_has_its_mileage_within_3_cm(surveyed):
    simulation, out, _, done = surveyed
    rows = read_table(out / "mileage.csv")
    assert len(rows) >= simulation.lidar.count - 2
    assert rows[0]["mileage"] == "DK660+010.970"
    assert rows[-1]["mileage"].startswith("DK659+97")
    driven = simulation.distance_at(np.array([round(float(row["time_s"]) * 1e9) for row in rows]))
    assert [float(row["mileage_m"]) for row in rows] == pytest.approx(
        660_010.97 - driven + driven[0], abs=0.03
    )
    assert "warning" not in done.stderr and "no second plate checks --spacing" in done.stdout


def test_sleepers_are_numbered_without_a_gap(surveyed):
    rows = read_table(surveyed[1] / "sleepers.csv")
    assert [int(row["number"]) for row in rows] == list(range(len(rows)))
    assert {row["state"] for row in rows} == {"seen", "filled"}
    assert np.diff([float(row["mileage_m"]) for row in rows]) == pytest.approx(-0.6, abs=0.05)
    assert len(list((surveyed[1] / "tiles").glob("*.png"))) == 7


def test_check_points_show_their_differences_and_do_not_pull_the_result(surveyed):
    check = json.loads((surveyed[1] / "mileage.json").read_text())["check_points"]
    found = np.array([[p[axis] for axis in ("north_m", "east_m", "height_m")] for p in check["points"]])
    assert np.linalg.norm(found[:3], axis=1).max() < 0.035
    assert found[3] == pytest.approx((0.1, -0.2, -0.05), abs=0.03)  # it was surveyed wrongly
    assert "Check points" in (surveyed[1] / "mileage.html").read_text()


def test_the_cloud_holds_the_targets_where_they_are(surveyed):
    cloud = laspy.read(surveyed[1] / "points.laz")
    assert cloud.header.parse_crs().to_epsg() == 32631
    for time, *place in surveyed[2]["check"][:3]:
        point = cloud[int(np.argmin(abs(cloud.gps_time - time))) :][:1]
        assert np.linalg.norm(point.xyz[0] - place) < 0.035


def test_buried_track_keeps_the_odometers_result_and_says_so(surveyed, tmp_path, caplog):
    tunnel(duration_s=1.2, scene={"hidden_share": 1.0}, known_start=True).write(tmp_path)
    shutil.copytree(surveyed[1], tmp_path / "out")
    (tmp_path / "out/tiles/000099.png").write_text("mine")
    mileage(tmp_path / "bag", tmp_path / "out", spacing=0.6, no_cloud=True, overwrite=True)
    assert "No evenly spaced fasteners were found" in caplog.text
    assert not list(tmp_path.rglob("points.laz"))
    assert [path.read_text() for path in tmp_path.rglob("*.png")] == ["mine"]
    assert not json.loads((tmp_path / "out" / "mileage.json").read_text())["corrected"]
    rows = read_table(tmp_path / "out" / "mileage.csv")
    assert np.ptp([float(row["mileage_m"]) - float(row["odometer_m"]) for row in rows]) < 0.001
    assert (tmp_path / "out" / "smoothed.tum").exists()


@pytest.mark.parametrize(
    ("options", "cause"), [({}, "--spacing"), ({"spacing": 600}, "metres"), ({"start": "660.97"}, "K660")]
)
def test_a_missing_or_mistyped_option_is_named(surveyed, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        mileage(surveyed[1].parent / "bag", tmp_path, **options)


@pytest.mark.parametrize("count", (2, 5))
def test_a_wrong_control_height_is_left_out_or_said_to_be_unchecked(surveyed, tmp_path, caplog, count):
    _, out, targets, _ = surveyed
    rows = np.array([*targets["control"][::2], targets["control"][1], *targets["check"][::2]])[:count]
    rows[1, 3] += 0.1
    np.savetxt(tmp_path / "control.csv", rows, "%.7f", ",", header="time,east,north,height")
    files = {"control": tmp_path / "control.csv", "check": out.parent / "check.csv"}
    mileage(out.parent / "bag", tmp_path / "out", spacing=0.6, crs="EPSG:32631", no_cloud=True, **files)
    figures = json.loads((tmp_path / "out/mileage.json").read_text())
    points = figures["control_points"]["points"]
    if count == 2:
        assert [point["state"] for point in points] == ["unchecked"] * 2
        assert "Unchecked control points" in caplog.text
    else:
        assert [point["state"] for point in points] == ["checked"] * 4 + ["blunder"]
        assert f"{points[-1]['name']} is a blunder" in caplog.text
        assert points[-1]["height_m"] == pytest.approx(-0.1, abs=0.015)
        assert abs(figures["check_points"]["points"][2]["height_m"]) < 0.01

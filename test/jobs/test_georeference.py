"""Georeferencing against closed forms, SciPy, pyproj, and a real airborne survey."""

from datetime import date

import laspy
import numpy as np
import pytest
from pyproj import Transformer
from scipy.spatial.transform import Rotation

from msnav.core.measurements import Scan
from msnav.errors import InputError
from msnav.formats.bags.writer import BagWriter
from msnav.formats.config import load_settings
from msnav.formats.messages.profiles import LASER_SCAN
from msnav.formats.messages.serialization import blank, typestore
from msnav.formats.survey import crs, las, sbet
from msnav.formats.survey.clocks import match_clock
from msnav.formats.survey.tracks import read_track
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND, midnight
from msnav.geometry.trajectory import Trajectory
from msnav.jobs.georeference import georeference_file
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.survey.georeference import Georeferencer

MOUNT = "lidar: {body_from_lidar: {translation_m: [0, 0, 1], rpy_deg: [0, 0, 90]}}"
WEEK_S = 4 * 86400 + 86399.0  # a second before Thursday ends, in GPS week 2300
START = midnight(date(2024, 2, 8)) + (86399 - 18) * SECOND
TIMES = np.array([0.25, 0.75, 1.25, 1.75])
POINTS = np.array([(2.0, 0.0, 0.0), (0.0, -3.0, 0.0), (0.0, 0.0, 4.0), (1.0, 1.0, 1.0)])


@pytest.fixture
def survey(tmp_path):
    """Two seconds northward at 10 m/s from 52 N, 5 E, and the scanner's x to the left."""
    seconds = np.arange(201) / 100
    rows = np.zeros((201, 17))
    rows[:, 0], rows[:, 1], rows[:, 2:5] = (
        WEEK_S + seconds,
        np.radians(52) + 10 * seconds / 6375200,
        (np.radians(5), 50, 10),
    )
    rows.tofile(tmp_path / "sbet.out")
    (tmp_path / "mount.yaml").write_text(MOUNT)

    def run(points, trajectory="sbet.out", crs_name="EPSG:4978"):
        files = (tmp_path / name for name in (points, trajectory, "cloud.laz", "mount.yaml"))
        return georeference_file(*files, crs_name, overwrite=True), laspy.read(tmp_path / "cloud.laz")

    return run


def assert_placed(cloud, times=TIMES, points=POINTS):
    to_enu = Transformer.from_pipeline("+proj=topocentric +ellps=WGS84 +lat_0=52 +lon_0=5 +h_0=50")
    expected = np.c_[-points[:, 0], 10 * times - points[:, 1], 1 + points[:, 2]]
    assert np.column_stack(to_enu.transform(*cloud.xyz.T)) == pytest.approx(expected, abs=1e-3)


def write_csv(path, times, header="time,x,y,z,intensity", **options):
    np.savetxt(path, np.c_[times, POINTS, [5, 6, 7, 8]], "%.6f", ",", header=header, comments="", **options)


def test_each_point_takes_the_pose_at_its_own_time():
    rng = np.random.default_rng(0)
    signs = rng.choice([-1, 1], (9, 1))
    turns = Rotation.from_rotvec(np.cumsum(rng.normal(size=(9, 3)) * 10.0 ** -np.arange(9)[:, None], axis=0))
    poses = Trajectory(START + np.arange(9) * SECOND // 10, rng.normal(size=(9, 3)), signs * turns.as_quat())
    mount = Pose(Rotation.from_rotvec([1, 2, 0.5]).as_matrix(), np.array([0.5, -1, 2]))
    offsets, points = rng.integers(0, 8 * SECOND // 10, 500), rng.normal(0, 30, (500, 3))
    georeferencer, at = Georeferencer(poses, mount), poses.at(START + offsets)
    placed, _ = georeferencer.place(offsets / SECOND, points)
    assert placed == pytest.approx(at.positions + at.rotations.apply(mount.apply(points)), abs=1e-6)
    assert georeferencer.to_scanner(offsets / SECOND, placed)[0] == pytest.approx(points, abs=1e-9)


def test_points_outside_the_trajectory_or_in_a_gap_are_counted_and_not_placed():
    stamps = np.r_[0:10, 30:40] * SECOND // 10
    georeferencer = Georeferencer(Trajectory.from_poses(stamps, [Pose.identity()] * 20), Pose.identity())
    points = np.r_[np.ones((6, 3)), np.zeros((1, 3)), np.full((1, 3), np.nan)]
    _, placed = georeferencer.place(np.array([-0.01, 0.0, 0.9, 2.0, 3.9, 3.91, 0.5, 0.5]), points)
    assert placed.tolist() == [False, True, True, False, True, False, False, False]
    assert georeferencer.counts == {
        "points.placed": 3,
        "points.outside_trajectory": 2,
        "points.in_gap": 1,
        "points.no_return": 2,
    }


ADJUSTED = 2300 * 604800 + WEEK_S - 1e9


@pytest.mark.parametrize(
    ("times", "written"),
    [
        (WEEK_S + TIMES, WEEK_S),
        ((86399 + TIMES) % 86400, WEEK_S),
        (ADJUSTED + TIMES, ADJUSTED),
        (START / SECOND + TIMES, ADJUSTED),
    ],
    ids=["week", "day across midnight", "adjusted standard", "unix"],
)
def test_the_scanner_may_count_on_another_clock_than_the_trajectory(survey, tmp_path, times, written):
    write_csv(tmp_path / "points.csv", times)
    _, cloud = survey("points.csv")
    assert_placed(cloud)
    assert cloud.gps_time == pytest.approx(written + TIMES, abs=1e-6, rel=0)
    assert cloud.header.global_encoding.gps_time_type == (written == ADJUSTED)
    assert list(cloud.intensity) == [5, 6, 7, 8]


def test_week_seconds_go_on_across_the_end_of_the_week():
    start = midnight(date(2024, 2, 11)) - 19 * SECOND  # a second before GPS week 2301
    clock = match_clock(SECOND // 2, "unknown", (start, start + 2 * SECOND), "unix")
    assert clock.seconds(np.array([604799.5, 0.5])) == pytest.approx([0.5, 1.5])


def test_a_spreadsheet_of_points_reads_like_the_plain_file(survey, tmp_path):
    rows = [
        ";".join(f"{v:.3f}".replace(".", ",") for v in (*(1000 * p), WEEK_S + t))
        for p, t in zip(POINTS, TIMES, strict=True)
    ]
    text = "\r\n".join(["Run 7", "X [mm];Y [mm];Z [mm];GPS Time (s)", rows[0], "", *rows[1:]])
    (tmp_path / "points.csv").write_text(text, encoding="utf-16")
    assert_placed(survey("points.csv")[1])


def test_a_las_file_keeps_its_attributes_and_gets_a_wkt_crs(survey, tmp_path):
    raw = laspy.create(point_format=3, file_version="1.2")
    raw.add_extra_dim(laspy.ExtraBytesParams("deviation", "f4"))
    raw.header.global_encoding.gps_time_type = 1  # which is wrong
    raw.x, raw.y, raw.z = np.r_[POINTS, POINTS[:1]].T
    raw.gps_time, raw.red, raw.deviation = WEEK_S + np.r_[TIMES, 9], np.arange(5), np.arange(5) / 4
    raw.write(tmp_path / "points.las")
    counts, cloud = survey("points.las")
    assert_placed(cloud)
    assert counts == {"points.placed": 4, "points.outside_trajectory": 1}
    assert list(cloud.red) == [0, 1, 2, 3] and list(cloud.deviation) == [0, 0.25, 0.5, 0.75]
    assert cloud.header.global_encoding.wkt and cloud.header.parse_crs().to_epsg() == 4978


def test_a_bag_of_clouds_is_placed_and_dated(survey, tmp_path):
    with BagWriter(tmp_path / "bag", load_settings(tmp_path / "mount.yaml")) as bag:
        for i in (0, 2):
            offsets = (TIMES[i : i + 2] - TIMES[i]).astype("f4")
            bag.write(Scan(START + int(TIMES[i] * SECOND), POINTS[i : i + 2].astype("f4"), offsets, offsets))
    _, cloud = survey("bag")
    assert_placed(cloud)
    assert cloud.gps_time == pytest.approx(ADJUSTED + TIMES, abs=1e-6, rel=0)
    assert list(cloud.intensity) == [0, 32768, 0, 32768]


def test_each_ray_of_a_laser_scan_has_its_own_angle_and_time(survey, tmp_path):
    from rosbags.rosbag2 import Writer

    message = blank(LASER_SCAN)
    message.header.stamp.sec, message.header.frame_id = START // SECOND, "laser"
    message.angle_increment, message.time_increment, message.range_min, message.range_max = (
        np.pi / 2,
        0.25,
        0.5,
        50,
    )
    message.ranges = np.array([2, 3, np.inf, 4, 0.1], "f4")
    with Writer(tmp_path / "bag", version=8) as bag:
        topic = bag.add_connection("/scan", LASER_SCAN, typestore=typestore())
        bag.write(topic, START, typestore().serialize_cdr(message, LASER_SCAN))
    assert_placed(survey("bag")[1], np.array([0, 0.25, 0.75]), np.array([(2, 0, 0), (0, 3, 0), (0, -4, 0)]))


def test_grid_north_is_not_true_north(survey, tmp_path):
    write_csv(tmp_path / "points.csv", WEEK_S + TIMES)
    in_ecef, in_utm = survey("points.csv")[1], survey("points.csv", crs_name=None)[1]
    assert in_utm.header.parse_crs().to_epsg() == 32631
    expected = np.column_stack(Transformer.from_crs(4978, 32631, always_xy=True).transform(*in_ecef.xyz.T))
    assert in_utm.xyz == pytest.approx(expected, abs=1e-3, rel=0)
    assert in_utm.x[2] - in_utm.x[1] == pytest.approx(-2 * np.sin(np.radians(2 * 0.788)), abs=2e-3)


def test_a_tum_trajectory_gives_its_own_coordinates_and_times(survey, tmp_path):
    (tmp_path / "poses.tum").write_text("".join(f"{100 + t} {500 + t} 7 0 0 0 0 1\n" for t in range(3)))
    write_csv(tmp_path / "points.csv", 100 + TIMES)
    _, cloud = survey("points.csv", "poses.tum", None)
    assert cloud.xyz[0] == pytest.approx([500.25, 9, 1]) and cloud.gps_time == pytest.approx(100 + TIMES)
    assert cloud.header.parse_crs() is None


@pytest.mark.parametrize(
    ("times", "header", "crs_name", "said"),
    [
        (WEEK_S + 500 + TIMES, "time,x,y,z,i", None, "input.time_offset_s.lidar"),
        (WEEK_S + TIMES, "a,x,y,z,i", None, "names time, x, y and z"),
        (WEEK_S + TIMES, "time,x,y,z,i", "EPSG:1", "no CRS that PROJ knows"),
    ],
)
def test_bad_input_is_named_and_leaves_no_file(survey, tmp_path, times, header, crs_name, said):
    write_csv(tmp_path / "points.csv", times, header)
    with pytest.raises(InputError, match=said):
        survey("points.csv", crs_name=crs_name)
    assert {path.name for path in tmp_path.iterdir()} == {"points.csv", "sbet.out", "mount.yaml"}


def test_a_real_survey_goes_to_the_scanner_and_back_within_a_millimetre(data, msnav, tmp_path):
    track = read_track(data / "survey/airborne_sbet.out")
    utm, ecef = (las.LasFile(data / f"survey/airborne_{name}.las") for name in ("utm11", "ecef"))
    record, zero = utm.read(0, utm.count), sbet.read_sbet(track.path).week_seconds[0]
    (tmp_path / "mount.yaml").write_text(MOUNT)
    mount = load_settings(tmp_path / "mount.yaml").lidar.body_from_lidar.pose
    positions = crs.Projection(track.frame, utm.crs).to_local(las.coordinates(record))
    points, placed = Georeferencer(track.trajectory, mount).to_scanner(record.gps_time - zero, positions)
    assert placed.all()
    # The real scanner sweeps a plane, and noted each ray's angle in it: a check on the SBET's conventions.
    in_body = mount.apply(points)
    across = np.degrees(np.arctan2(-in_body[:, 1], -in_body[:, 2]))
    assert np.std(across - np.asarray(record.scan_angle_rank, float)) < 0.5
    spreads = np.linalg.svd(in_body, compute_uv=False)
    assert spreads[2] < 0.002 * spreads[0]

    rows = np.c_[record.gps_time, points]
    np.savetxt(tmp_path / "points.csv", rows, "%.9f", ",", header="time,x,y,z", comments="")
    files = ("--trajectory", track.path, "--config", tmp_path / "mount.yaml", "--out", tmp_path / "utm.las")
    assert "1,325 points" in msnav("georeference", tmp_path / "points.csv", *files).stdout
    assert np.linalg.norm(laspy.read(tmp_path / "utm.las").xyz - las.coordinates(record), axis=1).max() < 1e-3
    georeference_file(tmp_path / "points.csv", track.path, tmp_path / "ecef.las", files[3], "EPSG:4978")
    apart = laspy.read(tmp_path / "ecef.las").xyz - laspy.read(ecef.path).xyz
    assert np.abs(apart).max() < 0.015  # each copy is rounded to a centimetre


def test_a_fused_railway_is_placed_where_it_truly_is(msnav, tmp_path):
    simulation = Simulation(load_scenario("railway", duration_s=0.6), 1)
    simulation.write(tmp_path)
    msnav("run", tmp_path / "bag", "--sensors", "imu,gnss", "--out", tmp_path / "result")
    counts = georeference_file(
        tmp_path / "bag", tmp_path / "result", tmp_path / "cloud.las", None, "EPSG:4978"
    )
    truth = simulation.lidar.true_points(next(simulation.lidar.scans(sweeps=150)).scan, simulation.frame)
    placed = simulation.frame.ecef_from_local.inverse().apply(laspy.read(tmp_path / "cloud.las").xyz)
    assert counts["points.placed"] > 0.8 * len(truth)
    assert np.percentile(np.linalg.norm(placed - truth[: len(placed)], axis=1), 95) < 0.05

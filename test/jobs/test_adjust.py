"""``msnav adjust`` from a bag to its result folder, and on real recordings."""

import json
from dataclasses import replace

import laspy
import numpy as np
import pytest
from made_cluster import loopback_cluster
from made_surveys import errors, rms, suburb
from scipy.spatial.transform import Rotation

from msnav.errors import InputError
from msnav.formats.config import load_settings
from msnav.formats.survey import las
from msnav.formats.survey.tracks import read_track
from msnav.formats.text.tum import read_trajectory
from msnav.jobs.adjust.inputs import Request
from msnav.jobs.adjust.job import adjust_recording
from msnav.results.folder import result_folder
from msnav.simulation import lidar
from msnav.survey.adjust import check, quality, workflow
from msnav.survey.georeference import Georeferencer

# Up a street, around a small block and down again, with a profiler a twentieth as fast as the real one.
CORNERS = ((20, 0), (60, 0), (85, 0), (85, 22), (62, 22), (62, 0), (20, 0))
ROUTE = {"waypoints": [{"east_m": east, "north_m": north} for east, north in CORNERS], "corner_m": 7}
OTHER_DAY = {"day": 1, "vegetation_m": 0.04, "vegetation_share": 1.0}  # with other parked cars, too
WRONG = {
    "lidar": {"mounting_error_deg": (0.6, -0.6, 0.5)},
    "gnss": {"lever_arm_error_m": (0.06, 0.06, -0.05), "wander_m": 0.003},
}


@pytest.fixture(scope="module", autouse=True)
def small():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(lidar.DEVICES, "profiler", lidar.Device(np.zeros(1), 1000, 50.0, 0.005, 80.0))
        patch.setattr(quality, "_SAMPLE_POINTS", 400_000)
        yield


@pytest.fixture(scope="module")
def survey(tmp_path_factory, small):
    """The simulation, and a folder with its bag and a control cloud."""
    folder, simulation = tmp_path_factory.mktemp("survey"), suburb(None, route=ROUTE, **WRONG)
    simulation.write(folder)
    other = suburb(None, seed=1, route=ROUTE, lidar={"noise_m": 0.002}, scene=OTHER_DAY)
    scanner = Georeferencer(other.truth.trajectory, other.lidar.body_from_lidar)
    with las.CloudWriter(folder / "control.laz", other.frame) as cloud:
        for block in other.lidar.scans(sweeps=100):
            positions, placed = scanner.place_scan(block.scan)
            cloud.write(positions[placed], np.zeros(placed.sum()))
    return simulation, folder


@pytest.fixture(scope="module")
def result(survey):
    folder = survey[1]
    return adjust_recording(
        Request(folder / "bag", control=folder / "control.laz"), folder / "out"
    ), folder / "out"


def configured(folder, text):
    (folder / "given.yaml").write_text(text)
    return folder / "given.yaml"


def test_the_cloud_comes_out_thin_and_the_trajectory_right(survey, result):
    metrics, out = result
    before, after = metrics["cloud"]["gnss_imu"], metrics["cloud"]["adjusted"]
    assert metrics["used_planes"] and metrics["control_planes"] > 100
    assert after["plane_rmse_m"] < 0.0041 < before["plane_rmse_m"]
    assert after["pass_height_difference_m"] < 0.01 < before["pass_height_difference_m"]
    assert after["control_rmse_m"] < 0.006 < before["control_rmse_m"] and after["control_points"] > 50_000
    assert metrics["held_out"]["after_m"] < 0.003 < metrics["held_out"]["before_m"]
    metres, degrees = errors(survey[0], read_trajectory(out / "adjusted.tum"))
    assert rms(metres) < 0.005 and rms(degrees) < 0.05
    assert json.loads((out / "metrics.json").read_text()) == metrics
    assert "Correlations" in (out / "report.html").read_text()


def test_the_calibration_is_a_config_and_lies_within_its_3_sigma(survey, result):
    simulation, (metrics, out) = survey[0], result
    found, sigmas = load_settings(out / "calibration.yaml"), metrics["calibration"]["estimated"]
    miss = found.lidar.body_from_lidar.pose @ simulation.lidar.body_from_lidar.inverse()
    for key, error, most in (
        ("boresight_deg", Rotation.from_matrix(miss.rotation).as_rotvec(degrees=True), 0.04),
        ("lever_arm_m", found.gnss.lever_arm_m - simulation.gnss.lever_arms[0], 0.01),
        ("second_lever_arm_m", found.gnss.second_lever_arm_m - simulation.gnss.lever_arms[1], 0.01),
    ):
        assert (abs(error) < 3 * np.array(sigmas[key]["sigma"])).all() and max(sigmas[key]["sigma"]) < most
    assert "scanner_origin_m" not in sigmas
    assert found.lidar.body_from_lidar.translation_m == simulation.scenario.lidar.mount.translation_m


def test_georeference_makes_the_same_cloud_from_the_result(survey, result):
    from msnav.jobs.georeference import georeference_file

    out, again = result[1], survey[1] / "again.laz"
    assert len(read_track(out / "adjusted.sbet").trajectory) == len(read_trajectory(out / "adjusted.tum"))
    georeference_file(survey[1] / "bag", out / "adjusted.sbet", again, out / "calibration.yaml", None, False)
    ours, theirs = laspy.read(out / "cloud.laz"), laspy.read(again)
    assert len(ours) == len(theirs) == result[0]["counts"]["points.placed"]
    assert abs(ours.xyz - theirs.xyz).max() < 1e-3


@pytest.fixture(scope="module")
def windowed(survey, result, tmp_path_factory):
    folder, calibrated = tmp_path_factory.mktemp("windowed"), (result[1] / "calibration.yaml").read_text()
    config = configured(
        folder, calibrated + "adjust: {window_s: 22, boresight_sigma_deg: 0, knot_spacing_s: 0.1}"
    )
    request = Request(survey[1] / "bag", config)
    return request, adjust_recording(request, folder / "out"), folder / "out"


def test_a_cluster_gives_the_local_result(windowed, tmp_path):
    request, _, local = windowed
    with loopback_cluster(tmp_path, processes=False) as cluster:
        metrics = adjust_recording(replace(request, scheduler=cluster.scheduler_address), tmp_path / "out")
        assert cluster.scheduler.n_tasks > metrics["windows"] > 1
    for name in ("adjusted.tum", "calibration.yaml"):
        assert (tmp_path / "out" / name).read_bytes() == (local / name).read_bytes()


def test_passes_in_different_windows_are_tied_together(windowed):
    metrics = windowed[1]
    before, after = (metrics["cloud"][name]["pass_height_difference_m"] for name in ("gnss_imu", "adjusted"))
    assert metrics["windows"] > 1 and after < min(0.5 * before, 0.008)


@pytest.mark.parametrize("fault", ("Too few planes", "did not converge", "fails its check"))
def test_after_a_failure_it_says_so_and_keeps_the_gnss_imu_result(survey, tmp_path, monkeypatch, fault):
    text = "adjust: {knot_spacing_s: 0.1}\n"
    if fault == "Too few planes":
        text += "lidar: {min_range_m: 35}"
    elif fault == "fails its check":
        monkeypatch.setattr(check, "_LARGEST_SHIFT_M", 0.001)
    else:
        monkeypatch.setattr(workflow, "MOST_ROUNDS", 1)
    out = tmp_path / "out"
    with result_folder(out, (), False) as earlier:
        earlier.write_text("gnss_imu.tum", "from an earlier result")
    metrics = adjust_recording(Request(survey[1] / "bag", configured(tmp_path, text)), out, overwrite=True)
    assert fault in metrics["failure"] and not metrics["used_planes"]
    assert fault in (out / "report.html").read_text()
    assert rms(errors(survey[0], read_trajectory(out / "adjusted.tum"))[0]) < 0.08
    assert (out / "cloud.laz").exists() and not (out / "gnss_imu.tum").exists()
    mount = load_settings(out / "calibration.yaml").lidar.body_from_lidar
    assert mount.rpy_deg == pytest.approx(survey[0].scenario.lidar.mount.rpy_deg)


def test_bad_requests_name_their_remedy_and_write_nothing(survey, tmp_path):
    bag, control, unplaced = survey[1] / "bag", survey[1] / "control.laz", tmp_path / "unplaced.las"
    with las.CloudWriter(unplaced, None) as cloud:
        cloud.write(np.eye(3), np.zeros(3))
    no_gnss = configured(tmp_path, "input: {topics: {gnss_fix: ''}}")
    for request, message in (
        (Request(bag, sensors="imu,lidar"), "needs gnss"),
        (Request(bag, sensors="imu,gnss,stereo"), "cannot use stereo"),
        (Request(bag, no_gnss), "Give a GNSS file with --gnss"),
        (Request(bag, sensors="imu,gnss", control=control), "no use without a scanner"),
        (Request(bag, control=unplaced), "names no CRS"),
        (Request(bag, crs="nowhere"), "no CRS that PROJ knows"),
    ):
        with pytest.raises(InputError, match=message):
            adjust_recording(request, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_kitti_planes_come_out_thinner_than_with_the_smoother(drive, tmp_path):
    cloud = adjust_recording(Request(drive("2011_09_26", 9)), tmp_path / "out")["cloud"]
    assert cloud["adjusted"]["plane_rmse_m"] < 0.9 * cloud["smoothed"]["plane_rmse_m"]


def test_the_command_takes_an_imu_file_and_a_gnss_file(data, tmp_path, msnav):
    imu = tmp_path / "imu.csv"
    imu.write_text("".join((data / "rtk_car/imu.csv").read_text().splitlines(keepends=True)[:8000]))
    config = configured(tmp_path, "gnss: {outages_s: [[62, 68]]}")
    done = msnav(
        "adjust",
        "--imu",
        imu,
        "--gnss",
        data / "rtk_car/gnss.pos",
        "--config",
        config,
        "--out",
        tmp_path / "out",
    )
    assert "adjusted on GNSS and IMU" in done.stdout
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    assert metrics["failure"] is None and max(metrics["residuals"]["gnss"]["rms"]) < 0.03
    assert metrics["counts"]["gnss.fixes"] == pytest.approx(4 * (metrics["duration_s"] - 6), abs=3)  # 4 Hz
    assert not (tmp_path / "out/cloud.laz").exists()
    assert metrics["duration_s"] < 81 and "The IMU ends" in done.stderr  # GNSS goes on for 544 s
    assert "refutes the given" not in done.stderr and "hardly shows" not in done.stderr

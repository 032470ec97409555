"""``msnav align`` on a railway that is not the simulator's, and on real airborne passes."""

import json
from functools import partial

import laspy
import numpy as np
import pytest
from made_railway import CORNER, START, drift, strew, write_cloud, write_pass
from pyproj import CRS, Proj
from scipy.spatial import cKDTree

from msnav.errors import InputError
from msnav.formats import results
from msnav.formats.survey import crs, sbet
from msnav.jobs.align.job import Job, run_job

LENGTH = 100
JUMPING = partial(drift, seed=3, size=0.35, jump_s=4.133)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    """They take most of a small job's time. The command line's run draws them."""
    monkeypatch.setattr("msnav.results.charts.render", lambda *arguments: b"")


def rmse(vectors):
    return np.sqrt(np.mean(np.sum(vectors**2, axis=1)))


def ate(path, made):
    return rmse(np.loadtxt(path)[:, 1:4] - np.loadtxt(made.truth)[:, 1:4])


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    folder = tmp_path_factory.mktemp("line")
    reference = write_pass(folder / "reference", strew(LENGTH, 2, train=True), crs="EPSG:28992")
    return write_pass(folder / "source", strew(LENGTH, 1), JUMPING, "EPSG:28992"), reference.cloud


@pytest.fixture(scope="module")
def aligned(line, msnav, tmp_path_factory):
    (source, reference), out = line, tmp_path_factory.mktemp("aligned")
    files = ("--source", source.cloud, "--reference", reference, "--trajectory", source.trajectory)
    msnav("align", *files, "--truth", source.truth, "--out", out)
    return out, json.loads((out / "metrics.json").read_text())


def test_drift_a_heading_error_and_a_jump_are_taken_out_to_a_centimetre(line, aligned):
    (source, _), (out, metrics) = line, aligned
    assert ate(source.trajectory, source) > 0.3
    assert ate(out / "trajectory.tum", source) < 0.01
    assert rmse(laspy.read(out / "cloud.laz").xyz - source.true_points) < 0.01
    assert metrics["ate_m"]["after"]["rmse"] == pytest.approx(ate(out / "trajectory.tum", source), abs=2e-4)
    assert metrics["error"]["heading_deg"]["rms"] < 0.4 * metrics["correction"]["heading_deg"]["rms"]
    assert metrics["jumps_s"] == pytest.approx([START + 4.133], abs=0.05, rel=0)
    assert metrics["unconstrained"] == []


def test_the_result_keeps_every_attribute_and_shows_the_distances(line, aligned):
    (source, _), (out, metrics) = line, aligned
    before, after = laspy.read(source.cloud), laspy.read(out / "cloud.laz")
    for name in set(before.point_format.dimension_names) - {*"XYZ"}:
        assert np.array_equal(before[name], after[name]), name
    assert after.header.parse_crs().to_epsg() == 28992
    assert {p.name for p in out.glob("[!.]*")} == {
        "cloud.laz",
        "trajectory.tum",
        "corrections.csv",
        "metrics.json",
        "report.html",
    }
    apart = metrics["cloud_to_cloud_m"]
    assert apart["after"]["to_surface"]["median"] < 0.006 and apart["before"]["to_surface"]["median"] > 0.03
    assert (out / "report.html").read_text().count("<img") == 4


def test_a_jump_that_the_trajectory_does_not_show_is_found_from_the_clouds(line, tmp_path):
    source = write_pass(tmp_path / "source", strew(LENGTH, 1), JUMPING, shown=partial(JUMPING, jump_s=None))
    metrics = run_job(Job([source.cloud], [source.trajectory], line[1]), tmp_path / "out")
    assert metrics["jumps_s"] == pytest.approx([START + 4.133], abs=0.07, rel=0)
    assert rmse(laspy.read(tmp_path / "out/cloud.laz").xyz - source.true_points) < 0.012
    assert any("has no CRS" in note for note in metrics["notes"])


def test_most_of_the_pull_of_shadows_on_opposite_sides_of_sleepers_is_taken_off(tmp_path, monkeypatch):
    def seen(seed, hidden):
        points = strew(24, seed, 600)
        low, phase = (points[:, 2] < 0.07) & (abs(points[:, 1]) < 1.3), (points[:, 0] + 0.1) % 0.6 - 0.1
        return points[~(low & (phase > hidden[0]) & (phase < hidden[1]))]

    source = write_pass(tmp_path / "source", seen(1, (0.012, 0.295)))
    reference = write_pass(tmp_path / "reference", seen(2, (-0.045, 0.238)))
    run_job(Job([source.cloud], [source.trajectory], reference.cloud), tmp_path / "out")
    monkeypatch.setattr("msnav.survey.align.matching._SHADOW_DEPTH", 0.0)
    run_job(Job([source.cloud], [source.trajectory], reference.cloud), tmp_path / "plain")
    assert ate(tmp_path / "out/trajectory.tum", source) < 0.5 * ate(tmp_path / "plain/trajectory.tum", source)


def test_a_bare_corridor_is_said_to_leave_the_distance_along_the_track_open(tmp_path):
    source = write_pass(tmp_path / "source", strew(60, 1, bare=(-1, 99)), drift)
    reference = write_pass(tmp_path / "reference", strew(120, 2, bare=(-1, 999)) - (30, 0, 0))
    metrics = run_job(
        Job([source.cloud], [source.trajectory], reference.cloud, truths=[source.truth]), tmp_path / "out"
    )
    assert {weak["direction"] for weak in metrics["unconstrained"]} == {"along"}
    assert metrics["error"]["along_m"]["rms"] < 3 * metrics["sigma"]["along_m"]["rms"]
    assert max(metrics["error"][axis]["rms"] for axis in ("across_m", "up_m")) < 0.003


@pytest.mark.parametrize(("method", "sections"), [("rigid", None), ("poles", None), ("sections", 4)])
def test_a_published_method_takes_out_a_rigid_error(line, tmp_path, method, sections):
    source = write_pass(
        tmp_path / "source", strew(LENGTH, 1), lambda t: np.tile([0.05, 0.25, -0.2, 0, 0, 0], (len(t), 1))
    )
    run_job(Job([source.cloud], [source.trajectory], line[1], method, sections), tmp_path / "out")
    errors = np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1:4] - np.loadtxt(source.truth)[:, 1:4]
    assert rmse(errors[:, :2] if method == "poles" else errors) < 0.06  # poles say little of heights


def test_sections_follow_a_changing_error_that_a_rigid_fit_cannot(line, tmp_path):
    source = write_pass(
        tmp_path / "source", strew(LENGTH, 1), lambda t: np.outer(np.sin(t), [0, 0, 0.2, 0, 0, 0])
    )
    for method, sections in (("rigid", None), ("sections", 20)):
        run_job(Job([source.cloud], [source.trajectory], line[1], method, sections), tmp_path / method)
    assert ate(tmp_path / "sections/trajectory.tum", source) < 0.5 * ate(
        tmp_path / "rigid/trajectory.tum", source
    )


def test_an_sbet_comes_back_as_an_sbet_and_a_cloud_may_be_in_feet(line, tmp_path):
    source, foot, lambert = line[0], 0.3048, Proj("EPSG:2992")
    shift = np.array([636_000 * foot, 849_000 * foot, 0]) - CORNER
    for name, path in (("source", source.cloud), ("reference", line[1])):
        cloud = laspy.read(path)
        write_cloud(tmp_path / f"{name}.laz", (cloud.xyz + shift) / foot, cloud.gps_time, "EPSG:2992")
    poses = np.loadtxt(source.trajectory)
    rows, places = np.zeros((len(poses), 17)), poses[:, 1:4] + shift
    rows[:, 0], rows[:, 3], rows[:, 4:6] = (poses[:, 0] + 1e9) % 604800, places[:, 2], (7.2, -9.6)
    rows[:, [2, 1]] = np.radians(lambert(*places.T[:2] / foot, inverse=True)).T
    rows.tofile(tmp_path / "sbet.out")
    run_job(
        Job([tmp_path / "source.laz"], [tmp_path / "sbet.out"], tmp_path / "reference.laz"), tmp_path / "out"
    )
    latitude, longitude, height = sbet.read_sbet(tmp_path / "out/trajectory.out").geodetic.T
    found = np.c_[foot * np.column_stack(lambert(*np.degrees([longitude, latitude]))), height]
    assert rmse(found - shift - np.loadtxt(source.truth)[:, 1:4]) < 0.01
    assert rmse(laspy.read(tmp_path / "out/cloud.laz").xyz * foot - shift - source.true_points) < 0.01


def test_a_truth_may_be_in_the_map_frame_of_a_result_folder_but_not_in_any_other(tmp_path):
    source = write_pass(tmp_path / "source", strew(24, 1), drift, "EPSG:28992")
    reference = write_pass(tmp_path / "reference", strew(24, 2), crs="EPSG:28992").cloud
    frame, result = crs.frame_at(CRS("EPSG:28992"), CORNER), tmp_path / "result"
    result.mkdir()
    (result / "metrics.json").write_text(
        json.dumps({"format_version": 1, "origin": results.origin_of(frame)})
    )
    for given, in_map in ((source.trajectory, result / "fused.tum"), (source.truth, tmp_path / "map.tum")):
        poses = np.loadtxt(given)
        poses[:, 0] += 1e9 + 315_964_800 - 18  # from adjusted standard GPS time to Unix time
        poses[:, 1:4] = crs.Projection(frame, CRS("EPSG:28992")).to_local(poses[:, 1:4])
        np.savetxt(in_map, poses, "%.9f")
    for truth in (tmp_path / "map.tum", source.truth):
        job = Job([source.cloud], [result], reference, "rigid", truths=[truth])
        before = run_job(job, tmp_path / truth.stem)["ate_m"]["before"]["rmse"]
        assert before == pytest.approx(ate(source.trajectory, source), abs=0.005)
    poses = np.loadtxt(source.truth)
    poses[:, 1:4] -= CORNER
    np.savetxt(source.truth, poses, "%.9f")
    with pytest.raises(InputError, match="must be in the cloud's CRS"):
        run_job(Job([source.cloud], [source.trajectory], reference, truths=[source.truth]), tmp_path / "out")


def test_a_consensus_follows_the_accuracy_files_and_beats_the_best_run(tmp_path):
    sizes, runs, stated = (0.05, 0.05, 0.05, 0.05, 0.5), [], []
    for i, size in enumerate(sizes):
        runs.append(
            write_pass(tmp_path / f"run{i}", strew(45, i, 100), partial(drift, seed=10 + i, size=size))
        )
        stated.append(tmp_path / f"run{i}.smrmsg")
        sigmas = np.full((5, 3), size)
        sbet.write_accuracy(
            stated[-1], sbet.Accuracy((START + 1e9) % 604800 + np.arange(5), sigmas, sigmas, 0.01 * sigmas)
        )
    run_job(
        Job([run.cloud for run in runs], [run.trajectory for run in runs], accuracies=stated),
        tmp_path / "out",
    )
    results = [np.loadtxt(tmp_path / f"out/{i + 1}_run{i}/trajectory.tum")[:370, 1:4] for i in range(5)]
    truth, given = (
        np.loadtxt(runs[0].truth)[:370, 1:4],
        [np.loadtxt(run.trajectory)[:370, 1:4] for run in runs],
    )
    mean = np.average(given, axis=0, weights=np.array(sizes) ** -2)
    assert max(rmse(result - mean) for result in results) < 0.015
    assert max(rmse(result - truth) for result in results) < min(rmse(run - truth) for run in given)


def test_a_distortion_of_a_real_pass_is_taken_out_down_to_the_passes_own_disagreement(data, tmp_path):
    real = laspy.read(data / "survey/four_passes.las")
    chosen = real.point_source_id == 54
    points, times, others = real.xyz[chosen], real.gps_time[chosen], real.xyz[~chosen]
    share = (times - times.min()) / np.ptp(times)
    distortion = np.c_[0.25 + 0.1 * share, -0.2 + 0 * share, 0.3 + 0.2 * np.sin(3 * share)]
    line = np.polynomial.polynomial.polyfit(share, points, 1)
    flight = [
        np.r_[times.min() + s * np.ptp(times), line[0] + s * line[1] + (0, 0, 500), 0, 0, 0, 1]
        for s in np.linspace(0, 1, 50)
    ]
    np.savetxt(tmp_path / "flight.tum", flight, "%.6f")
    write_cloud(tmp_path / "others.las", others, None)

    def disagreement(cloud):
        around = others[cKDTree(others).query(cloud, 12)[1]]
        normals = np.linalg.svd(around - around.mean(axis=1, keepdims=True))[2][:, 2]
        return np.median(np.abs(((cloud - around.mean(axis=1)) * normals).sum(axis=1)))

    job = Job(
        [write_cloud(tmp_path / "pass.las", points + distortion, times)],
        [tmp_path / "flight.tum"],
        tmp_path / "others.las",
    )
    metrics = run_job(job, tmp_path / "out")
    result = laspy.read(tmp_path / "out/cloud.laz").xyz
    assert disagreement(points + distortion) > 5 * disagreement(points)
    assert disagreement(result) <= disagreement(points)
    assert rmse((result - points)[:, 2:]) < 0.06
    # The pass is one low roof. Nothing holds it along its ridge: that is to be said, and it is not to slide.
    assert "along" in {weak["direction"] for weak in metrics["unconstrained"]}
    assert rmse(result - points) < 0.5


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"shift": (5000, 0, 0)}, "do not overlap"),
        ({"shift": (0, 0, 43)}, "do not overlap"),
        ({"crs": "EPSG:32631"}, "differ in CRS"),
        ({"late_s": 18}, "time bases differ"),
        ({"late_s": -START + 300_000}, "time bases differ"),
        ({"point_format": 0}, "no point times"),
        ({"times": 0.0}, "no point times"),
        ({"poses_at": -CORNER}, "km from the points"),
    ],
)
def test_inputs_that_do_not_belong_together_are_named_and_leave_nothing(tmp_path, change, said):
    source = write_pass(tmp_path / "source", strew(20, 1, 20), crs="EPSG:28992")
    cloud = laspy.read(source.cloud)
    write_cloud(
        tmp_path / "reference.laz", cloud.xyz + change.get("shift", 0), None, change.get("crs", "EPSG:28992")
    )
    times = (
        None
        if "point_format" in change
        else cloud.gps_time * change.get("times", 1) + change.get("late_s", 0)
    )
    write_cloud(source.cloud, cloud.xyz, times, "EPSG:28992", change.get("point_format", 6))
    poses = np.loadtxt(source.trajectory)
    poses[:, 1:4] += change.get("poses_at", 0)
    np.savetxt(source.trajectory, poses, "%.6f")
    with pytest.raises(InputError, match=said):
        run_job(Job([source.cloud], [source.trajectory], tmp_path / "reference.laz"), tmp_path / "out")
    assert not (tmp_path / "out").exists()

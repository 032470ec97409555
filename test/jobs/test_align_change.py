"""``msnav align`` where the two surveys differ, and where it must not apply what it finds."""

from dataclasses import replace
from functools import partial

import laspy
import numpy as np
import pytest
from made_railway import drift, strew, write_pass

from msnav.errors import InputError
from msnav.jobs.align.job import Job, run_job
from msnav.survey.align import joint
from msnav.survey.align.check import HeldOut, refusal

LENGTH = 40


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("msnav.results.charts.render", lambda *arguments: b"")


def with_verges(seed, growth=lambda points, chance: 0.0):
    """The railway between fields that rise to one side, and outnumber the points of its bed."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform((0, 5), (LENGTH, 16), (30_000, 2)).T
    fields = np.c_[x, y * rng.choice((-1, 1), len(y)), 0.03 * (y - 5) * np.sin(x / 9)]
    points = np.r_[strew(LENGTH, seed, 80), fields]
    ground = (points[:, 2] < 0.02) | (abs(points[:, 1]) > 5.1)
    points[:, 2] += ground * growth(points, rng.random(len(points)))
    return points


def aligned(folder, reference, errors=drift):
    source = write_pass(folder / "source", with_verges(1), errors, "EPSG:28992")
    reference = write_pass(folder / "reference", reference, crs="EPSG:28992").cloud
    return run_job(Job([source.cloud], [source.trajectory], reference, truths=[source.truth]), folder / "out")


@pytest.mark.parametrize(
    "growth",
    (
        lambda p, chance: (abs(p[:, 1]) > 3) * (0.03 + 0.05 * chance),
        lambda p, chance: (p[:, 1] < -3) * 0.25 * chance,
        lambda p, chance: (abs(p[:, 1]) > 3) * 0.04,
    ),
    ids=("short grass", "tall grass on one side", "snow"),
)
def test_growth_beside_the_track_does_not_move_the_run(tmp_path, growth):
    metrics = aligned(tmp_path, with_verges(2, growth))
    assert metrics["ate_m"]["after"]["rmse"] < 0.015 and metrics["within_3_sigma"] > 0.95
    assert max(metrics["error"][axis]["rms"] for axis in ("across_m", "up_m")) < 0.001
    assert metrics["error"]["roll_deg"]["rms"] < 0.02
    assert metrics["held_out"]["agree_before"] < 0.5 < 0.95 < metrics["held_out"]["agree_after"]
    assert not metrics["failure"] and not metrics["unconstrained"]


def test_an_overgrown_track_is_said_to_leave_the_height_open(tmp_path, caplog):
    metrics = aligned(tmp_path, with_verges(2, lambda p, chance: 0.12 * chance * (chance > 0.5)))
    assert "up" in {weak["direction"] for weak in metrics["unconstrained"]}
    assert "unconstrained" in caplog.text


def test_a_correction_that_fails_its_check_is_not_applied(tmp_path, monkeypatch, caplog):
    solve = joint.Smoother.solve

    def astray(*arguments, **options):
        posterior = solve(*arguments, **options)
        posterior.values[:, 2] = 0.1
        return posterior

    monkeypatch.setattr(joint.Smoother, "solve", astray)
    monkeypatch.setattr(joint, "STAGES", joint.STAGES[2:3])
    metrics = aligned(tmp_path, with_verges(2), partial(drift, size=0.005))
    assert "held-out" in metrics["failure"] and "NOT corrected" in caplog.text
    assert metrics["ate_m"]["after"] == pytest.approx(metrics["ate_m"]["before"]) and not metrics["sigma"]
    assert np.array_equal(*(laspy.read(tmp_path / name).xyz for name in ("source.laz", "out/cloud.laz")))


def test_without_the_ground_a_rigid_fit_is_not_drawn_up_by_snow(tmp_path):
    source = write_pass(
        tmp_path / "source", with_verges(1), lambda t: np.tile([0, 0.1, 0, 0, 0, 0], (len(t), 1))
    )
    reference = write_pass(tmp_path / "reference", with_verges(2, lambda p, chance: 0.1)).cloud
    job = Job([source.cloud], [source.trajectory], reference, "rigid", truths=[source.truth])
    whole, standing = (
        run_job(replace(job, no_ground=on), tmp_path / str(on))["error"] for on in (False, True)
    )
    assert standing["up_m"]["rms"] < 0.5 * whole["up_m"]["rms"] and standing["across_m"]["rms"] < 0.01


def test_trajectory_icp_takes_out_all_but_the_error_along_the_track(tmp_path):
    source, reference = (
        write_pass(tmp_path / "source", strew(20, 1), drift),
        write_pass(tmp_path / "good", strew(20, 1)),
    )
    job = Job([source.cloud], [source.trajectory], reference.cloud, "trajectory", 10, truths=[source.truth])
    with pytest.raises(InputError, match="--reference-trajectory"):
        run_job(job, tmp_path / "out")
    metrics = run_job(replace(job, reference_trajectory=reference.trajectory), tmp_path / "out")
    assert max(metrics["error"][axis]["rms"] for axis in ("across_m", "up_m")) < 0.003
    assert metrics["correction"]["up_m"]["rms"] > 0.03 and metrics["correction"]["roll_deg"]["max"] == 0


@pytest.mark.parametrize(("axis", "size", "said"), ((0, 8.5, "move"), (3, 0.05, "tilt"), (5, 0.8, "turn")))
def test_a_correction_beyond_any_ins_is_refused_however_well_it_fits(axis, size, said):
    values, fitting = np.zeros((50, 6)), HeldOut(np.full(50, 9.0), np.zeros(50), np.full(50, 9.0))
    assert refusal(values, fitting) is None
    values[20, axis] = size
    assert said in refusal(values, fitting)

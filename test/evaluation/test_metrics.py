from dataclasses import replace

import numpy as np
import pytest
from made_runs import FRAME, circle, made_run, shifted
from pytest import approx
from scipy.spatial.transform import Rotation

from msnav.core.estimates import Reference
from msnav.evaluation import assessment
from msnav.evaluation.metrics import compare, score
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.geometry.wgs84 import LocalFrame


def figures_of(run, reference):
    assessed = assessment.assess(run, reference)
    return assessment.accuracy(assessed.errors, assessed.sigmas)


def test_mean_rmse_and_maximum_of_a_known_error():
    truth = circle(0.3)
    figures = score(compare(shifted(truth, np.outer([3, -3, 0, 6], [1, 4 / 3, -1])), truth))
    assert figures["east_m"] == approx({"mean": 3, "rmse": 13.5**0.5, "max": 6})
    assert figures["horizontal_m"]["max"] == approx(10)
    assert figures["final_error_m"] == approx(136**0.5)
    assert figures["rpe"] is None
    assert figures["kitti_drift"] is None


def test_attitude_errors_keep_their_axes_across_the_wrap_of_yaw():
    truth = circle(60)
    rpy = truth.rotations.as_euler("xyz") + np.radians([1, -2, 3])
    figures = score(compare(replace(truth, quaternions=Rotation.from_euler("xyz", rpy).as_quat()), truth))
    assert [figures[f"{axis}_deg"]["max"] for axis in ("roll", "pitch", "yaw")] == approx([1, 2, 3])


def test_a_rigid_move_shows_in_the_plain_error_alone():
    truth = circle()
    figures = score(compare(truth.transformed(Pose(rotations.from_rpy(0.1, 0.2, 1), np.ones(3))), truth))
    assert figures["horizontal_m"]["rmse"] > 10
    assert [figures["ate_m"], *figures["rpe"].values(), *figures["kitti_drift"].values()] == approx(
        [0] * 5, abs=1e-8
    )


def test_ate_fits_neither_scale_nor_a_mirror():
    truth = circle(62.8)
    assert score(compare(shifted(truth, 0.01 * truth.positions), truth))["ate_m"] == approx(1.0, rel=1e-3)
    helix = shifted(truth, np.outer(np.arange(len(truth)), [0, 0, 0.2]))
    assert score(compare(replace(helix, positions=helix.positions * (1, 1, -1)), helix))["ate_m"] > 10


def test_drift_of_a_scale_error_and_of_a_steady_roll():
    truth = circle(100, radius=1e7)
    roll = np.radians(0.01) * truth.positions[:, :1] * (1, 0, 0)
    estimate = replace(
        truth, positions=1.02 * truth.positions, quaternions=Rotation.from_rotvec(roll).as_quat()
    )
    figures = score(compare(estimate, truth))
    assert figures["rpe"] == approx({"translation_m": 0.2, "rotation_deg": 0.1}, rel=1e-3)
    assert figures["kitti_drift"] == approx({"translation_percent": 2, "rotation_deg_per_100m": 1}, rel=0.01)


def test_only_the_shared_time_is_scored():
    truth = circle()
    assert compare(truth.select(slice(100, 201)), truth).coverage == approx(101 / 401)
    assert compare(replace(truth, stamps=truth.stamps + 10**12), truth) is None
    assert score(compare(truth.select(slice(5, 6)), truth))["poses"] == 1


def test_reduction_and_shares_within_three_sigma():
    fused = figures_of(*made_run())["fused"]
    assert [fused["reduction_percent"][axis] for axis in ("east", "horizontal", "up")] == approx([90] * 3)
    shares = fused["within_3_sigma"]
    assert [shares[axis] for axis in ("east", "north", "up", "position", "yaw")] == approx(
        [1, 1, 0, 2 / 3, 1]
    )


def test_velocity_errors_are_taken_in_the_bodys_axes_on_a_bend():
    figures = assessment.integrity(assessment.assess(*made_run()).velocities["lidar"])
    assert list(figures["velocity_rmse_m_s"].values()) == approx([0.02] * 3, rel=0.1)
    assert list(figures["median_level_m_s"].values()) == approx([0.06] * 3)
    assert 0.98 < min(figures["within_level"].values()) < 1.0


def test_a_reference_with_another_origin_is_moved_into_the_runs_frame():
    run, reference = made_run()
    far = LocalFrame(FRAME.latitude + 0.002, FRAME.longitude - 0.003, 40.0)
    track = reference.trajectory
    there = replace(track, positions=far.from_geodetic(*FRAME.to_geodetic(track.positions)))
    assert figures_of(run, Reference(there, far))["fused"]["horizontal_m"]["max"] == approx(0.5, abs=1e-6)


@pytest.mark.parametrize("frame", [None, FRAME])
def test_a_run_with_no_place_on_earth_is_scored_from_its_first_pose(frame):
    run, reference = made_run(frame=None)
    turned = reference.trajectory.transformed(Pose(rotations.from_rpy(0, 0, 2.5), np.array([40.0, 5, 6])))
    assert figures_of(run, Reference(turned, frame))["fused"]["final_error_m"] == approx(0, abs=1e-6)

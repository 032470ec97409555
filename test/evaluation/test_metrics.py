from dataclasses import replace

import numpy as np
from made_runs import circle, shifted
from pytest import approx
from scipy.spatial.transform import Rotation

from msnav.evaluation.metrics import compare, score
from msnav.geometry import rotations
from msnav.geometry.pose import Pose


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

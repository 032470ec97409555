from dataclasses import replace

import numpy as np
import pytest
from made_runs import FRAME, made_run
from pytest import approx

from msnav.core.estimates import Reference
from msnav.evaluation import assessment
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.geometry.wgs84 import LocalFrame


def figures_of(run, reference):
    assessed = assessment.assess(run, reference)
    return assessment.accuracy(assessed.errors, assessed.sigmas)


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

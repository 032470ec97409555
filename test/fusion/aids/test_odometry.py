from dataclasses import replace

import numpy as np
import pytest
from navigating import errors, fly, fly_with_scans, measurements_of, navigate, rms, simulate, within_3_sigma

from msnav.core.measurements import OdometryUpdate
from msnav.formats.config import load_settings
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND

FREE = {"vehicle": {"wheeled": False}}


@pytest.fixture(scope="module")
def drive():
    return simulate(duration_s=60, gnss=None, imu={"preset": "consumer"})


def odometry(drive, source, noise_m=0.004, scale=1.0, mounting_deg=(0, 0, 0), early_s=0.0, alter=None):
    """Updates at 10 Hz from the truth, each step with noise of its own. ``alter`` may change any step."""
    rng, stamps = np.random.default_rng(len(source)), drive.start + np.arange(2, 598) * SECOND // 10
    truth, mount = (
        drive.state_at(stamps + round(early_s * SECOND)),
        rotations.from_rpy(*np.radians(mounting_deg)),
    )
    poses = [Pose(r @ mount, p) for r, p in zip(truth.rotations, truth.positions, strict=True)]
    updates = [OdometryUpdate.invalid(source, int(stamps[0]), Pose.identity())]
    for stamp, before, after in zip(stamps[1:].tolist(), poses, poses[1:], strict=False):
        step = before.inverse() @ after
        turn = step.rotation @ rotations.from_rotvec(rng.normal(0, 0.03 * noise_m, 3))
        step, covariance = Pose(turn, scale * step.translation + rng.normal(0, noise_m, 3)), None
        if alter:
            step, covariance = alter((stamp - drive.start) / SECOND, step)
        last = updates[-1].pose
        updates.append(OdometryUpdate.from_step(source, stamp, last, last @ step, 0.1, covariance))
    return updates


def fuse(drive, *sources, layer=None):
    start, *rest = measurements_of(drive)
    ordered = sorted([*rest, *(update for source in sources for update in source)], key=lambda m: m.stamp)
    settings = load_settings(None, drive.config, FREE, layer or {})
    return navigate([start, *ordered], settings, {"imu"} | {source[0].source for source in sources})


def error_of(drive, run):
    return rms(errors(drive, run.fused)[:, 0])


@pytest.mark.parametrize("mode", ["increments", "velocity", "pose"])
def test_each_mode_holds_a_cheap_imu_to_the_track(drive, mode):
    run = fuse(drive, odometry(drive, "lidar"), layer={"fusion": {"lidar": {"mode": mode}}})
    alone = np.array([epoch.ins.translation for epoch in run.epochs]) - run.fused.trajectory.positions
    assert error_of(drive, run) < 2.0 < 50 < rms(alone)
    assert run.counts["lidar.rejected"] == 0


def test_increments_leave_an_honest_covariance_that_never_learns_the_heading(drive):
    run = fuse(drive, odometry(drive, "lidar"), layer={"fusion": {"start_sigma": {"heading_deg": 2.0}}})
    assert within_3_sigma(drive, run.fused) > 0.95
    assert np.degrees(run.fused.sigmas[:, 2, 2].min()) > 0.2


def test_stage_one_does_not_depend_on_stereo(drive):
    lidar = odometry(drive, "lidar")
    both, alone = fuse(drive, lidar, odometry(drive, "stereo", noise_m=0.02)), fuse(drive, lidar)
    first = np.array([epoch.stage1.pose.translation for epoch in both.epochs])
    assert first == pytest.approx(alone.fused.trajectory.positions, abs=1e-6)
    assert np.abs(first - both.fused.trajectory.positions).max() > 1e-3


@pytest.mark.parametrize(("good", "bad"), [("lidar", "stereo"), ("stereo", "lidar")])
def test_whichever_source_is_noisy_loses_its_weight(drive, good, bad):
    sources = odometry(drive, good), odometry(drive, bad, noise_m=0.06)
    both = error_of(drive, fuse(drive, *sources))
    assert both < 1.5 * error_of(drive, fuse(drive, sources[0])) + 0.2
    assert both < 0.5 * error_of(drive, fuse(drive, sources[1]))


def test_a_sources_scale_mounting_and_clock_are_estimated(drive):
    stereo = odometry(drive, "stereo", scale=1.02, mounting_deg=(0, 0.6, -0.8), early_s=0.015)
    layer = {"fusion": {"lidar": {"mounting_sigma_deg": 0.01, "clock_sigma_s": 0}}}
    found = fuse(drive, odometry(drive, "lidar"), stereo, layer=layer).navigator.calibration()
    assert found["stereo_scale_correction_ppm"]["value"] == pytest.approx(-19_600, abs=5000)
    assert found["stereo_mounting_error_deg"]["value"][1:] == pytest.approx((0.6, -0.8), abs=0.1)
    assert found["stereo_stamps_early_s"]["value"] == pytest.approx(0.015, abs=0.003)


def test_an_invalid_update_is_never_fused(drive):
    def spoilt(wrong_by):
        return [
            replace(u, valid=False, pose=Pose(u.pose.rotation, u.pose.translation + wrong_by))
            if 200 <= k < 210
            else replace(u, valid=k not in (0, 210))
            for k, u in enumerate(odometry(drive, "lidar"))
        ]

    slightly, exactly = (fuse(drive, spoilt(metres)).fused.trajectory.positions for metres in (0.01, 0.0))
    assert slightly == pytest.approx(exactly, abs=1e-6)


def test_a_jump_that_is_passed_off_as_a_step_is_rejected(drive):
    def jump(seconds, step):
        return Pose(step.rotation, step.translation + 2.0 * (abs(seconds - 30) < 0.01)), None

    run, clean = fuse(drive, odometry(drive, "lidar", alter=jump)), fuse(drive, odometry(drive, "lidar"))
    assert run.counts["lidar.rejected"] == 1
    assert np.abs(run.fused.trajectory.positions - clean.fused.trajectory.positions).max() < 0.1


def test_nothing_is_taken_from_a_direction_that_the_source_says_it_cannot_see(drive):
    def tunnel(seconds, step):
        if not 25 < seconds < 40:
            return step, None
        along = rotations.from_rotvec(0.5 * rotations.to_rotvec(step.rotation))[:, 0]
        return Pose(step.rotation, step.translation - 0.3 * along), np.diag((0.5, 0, 0, 0, 0, 0))

    run = fuse(drive, odometry(drive, "lidar", alter=tunnel))
    assert within_3_sigma(drive, run.fused) > 0.95
    assert error_of(drive, run) < 3.0


def test_in_a_ray_cast_tunnel_the_bound_grows_along_the_track_and_holds():
    simulation = simulate("tunnel", duration_s=28, gnss=None, lidar={}, imu={"preset": "consumer"})
    run = fly_with_scans(simulation)
    assert np.median([update.protection_level[0] for update in run.updates[-50:]]) > 10
    assert within_3_sigma(simulation, run.fused) > 0.99


def test_either_source_can_fail_and_come_back(drive):
    lidar, stereo = odometry(drive, "lidar"), odometry(drive, "stereo")
    run = fuse(drive, lidar[:150] + lidar[300:], stereo[:350] + stereo[500:])
    assert run.counts["lidar.fused"] == run.counts["stereo.fused"] == 596 - 150 - 2
    assert error_of(drive, run) < 2.0


def test_the_filter_recovers_when_it_is_the_one_that_is_wrong(drive):
    start, *rest = measurements_of(drive)
    ordered = sorted([*rest, *odometry(drive, "lidar")], key=lambda m: m.stamp)
    run = fly(
        drive, FREE, [replace(start, velocity=np.array((12.0, 0, 0))), *ordered], sensors={"imu", "lidar"}
    )
    assert 5 < run.counts["lidar.rejected"] < 40
    assert np.abs(errors(drive, run.fused)[run.seconds > 15, 1]).max() < 0.5

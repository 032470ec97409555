from dataclasses import replace

import numpy as np
import pytest
from navigating import fly, simulate

from msnav.geometry.pose import Pose
from msnav.ins.tracker import InsTracker


@pytest.fixture(scope="module")
def drive():
    simulation = simulate(duration_s=20, imu={"preset": "consumer"})
    return simulation, list(simulation.imu.samples()), [epoch.fused for epoch in fly(simulation).epochs]


def track(drive, correction_at):
    """Push every sample, each after the correction that ``correction_at`` gives for its number."""
    simulation, samples, _ = drive
    tracker, found = InsTracker(), []
    for number, sample in enumerate(samples):
        if estimate := correction_at(number):
            tracker.correct(estimate, simulation.frame)
        found.append(tracker.push(sample))
    return found


def misses(simulation, tracked):
    truth = simulation.state_at(np.array([t.estimate.stamp for t in tracked])).positions
    return np.linalg.norm(truth - [t.estimate.pose.translation for t in tracked], axis=1)


def test_corrections_half_a_second_old_are_carried_up_to_the_newest_sample(drive):
    tracked = track(drive, lambda k: drive[2][(k - 50) // 5] if k >= 50 and k % 5 == 0 else None)
    assert tracked[:50] == [None] * 50
    assert misses(drive[0], tracked[1000:]).max() < 0.08


def test_it_coasts_with_a_growing_covariance_that_covers_its_error(drive):
    tracked = track(drive, lambda k: drive[2][200] if k == 1000 else None)[1000:]
    sigmas = np.sqrt([np.trace(t.estimate.covariance[:3, :3]) for t in tracked])
    assert sigmas[-1] > 20 * sigmas[0]
    assert (misses(drive[0], tracked) < 3 * sigmas).all()


def test_odom_does_not_jump_when_a_correction_does(drive):
    def correction(k):
        if k % 5:
            return None
        pose = drive[2][k // 5].pose
        return replace(drive[2][k // 5], pose=Pose(pose.rotation, pose.translation + 30.0 * (k >= 1500)))

    tracked = track(drive, correction)[10:]
    assert np.abs(np.diff([t.estimate.pose.translation for t in tracked], axis=0)).max() > 29
    assert np.abs(np.diff([t.odom_from_body.translation for t in tracked], axis=0)).max() < 0.2


def test_one_wild_stamp_does_not_stop_the_output(drive):
    simulation, samples, estimates = drive
    tracker = InsTracker()
    tracker.correct(estimates[0], simulation.frame)
    samples = [*samples[:100], replace(samples[100], stamp=samples[100].stamp + 10**11), *samples[101:200]]
    tracked = [tracker.push(sample) for sample in samples]
    assert tracked[100] is None
    assert all(tracked[101:])
    assert misses(simulation, tracked[101:]).max() < 0.5

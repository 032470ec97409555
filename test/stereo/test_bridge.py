import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from msnav.core.measurements import SlamPose
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.stereo.bridge import PoseBridge
from msnav.stereo.settings import BridgeSettings

STEP = 100_000_000
START = 1_700_000_000 * 10**9
MOUNT = Pose(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.array([1.1, -0.3, 0.7]))
NAN = Pose(np.eye(3), np.full(3, np.nan))


def circle(count=40, speed=10.0, rate=0.2):
    """Poses of a body on a circle, from the identity."""
    angles = rate * 0.1 * np.arange(count)
    return [
        Pose(rotations.from_rpy(0, 0, a), speed / rate * np.array([np.sin(a), 1 - np.cos(a), 0]))
        for a in angles
    ]


def as_slam(bodies):
    """The camera's poses relative to its first."""
    return [(bodies[0] @ MOUNT).inverse() @ body @ MOUNT for body in bodies]


def bridged(poses, stamps=None, covariance=None, mount=MOUNT):
    bridge = PoseBridge("stereo", mount, BridgeSettings())
    stamps = START + STEP * np.arange(len(poses)) if stamps is None else stamps
    pairs = zip(stamps, poses, strict=True)
    return [bridge.push(SlamPose("stereo", int(t), pose, covariance)) for t, pose in pairs], bridge.counts


def dropped(updates):
    return [i for i, update in enumerate(updates) if update is None or not update.valid]


def assert_on_track(updates, bodies):
    got = [update.pose.matrix for update in updates]
    np.testing.assert_allclose(got, [body.matrix for body in bodies], atol=1e-6)


def test_camera_poses_become_the_bodys_motion():
    updates, counts = bridged(as_slam(circle()))
    assert_on_track(updates, circle())
    np.testing.assert_allclose(updates[9].velocity, [10, 0, 0], atol=1e-3)
    np.testing.assert_allclose(updates[9].angular_rate, [0, 0, 0.2], atol=1e-9)
    assert counts == {"stereo.anchored": 1, "stereo.valid": 39}


@pytest.mark.parametrize(("speed", "at"), [(10.0, 20), (0.3, 4), (0.02, 4)])
def test_a_restart_costs_one_step_however_near_the_origin(speed, at):
    bodies = circle(speed=speed, rate=0.02 * speed)
    updates, counts = bridged(as_slam(bodies[:at]) + as_slam(bodies[at:]))
    assert dropped(updates) == [0, at]
    assert counts["stereo.at_origin"] == 1
    assert_on_track(updates, bodies)


def test_a_restart_whose_first_pose_is_only_close_to_the_origin_is_seen():
    bodies = circle(speed=0.3, rate=0.01)
    off = Pose(np.eye(3), np.array([0.002, 0.0, 0.001]))
    updates, _ = bridged(as_slam(bodies[:5]) + [off @ pose for pose in as_slam(bodies[5:])])
    assert dropped(updates) == [0, 5]


@pytest.mark.parametrize("speed", [10.0, 0.4])
@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize("fault", ["identity", "nan", "frozen", "zeros"])
def test_lost_tracking_is_bridged_at_the_last_velocity(fault, length, speed):
    bodies = circle(speed=speed)
    poses = as_slam(bodies)
    zeros = Pose(np.zeros((3, 3)), np.zeros(3))
    filler = {"identity": Pose.identity(), "nan": NAN, "frozen": poses[3], "zeros": zeros}[fault]
    poses[4 : 4 + length] = [filler] * length
    updates, _ = bridged(poses)
    assert dropped(updates) == [0, *range(4, 5 + length)]
    assert_on_track(updates, bodies)


@pytest.mark.parametrize(
    ("shift", "turn"), [([0.4, 0, 0], 0), ([0, 0, 1.0], 0), ([0, 0, 0], 0.1), ([90, 0, 0], 2)]
)
def test_a_loop_closure_does_not_reach_the_output(shift, turn):
    poses = as_slam(circle())
    closure = poses[20] @ Pose(rotations.from_rpy(0, turn, 0), np.array(shift, float)) @ poses[20].inverse()
    updates, counts = bridged(poses[:20] + [closure @ pose for pose in poses[20:]])
    assert dropped(updates) == [0, 20]
    assert counts["stereo.jump"] == 1
    assert_on_track(updates, circle())


def test_a_long_loss_holds_the_pose_and_tracking_resumes():
    poses = as_slam(circle(60))
    poses[10:40] = [Pose.identity()] * 30
    updates, _ = bridged(poses)
    steps = np.linalg.norm(np.diff([u.pose.translation for u in updates], axis=0), axis=1)
    assert steps.max() < 1.001
    assert steps[15:40].max() < 1e-9
    assert dropped(updates) == [0, *range(10, 41)]


def test_a_step_across_a_silence_is_not_fused(caplog):
    keep = [*range(10), *range(20, 40)]
    poses = as_slam(circle())
    updates, _ = bridged([poses[i] for i in keep], START + STEP * np.array(keep))
    assert dropped(updates) == [0, 10]
    assert "bridge.max_gap_s" in caplog.text


def test_repeated_and_backward_stamps_give_nothing_and_cost_nothing():
    order = [0, 1, 2, 2, 3, 1, 4, 5]
    poses = as_slam(circle())
    updates, counts = bridged([poses[i] for i in order], START + STEP * np.array(order))
    assert counts["stereo.out_of_order"] == 2
    assert counts["stereo.valid"] == 5
    assert_on_track([u for u in updates if u], circle(6))


def test_one_stamp_far_ahead_does_not_silence_the_source():
    stamps = START + STEP * np.arange(40)
    stamps[5] += 10**15
    updates, _ = bridged(as_slam(circle()), stamps)
    assert dropped(updates) == [0, *range(5, 16)]


def test_a_bad_first_step_does_not_lock_the_gate():
    poses = as_slam(circle())
    jump = Pose(np.eye(3), np.array([5.0, 0, 0]))
    updates, _ = bridged(poses[:1] + [jump @ pose for pose in poses[1:]])
    assert dropped(updates) == [0, 2]


def test_a_vehicle_that_brakes_rests_and_drives_off_loses_no_step():
    speeds = np.r_[np.arange(10, 0, -0.6), np.zeros(30), np.arange(0.2, 5, 0.3)]
    updates, _ = bridged([Pose(np.eye(3), np.array([0, 0, z])) for z in np.r_[0, np.cumsum(speeds) * 0.1]])
    assert dropped(updates) == [0]


@pytest.mark.parametrize(("noise", "allowed"), [(0.001, 0), (0.01, 0), (0.1, 10)])
def test_noise_at_rest_near_the_origin_is_not_taken_for_a_fault(noise, allowed):
    rng = np.random.default_rng(1)
    poses = [Pose(rotations.from_rotvec(rng.normal(0, 1e-3, 3)), rng.normal(0, noise, 3)) for _ in range(500)]
    assert len(dropped(bridged(poses)[0])) <= 1 + allowed


def test_the_covariance_matches_the_scatter_of_the_bodys_twist():
    sigma = np.array([0.01, 0.02, 0.05, 0.01, 0.03, 0.002])
    twists = []
    for error in np.diag(sigma):
        step = Pose(rotations.from_rotvec(0.1 * error[3:]), 0.1 * error[:3])
        update = bridged([Pose.identity(), step], covariance=np.diag(sigma**2))[0][1]
        twists.append(np.r_[update.velocity, update.angular_rate])
    np.testing.assert_allclose(update.covariance, np.transpose(twists) @ twists, atol=1e-8)


def test_any_mix_of_faults_gives_finite_smooth_output_in_order():
    rng = np.random.default_rng(7)
    poses = as_slam(circle(1500))
    for i in np.unique(rng.integers(3, 1500, 300)):  # in order, so that a frozen pose repeats what was sent
        wild = Pose(Rotation.random(None, rng).as_matrix(), rng.normal(0, 10.0 ** rng.integers(1, 200), 3))
        poses[i] = [NAN, Pose.identity(), poses[i - 1], wild][rng.integers(4)]
    stamps = START + STEP * (np.arange(1500) - 3 * (rng.random(1500) < 0.03))
    updates = [update for update in bridged(poses, stamps)[0] if update]
    dt = np.diff([update.stamp for update in updates]) * 1e-9
    steps = np.linalg.norm(np.diff([update.pose.translation for update in updates], axis=0), axis=1)
    assert dt.min() > 0
    assert (steps / dt).max() < 10.1
    assert sum(update.valid for update in updates) > 900


@pytest.mark.parametrize("source", ["lidar", "stereo"])
def test_no_step_of_the_long_kitti_drives_is_dropped(data, source):
    files = sorted(data.glob(f"kitti/*/*/{source}_poses.tum"))
    assert len(files) == 5
    mount = MOUNT if source == "stereo" else Pose(np.eye(3), np.array([0.81, -0.31, 0.8]))
    for file in files:
        rows = np.loadtxt(file)
        poses = [Pose.from_quaternion(row[4:], row[1:4]) for row in rows]
        assert dropped(bridged(poses, rows[:, 0] * 1e9, mount=mount)[0]) == [0], file

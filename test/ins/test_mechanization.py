import numpy as np
import pytest
from navigating import at_rest, simulate
from peer_ins import with_msnav, with_pyins
from scipy.spatial.transform import Rotation

from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import ImuSample
from msnav.geometry import rotations, wgs84
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.ins import state
from msnav.ins.alignment import gyrocompass, level
from msnav.ins.error_model import propagate
from msnav.ins.mechanization import advance


def perfect(seconds, rate_hz=100):
    # python-ins's gravity falls off linearly with height, so it agrees with WGS84 only near height zero.
    imu = {"preset": "perfect", "rate_hz": rate_hz}
    return simulate(gnss=None, imu=imu, duration_s=seconds, origin={"height_m": -3})


def worst_errors(simulation, **options):
    truth = simulation.state_at(simulation.imu.data().stamps[::100])
    positions, velocities = with_msnav(simulation, **options)
    return np.abs(positions - truth.positions).max(), np.abs(velocities - truth.velocities).max()


def integrate(values, frame, stamps, samples):
    recent, earth = np.zeros(state.RECENT_SIZE), state.make_earth(frame)
    advance(values, recent, earth, stamps, samples, len(stamps), int(stamps[0]), int(stamps[-1]))


def test_ten_minutes_of_turns_and_hills_close_to_5_cm_and_1_mm_a_second():
    position, velocity = worst_errors(perfect(600))
    assert position < 0.05
    assert velocity < 1e-3


def test_it_agrees_with_python_ins_on_the_same_samples():
    simulation = perfect(120, rate_hz=400)
    for ours, theirs, bound in zip(with_msnav(simulation), with_pyins(simulation), (5e-3, 1e-4), strict=True):
        assert np.abs(ours - theirs).max() < bound


def test_uneven_sample_times_cost_little():
    keep = np.random.default_rng(0).random(24_001) < 0.5
    keep[[0, -1]] = True
    assert worst_errors(perfect(60, rate_hz=400), keep=keep)[0] < 0.02


def test_ten_samples_a_second_are_enough_for_a_minute():
    assert worst_errors(perfect(60), keep=slice(None, None, 10))[0] < 0.1


def test_a_cruise_along_the_equator_stays_level_as_the_earth_curves_away():
    """Closed form: the gyro reads the Earth's and the transport rate, and the Eotvos effect lightens it."""
    speed, radius = 100.0, wgs84.SEMI_MAJOR_AXIS
    weight = 9.7803253359 - (2 * wgs84.EARTH_RATE + speed / radius) * speed
    stamps = np.arange(6001) * SECOND // 10
    samples = np.tile((0, wgs84.EARTH_RATE + speed / radius, 0, 0, 0, weight), (len(stamps), 1))
    values = state.make_state(Pose.identity(), np.array((speed, 0, 0)))
    integrate(values, wgs84.LocalFrame(0.0, 0.0, 0.0), stamps, samples)
    arc = 600 * speed / radius
    assert values[:3] == pytest.approx((radius * np.sin(arc), 0, radius * (np.cos(arc) - 1)), abs=1e-3)
    assert values[6:9] == pytest.approx((0, arc, 0), abs=1e-9)


def test_coning_leaves_no_drift():
    """Closed form: the z axis sweeps a cone, and the attitude returns each turn."""
    half_angle, spin, t = np.radians(2.0), 2 * np.pi * 2, np.arange(4001) / 400
    sine, wobble = np.sin(half_angle), np.column_stack((np.cos(spin * t), np.sin(spin * t), 0 * t))
    attitudes = Rotation.from_rotvec(half_angle * wobble)
    rates = spin * np.column_stack(
        (-sine * wobble[:, 1], sine * wobble[:, 0], 0 * t + np.cos(half_angle) - 1)
    )
    forces = attitudes.inv().apply((0, 0, wgs84.normal_gravity(np.pi / 4, 0.0)))
    values = state.make_state(Pose(attitudes[0].as_matrix(), np.zeros(3)), np.zeros(3))
    integrate(values, None, np.round(t * SECOND).astype(int), np.hstack((rates, forces)))
    assert (Rotation.from_rotvec(values[6:9]).inv() * attitudes[-1]).magnitude() < 2e-6
    assert np.abs(values[3:6]).max() < 1e-4  # the rocking force sculls


def test_the_error_transition_agrees_with_finite_differences():
    stamps, frame = np.arange(6) * SECOND // 100, wgs84.LocalFrame(0.9, 0.1, 0.0)
    samples = np.tile((0.1, -0.2, 0.3, 1.0, -2.0, 9.5), (6, 1))
    start = state.make_state(
        Pose(rotations.from_rpy(0.1, -0.2, 2.0), np.full(3, 500.0)), np.array((9, -4, 1)), state.FULL_SIZE
    )

    def step(error):
        values = start + error
        values[6:9] = (Rotation.from_rotvec(error[6:9]) * Rotation.from_rotvec(start[6:9])).as_rotvec()
        recent, earth = np.zeros(state.RECENT_SIZE), state.make_earth(frame)
        return values, propagate(values, recent, earth, np.ones(6), stamps, samples, 6, 0, int(stamps[-1]))[0]

    nominal, rows = step(np.zeros(state.FULL_SIZE))
    for column, error in enumerate(1e-4 * np.eye(state.FULL_SIZE)):
        moved = step(error)[0]
        turn = (Rotation.from_rotvec(moved[6:9]) * Rotation.from_rotvec(nominal[6:9]).inv()).as_rotvec()
        assert np.r_[(moved - nominal)[:6], turn] / 1e-4 == pytest.approx(rows[:, column], abs=4e-4, rel=5e-3)


@pytest.mark.parametrize("seed", range(5))
def test_levelling_and_gyrocompassing_find_any_attitude(seed):
    attitude, sample = Rotation.random(random_state=seed).as_matrix(), at_rest(1)[1]
    levelled = level(attitude.T @ sample.specific_force)
    turn, sigma = gyrocompass(levelled @ attitude.T @ sample.angular_rate, 1e-8, 0.9)
    assert rotations.from_rpy(0, 0, turn) @ levelled == pytest.approx(attitude, abs=1e-9)
    assert sigma == pytest.approx(1e-8 / (wgs84.EARTH_RATE * np.cos(0.9)))


def test_the_buffer_orders_samples_refuses_repeats_and_stays_small():
    buffer = ImuBuffer()
    assert [buffer.add(ImuSample(k, np.full(3, k), np.zeros(3))) for k in (1, 3, 2, 3)] == [1, 1, 1, 0]
    assert buffer.between(0, 9)[:, 0].tolist() == [1, 2, 3]
    for stamp in range(4, 20_000):
        buffer.keep_from = stamp - 100
        buffer.add(ImuSample(stamp, np.full(3, stamp), np.zeros(3)))
    assert len(buffer.stamps) < 2000
    assert buffer.between(19_900, 20_000)[:, 0].tolist() == list(range(19_901, 20_000))

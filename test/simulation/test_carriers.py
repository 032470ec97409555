import numpy as np
import pyins
import pytest
from peer_ins import as_pyins
from scipy.spatial.transform import Rotation

from msnav.simulation.drive import Simulation
from msnav.simulation.motion import unrotate
from msnav.simulation.scenario import load_scenario

CRABBING = [
    {"east_m": 0, "north_m": 0},
    {"east_m": 40, "north_m": 0, "crab_deg": -90},
    {"east_m": 80, "north_m": 0, "crab_deg": 0},
    {"east_m": 120, "north_m": 0},
]
KINDS = {
    "carried": ("stairwell", {}),
    "multirotor": ("flight", {}),
    "fixed_wing": ("street", {"motion": "fixed_wing", "height_m": 50}),
    "crabbing": ("tunnel", {"waypoints": CRABBING, "speed_m_s": 3, "crab_deg": 25}),
}
LEVERED = {"preset": "perfect", "position_m": (0.2, -0.1, 0.1)}


def simulate(kind, route=None, **overrides):
    name, given = KINDS[kind]
    return Simulation(load_scenario(name, route=given | (route or {}), **overrides))


def sampled(platform, first, last):
    return platform.motion.at(np.arange(first, last, 0.002))


def heading(vectors):
    return np.degrees(np.unwrap(np.arctan2(vectors[:, 1], vectors[:, 0])))


def strongest_hz(values):
    return np.fft.rfftfreq(len(values), 0.002)[np.argmax(abs(np.fft.rfft(values - values.mean())))]


@pytest.mark.parametrize("kind", KINDS)
def test_analytic_derivatives_match_central_differences(kind):
    platform = simulate(kind, imu=LEVERED).platform
    times, h = np.linspace(0, platform.duration, 700), 2e-6
    before, now, after = (platform.states(times + shift) for shift in (-h, 0, h))
    turn = Rotation.from_matrix(before.rotations).inv() * Rotation.from_matrix(after.rotations)
    for change, derivative in (
        (after.positions - before.positions, now.velocities),
        (after.velocities - before.velocities, now.accelerations),
        (turn.as_rotvec(), now.angular_rates),
        (after.angular_rates - before.angular_rates, now.angular_accelerations),
    ):
        assert abs(change / (2 * h) - derivative).max() < 1e-5 * max(1, abs(derivative).max())


@pytest.mark.parametrize("kind", KINDS)
def test_python_ins_integrates_the_samples_back_to_the_truth(kind):
    simulation = simulate(kind, imu=LEVERED | {"rate_hz": 2000}, origin={"height_m": 0}, duration_s=20)
    truth, imu = as_pyins(simulation)
    increments = pyins.strapdown.compute_increments_from_imu(imu, "rate")
    result = pyins.strapdown.Integrator(truth.iloc[0]).integrate(increments)
    error = pyins.transform.compute_state_difference(result, truth).abs().max()
    assert error[["north", "east", "down"]].max() < 0.005
    assert error[["VN", "VE", "VD"]].max() < 5e-4


def test_a_walker_bobs_each_step_sways_each_stride_and_looks_around():
    walk = sampled(Simulation(load_scenario("corridor")).platform, 7, 20)
    assert walk.positions[:, 2].mean() == pytest.approx(1.4, abs=0.005)
    assert np.ptp(walk.positions[:, 1:], axis=0) == pytest.approx((0.045, 0.045), abs=0.015)
    assert strongest_hz(walk.positions[:, 2]) == pytest.approx(1.8, abs=0.08)
    assert strongest_hz(walk.positions[:, 1]) == pytest.approx(0.9, abs=0.08)
    assert heading(walk.rotations[..., 0]).std() > 20
    assert np.degrees(walk.rotations[:, 2, 0].std()) > 4


def test_a_walker_who_stands_still_trembles():
    rest = sampled(Simulation(load_scenario("room")).platform, 0, 2)
    assert 0.001 < np.ptp(rest.positions, axis=0).max() < 0.02
    assert 0.003 < rest.angular_rates.std() < 0.03
    assert rest.accelerations.std() == pytest.approx(0.05, rel=0.3)
    assert 7.5 < strongest_hz(rest.accelerations[:, 2]) < 12.5


def test_a_multirotor_tilts_to_accelerate_and_yaws_freely():
    flight = sampled(simulate("multirotor", {"vibration_m_s2": 0}).platform, 0, 60)
    thrust = unrotate(flight.rotations, flight.accelerations + 0.3 * flight.velocities + (0, 0, 9.80665))
    assert abs(thrust[:, :2]).max() < 0.01
    assert 10 < np.degrees(np.arccos(flight.rotations[:, 2, 2].min())) < 30
    assert abs(flight.positions[:, 2] - 10).max() < 0.01
    moving = np.linalg.norm(flight.velocities, axis=1) > 3
    assert heading(unrotate(flight.rotations, flight.velocities)[moving]).std() > 45


@pytest.mark.parametrize(
    ("kind", "route", "size"), [("multirotor", {}, 2), ("crabbing", {"vibration_m_s2": 1}, 1)]
)
def test_vibration_has_its_size_and_band(kind, route, size):
    steady = sampled(simulate(kind, route).platform, 0, 3)
    assert steady.accelerations.std(axis=0) == pytest.approx(np.full(3, size), rel=0.1)
    assert 66 < strongest_hz(steady.accelerations[:, 2]) < 83
    assert 66 < strongest_hz(steady.angular_rates[:, 0]) < 83


def test_a_fixed_wing_banks_into_a_coordinated_turn():
    flight = sampled(simulate("fixed_wing", {"vibration_m_s2": 0}).platform, 15, 40)
    forces = unrotate(flight.rotations, flight.accelerations + np.array((0, 0, 9.80665)))
    assert abs(forces[:, 1]).max() < 0.01
    assert abs(unrotate(flight.rotations, flight.velocities)[:, 1:]).max() < 1e-3
    assert np.degrees(np.arcsin(flight.rotations[:, 2, 1].min())) == pytest.approx(-14, abs=2)


@pytest.mark.parametrize(("reverse", "angles"), [(False, (25, -90, 0, 25)), (True, (0, -90, 25, 0))])
def test_a_level_platform_crabs_as_each_leg_says_on_every_lap(reverse, angles):
    motion = simulate("crabbing", {"reverse": reverse}, duration_s=60).platform.motion
    vehicle = motion.at(np.array((20, 60, 100, 140)) / 3)
    assert -heading(unrotate(vehicle.rotations, vehicle.velocities)) == pytest.approx(angles, abs=0.01)
    assert vehicle.rotations[:, 2, 2] == pytest.approx(np.ones(4))

import numpy as np
import pyins
import pytest
from peer_ins import as_pyins

from msnav.simulation.drive import Simulation
from msnav.simulation.noise import GaussMarkov
from msnav.simulation.scenario import load_scenario

EARTH_RATE, EQUATOR_RADIUS = 7.292115e-5, 6378137.0
DEG_H, MICRO_G = np.radians(1) / 3600, 9.80665e-6
EASTWARD = [{"east_m": 0, "north_m": 0}, {"east_m": 500, "north_m": 0}]
PARKED = {"waypoints": [EASTWARD[0] | {"stop_s": 4000}, EASTWARD[1]]}


def drive(seed=0, imu=None, **overrides):
    imu = {"preset": "perfect"} | (imu or {})
    return Simulation(load_scenario("tunnel", imu=imu, stereo=None, gnss=None, **overrides), seed)


def errors(seed=0, duration_s=10, **imu):
    """A parked IMU's readings less those of a perfect one."""
    simulation = drive(seed, imu, route=PARKED, duration_s=duration_s)
    real = simulation.imu.data()
    ideal = drive(
        imu={"rate_hz": simulation.scenario.imu.rate_hz}, route=PARKED, duration_s=duration_s
    ).imu.data()
    return simulation, real.angular_rates - ideal.angular_rates, real.specific_forces - ideal.specific_forces


def test_at_rest_it_feels_the_earths_rate_and_gravity():
    data = drive(route=PARKED, duration_s=2, origin={"latitude_deg": 45, "height_m": -0.9}).imu.data()
    assert abs(data.angular_rates - EARTH_RATE * np.sqrt((0, 0.5, 0.5))).max() < 1e-11
    assert abs(data.specific_forces - (0, 0, 9.8061977694)).max() < 1e-7


def test_eastward_along_the_equator_it_feels_transport_rate_and_the_eotvos_effect():
    speed = 100.0
    origin, route = {"latitude_deg": 0, "height_m": 0}, {"waypoints": EASTWARD, "speed_m_s": speed}
    data = drive(imu={"position_m": (0, 0, 0)}, origin=origin, route=route).imu.data()
    lighter = 2 * EARTH_RATE * speed + speed**2 / EQUATOR_RADIUS
    assert data.angular_rates.mean(axis=0) == pytest.approx(
        (0, EARTH_RATE + speed / EQUATOR_RADIUS, 0), abs=1e-9
    )
    assert data.specific_forces.mean(axis=0) == pytest.approx((0, 0, 9.7803253359 - lighter), abs=1e-6)


@pytest.fixture(scope="module")
def hilly():
    """Two minutes of turns, hills and stops, in the conventions of python-ins."""
    imu = {"preset": "perfect", "rate_hz": 200, "position_m": (1, 0.3, 0.9), "mounting_error_deg": (1, 2, 3)}
    return as_pyins(Simulation(load_scenario("street", imu=imu, origin={"height_m": 0}, duration_s=120)))


def test_python_ins_generates_the_same_samples_from_the_truth(hilly):
    truth, imu = hilly
    values = truth.to_numpy()
    theirs = pyins.sim.generate_imu(truth.index.to_numpy(), values[:, :3], values[:, 6:], values[:, 3:6])[1]
    difference = (theirs.to_numpy() - imu.to_numpy())[10:-10]
    assert abs(difference[:, :3]).max() < 1e-6
    assert abs(difference[:, 3:].mean(axis=0)).max() < 1e-5  # theirs carry the noise of differenced positions
    assert abs(difference[:, 3:]).max() < 5e-3


def test_python_ins_integrates_the_samples_back_to_the_truth(hilly):
    truth, imu = hilly
    increments = pyins.strapdown.compute_increments_from_imu(imu, "rate")
    result = pyins.strapdown.Integrator(truth.iloc[0]).integrate(increments)
    error = pyins.transform.compute_state_difference(result, truth).abs().max()
    assert error[["north", "east", "down"]].max() < 0.01
    assert error[["VN", "VE", "VD"]].max() < 3e-4


@pytest.mark.parametrize("rate", [50, 400])
def test_random_walk_is_the_data_sheets_at_any_rate(rate):
    _, gyro, accel = errors(duration_s=60, rate_hz=rate, gyro_noise_deg_rt_h=0.2, accel_noise_ug_rt_hz=100)
    assert np.degrees(gyro.std() / rate) * np.sqrt(3600 * rate) == pytest.approx(0.2, rel=0.03)
    assert accel.std() / np.sqrt(rate) / MICRO_G == pytest.approx(100, rel=0.03)


def test_constant_errors_are_drawn_with_the_presets_sigmas():
    scenario = load_scenario(
        "tunnel", imu={"preset": "rqh"}, route={"waypoints": EASTWARD}, duration_s=1, gnss=None
    )
    imus = [Simulation(scenario, seed).imu for seed in range(60)]
    assert np.std([imu.gyro.bias for imu in imus]) / DEG_H == pytest.approx(0.003, rel=0.15)
    assert np.std([imu.gyro.scale for imu in imus]) == pytest.approx(5e-6, rel=0.15)
    assert np.std([imu.accel.bias for imu in imus]) / MICRO_G == pytest.approx(25, rel=0.15)
    assert np.std([imu.accel.scale for imu in imus]) == pytest.approx(100e-6, rel=0.15)


def test_fixed_errors_show_in_the_samples():
    _, gyro, accel = errors(fixed={"gyro_bias_deg_h": (36, 0, -72), "accel_scale_ppm": (0, 0, 1000)})
    assert abs(np.degrees(gyro) - (0.01, 0, -0.02)).max() < 1e-12
    assert abs(accel - (0, 0, 9.81e-3)).max() < 1e-5


def test_the_bias_that_is_read_back_is_the_one_in_the_samples():
    figures = {"gyro_bias_deg_h": 100, "gyro_bias_stability_deg_h": 30, "gyro_thermal_deg_h_c": 5}
    simulation, gyro, _ = errors(3, 300, rate_hz=10, **figures)
    assert abs(gyro - simulation.imu.gyro.bias_at(np.arange(3001) / 10)).max() < 1e-15
    assert gyro.std(axis=0).min() > 3 * DEG_H


def test_thermal_drift_starts_at_zero_and_levels_off():
    simulation, _, accel = errors(1, 3600, rate_hz=1, accel_thermal_ug_c=50)
    assert not accel[0].any()
    assert accel[600] == pytest.approx((1 - 1 / np.e) * simulation.imu.accel.thermal)
    assert accel[-1] == pytest.approx(simulation.imu.accel.thermal, rel=0.01)


def test_misalignment_turns_gravity_and_non_orthogonality_skews_the_axes():
    simulation, _, accel = errors(misalignment_deg=0.5)
    axes = simulation.imu.accel.axes
    assert abs(axes @ axes.T - np.eye(3)).max() < 1e-12
    assert 0.01 < np.linalg.norm(accel[0, :2]) < 0.3 and abs(accel[0, 2]) < 0.005
    axes = errors(non_orthogonality_deg=0.5)[0].imu.accel.axes
    assert 1e-3 < abs(axes @ axes.T - np.eye(3)).max() < 0.03


def test_cross_axis_terms_have_their_sigma_and_leave_the_body_to_the_accelerometers():
    imus = [
        drive(seed, {"gyro_cross_axis_deg": 0.2, "accel_cross_axis_deg": 0.4}, duration_s=1).imu
        for seed in range(60)
    ]
    gyro, accel = (
        np.degrees([getattr(imu, name).axes - np.eye(3) for imu in imus]) for name in ("gyro", "accel")
    )
    assert gyro.std(axis=0) == pytest.approx(0.2 * (1 - np.eye(3)), rel=0.3)
    assert accel.std(axis=0) == pytest.approx(0.4 * (1 - np.eye(3)), rel=0.3)
    assert (accel == accel.transpose(0, 2, 1)).all()
    assert (gyro - gyro.transpose(0, 2, 1))[:, 0, 1].std() == pytest.approx(0.2 * np.sqrt(2), rel=0.3)


def test_cross_axis_terms_show_in_the_samples_and_change_no_other_error():
    def carried(preset, size):
        imu = {"preset": preset, "gyro_cross_axis_deg": size, "accel_cross_axis_deg": size}
        return Simulation(load_scenario("room", imu=imu, duration_s=6), 5).imu

    crossed = carried("consumer", 0.3)
    real, square, ideal = crossed.data(), carried("consumer", 0).data(), carried("perfect", 0).data()
    for triad, name in ((crossed.gyro, "angular_rates"), (crossed.accel, "specific_forces")):
        leaks = getattr(ideal, name) @ (triad.axes - np.eye(3)).T * (1 + triad.scale)
        assert abs(leaks).max() > 1e-3
        assert abs(getattr(real, name) - getattr(square, name) - leaks).max() < 1e-12


def test_a_mounting_error_turns_what_the_imu_feels():
    _, _, accel = errors(mounting_error_deg=(2, 0, 0))
    assert accel[0, :2] == pytest.approx((0, 9.812 * np.sin(np.radians(2))), abs=1e-4)


def test_bias_stability_has_its_size_and_correlation_time():
    _, gyro, _ = errors(duration_s=3000, rate_hz=1, gyro_bias_stability_deg_h=30, bias_correlation_s=3)
    assert gyro.std() / DEG_H == pytest.approx(30, rel=0.06)
    assert np.mean(gyro[3:] * gyro[:-3]) / gyro.var() == pytest.approx(1 / np.e, abs=0.05)


def test_bias_wander_has_unit_variance_and_its_correlation_time():
    values = GaussMarkov(np.random.default_rng(0), 10_000, 2.0).at(np.arange(10_000.0))
    assert values.std() == pytest.approx(1, abs=0.03)
    assert np.mean(values[2:] * values[:-2]) == pytest.approx(1 / np.e, abs=0.03)


def test_clock_errors_move_the_stamps_and_keep_their_order():
    simulation = drive(imu={"clock_offset_s": 0.25, "clock_jitter_s": 1e-3}, duration_s=20)
    stamps = simulation.imu.data().stamps
    late = (stamps - simulation.start) / 1e9 - np.arange(2001) / 100
    assert (late.mean(), late.std()) == pytest.approx((0.25, 1e-3), abs=1e-4)
    assert (np.diff(drive(imu={"clock_jitter_s": 0.1}).imu.data().stamps) > 0).all()

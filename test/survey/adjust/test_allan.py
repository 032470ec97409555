import numpy as np
import pytest
import yaml

from msnav.errors import InputError
from msnav.formats.config import load_settings
from msnav.ins.error_model import DEG_PER_HOUR, MICRO_G
from msnav.jobs.allan import analyse_recording
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.survey.adjust.allan import allan_deviation, analyse, longest_rest
from msnav.survey.adjust.factors.inertial import DEG_RT_H, ImuSeries


def parked(seconds, **imu):
    route = {"waypoints": [{"east_m": 0, "north_m": 0, "stop_s": seconds}, {"east_m": 200, "north_m": 0}]}
    scenario = load_scenario("suburb", route=route, duration_s=None, gnss=None, lidar=None, imu=imu)
    data = Simulation(scenario).imu.data()
    return ImuSeries((data.stamps - data.stamps[0]) * 1e-9, data.angular_rates, data.specific_forces)


def as_csv(imu, path):
    table = np.column_stack((1.7e9 + imu.times, imu.rates, imu.forces))
    np.savetxt(path, table, "%.9f", ",", header="time,gx,gy,gz,ax,ay,az", comments="")
    return path


def test_a_ramp_and_white_noise_have_their_closed_forms():
    ramp, noise = 0.3 * 0.01 * np.arange(200_000), np.random.default_rng(0).normal(5.0, 2.0, 200_000)
    taus, deviations = allan_deviation(np.column_stack((ramp, noise)), 0.01)
    np.testing.assert_allclose(deviations[:, 0], 0.3 * taus / np.sqrt(2.0), rtol=1e-5)
    np.testing.assert_allclose(deviations[taus < 1, 1], 2.0 * np.sqrt(0.01 / taus[taus < 1]), rtol=0.05)


def test_four_hours_at_rest_give_the_simulators_figures():
    rest = longest_rest(parked(14_400, rate_hz=10, bias_correlation_s=100))
    assert 14_390 < rest.times[-1] <= 14_401
    found = analyse(rest, usual_correlation_s=1000.0)
    np.testing.assert_allclose(found.gyro.densities / DEG_RT_H, 0.5, rtol=0.03)
    np.testing.assert_allclose(found.accel.densities / MICRO_G, 200, rtol=0.03)
    np.testing.assert_allclose(found.gyro.stabilities / DEG_PER_HOUR, 20, rtol=0.25)
    np.testing.assert_allclose(found.accel.stabilities / MICRO_G, 300, rtol=0.25)
    assert found.shows_correlation and 65 < found.gyro.correlation_s < 150


def test_a_short_rest_gives_the_white_noise_alone(tmp_path, msnav):
    imu = parked(60, rate_hz=50, gyro_bias_stability_deg_h=1, accel_bias_stability_ug=10)
    done = msnav("allan", "--imu", as_csv(imu, tmp_path / "imu.csv"), "--out", tmp_path / "out")
    assert "too short to show the gyro bias" in done.stderr
    assert [*yaml.safe_load((tmp_path / "out/imu.yaml").read_text())["imu"]] == [
        "gyro_noise_deg_rt_h",
        "accel_noise_ug_rt_hz",
    ]
    assert load_settings(tmp_path / "out/imu.yaml").imu.gyro_noise_deg_rt_h == pytest.approx(0.5, rel=0.1)
    assert np.loadtxt(tmp_path / "out/allan.csv", delimiter=",", skiprows=1).shape[1] == 7


def test_a_drive_with_no_rest_is_refused(tmp_path):
    path = as_csv(parked(2, rate_hz=50), tmp_path / "imu.csv")
    with pytest.raises(InputError, match=r"imu\.csv: the IMU is at rest for"):
        analyse_recording(None, path, None, tmp_path / "out", False)
    assert not (tmp_path / "out").exists()

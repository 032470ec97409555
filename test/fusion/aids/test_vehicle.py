import numpy as np
import pytest
from navigating import errors, fly, highway_drift, measurements_of, rms, simulate, within_3_sigma

from msnav.formats.config import load_settings
from msnav.fusion.navigator import Navigator

CONSUMER = {"preset": "consumer"}


def standing(simulation):
    """Whether the filter holds the vehicle to be at rest, and its true speed, at each epoch."""
    navigator, flags, stamps = Navigator(load_settings(None, simulation.config), simulation.sensors), [], []
    for measurement in measurements_of(simulation):
        if epochs := navigator.push(measurement):
            flags.append(navigator._cascade.final.best.standstill.standing)
            stamps.append(epochs[-1].fused.stamp)
    return np.array(flags), np.linalg.norm(simulation.state_at(np.array(stamps)).velocities, axis=1)


def test_mounting_angles_and_odometer_scale_are_recovered():
    imu = CONSUMER | {"mounting_error_deg": [0, 0.5, -0.5]}
    found = fly(simulate(imu=imu, odometer={"fixed_scale_percent": 2})).navigator.calibration()
    assert found["imu_mounting_pitch_deg"]["value"] == pytest.approx(0.5, abs=0.05)
    assert found["imu_mounting_yaw_deg"]["value"] == pytest.approx(-0.5, abs=0.05)
    assert found["odometer_scale_ppm"]["value"] == pytest.approx(20_000, abs=1000)


@pytest.mark.parametrize("yaw_deg", [3, 85, 184])
def test_the_forward_axis_is_found_however_the_imu_is_turned(yaw_deg):
    imu = CONSUMER | {"mounting_error_deg": [0, 4, yaw_deg]}
    simulation = simulate(duration_s=50, known_start=False, imu=imu, odometer={})
    found = fly(simulation, {"vehicle": {"body_from_vehicle": None}}).navigator.calibration()
    assert (found["imu_mounting_yaw_deg"]["value"] - yaw_deg + 180) % 360 == pytest.approx(180, abs=0.5)


def test_a_slip_in_an_outage_is_rejected():
    changes = {"duration_s": 60, "imu": CONSUMER, "gnss": {"outages_s": [[35, 60]]}}
    gripping, slipping = (simulate(odometer={"slips_s": spans}, **changes) for spans in ([], [[42, 44]]))
    runs = fly(gripping), fly(slipping)
    assert runs[1].counts["odometer.rejected"] > runs[0].counts["odometer.rejected"] + 20
    assert np.abs(runs[1].fused.trajectory.positions - runs[0].fused.trajectory.positions).max() < 0.3


def test_wheels_cut_the_drift_in_an_outage():
    simulation = simulate(duration_s=70, imu=CONSUMER, gnss={"outages_s": [[30, 70]]})
    free, wheeled = (fly(simulation, {"vehicle": {"wheeled": flag}}) for flag in (False, True))
    assert rms(errors(simulation, wheeled.fused)[:, 0]) < 0.5 * rms(errors(simulation, free.fused)[:, 0])
    assert min(within_3_sigma(simulation, run.fused) for run in (free, wheeled)) > 0.95


def test_a_platform_that_slides_is_not_forced_onto_its_forward_axis():
    """The IMU is turned by 40 degrees, and the settings wrongly say that it is not."""
    simulation = simulate(duration_s=40, imu=CONSUMER | {"mounting_error_deg": [0, 0, 40]})
    run = fly(simulation, {"vehicle": {"wheeled": False}})
    assert rms(errors(simulation, run.fused)[:, 0]) < 0.03


def test_standstill_is_found_at_stops_and_nowhere_else():
    flags, speeds = standing(simulate(imu=CONSUMER))
    assert flags[speeds < 1e-3].mean() > 0.6
    assert speeds[flags].max() < 0.05


@pytest.mark.parametrize("speed", [0.5, 25.0])
def test_standstill_does_not_fire_at_a_perfectly_steady_cruise(speed):
    waypoints = [{"east_m": 0, "north_m": 0}, {"east_m": 40 * speed, "north_m": 0}]
    route = {"waypoints": waypoints, "speed_m_s": speed, "bumps_m": 0, "sway_deg": 0}
    flags, speeds = standing(simulate(route=route, gnss=None))
    assert speeds.min() == pytest.approx(speed, rel=1e-3)
    assert not flags.any()


def test_a_real_highway_minute_drifts_under_one_percent_on_wheels_alone(data):
    drift, distance = highway_drift(data)
    assert distance > 600
    assert drift < 0.01 * distance

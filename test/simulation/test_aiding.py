import numpy as np
import pytest

from msnav.core.measurements import GnssFix, GnssVelocity
from msnav.geometry.pose import Pose
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

PERFECT_STEREO = {"drift_m_rt_m": 0, "drift_deg_rt_m": 0, "scale_percent": 0}


def drive(name="street", seed=0, **overrides):
    return Simulation(load_scenario(name, **overrides), seed)


def fixes(simulation, arm=(0.3, 0, 0.8), antenna=0):
    """The times of an antenna's fixes, their errors, and their stated sigmas."""
    found = [m for m in simulation.gnss.measurements() if isinstance(m, GnssFix) and m.antenna == antenna]
    stamps = np.array([fix.stamp for fix in found])
    body = simulation.state_at(stamps)
    places = simulation.frame.from_geodetic(*np.array([(f.latitude, f.longitude, f.height) for f in found]).T)
    sigmas = np.sqrt([np.diag(fix.covariance) for fix in found])
    return (stamps - simulation.start) / 1e9, places - body.positions - body.rotations @ arm, sigmas


def test_fixes_scatter_about_the_antenna_as_their_covariance_says():
    _, errors, sigmas = fixes(drive(gnss={"rate_hz": 20}))
    assert sigmas[0] == pytest.approx((0.01, 0.01, 0.02))
    assert (errors / sigmas).std(axis=0) == pytest.approx(np.ones(3), abs=0.06)
    assert abs(errors.mean(axis=0)).max() < 0.002


def test_velocity_is_that_of_the_antenna():
    gnss = {"rate_hz": 100, "horizontal_m": 0, "vertical_m": 0, "velocity_m_s": 0, "lever_arm_m": (3, 1, 1)}
    simulation = drive(gnss=gnss, duration_s=30)
    data = list(simulation.gnss.measurements())
    places = simulation.frame.from_geodetic(
        *np.array([(f.latitude, f.longitude, f.height) for f in data[::2]]).T
    )
    velocities = np.array([m.velocity for m in data if isinstance(m, GnssVelocity)])
    assert abs((places[2:] - places[:-2]) / 0.02 - velocities[1:-1]).max() < 1e-3


def test_gnss_has_its_velocity_noise_and_hidden_lever_arm_and_clock_errors():
    gnss = {"lever_arm_error_m": (0, 0.2, 0), "clock_offset_s": 0.05, "velocity_m_s": 0.1}
    simulation = drive("tunnel", gnss=gnss, scene={"kind": "field", "tunnel_m": None})
    assert fixes(simulation)[1].mean(axis=0) == pytest.approx((-20 * 0.05, 0.2, 0), abs=0.005)
    velocities = [m.velocity for m in simulation.gnss.measurements() if isinstance(m, GnssVelocity)]
    assert np.std(velocities, axis=0) == pytest.approx(np.full(3, 0.1), rel=0.15)


def test_outages_floats_and_false_fixes():
    gnss = {"outages_s": [(10, 20)], "floats_s": [(30, 50)], "false_fix_share": 0.05}
    times, errors, sigmas = fixes(drive(gnss=gnss))
    sizes, floating = np.linalg.norm(errors, axis=1), (times >= 30) & (times < 50)
    assert np.diff(times).max() == pytest.approx(10.2)
    assert ((sigmas[:, 0] > 0.29) == floating).all()
    assert np.median(sizes[floating]) > 0.1 > 0.03 > np.median(sizes[~floating])
    assert np.mean(sizes > 4) == pytest.approx(0.05, abs=0.025)


def test_wander_is_shared_by_two_antennas_that_sample_apart():
    simulation = drive(gnss={"second_lever_arm_m": (-3, 0, 0.8), "second_delay_s": 0.05, "wander_m": 0.2})
    first_times, first, _ = fixes(simulation)
    second_times, second, _ = fixes(simulation, (-3, 0, 0.8), antenna=1)
    assert second_times[:500] - first_times[:500] == pytest.approx(np.full(500, 0.05))
    assert (second[:500] - first[:500]).std() < 0.03 < 0.1 < first.std()


def test_gnss_is_lost_in_the_tunnel_and_degraded_under_the_station_roof():
    times, _, _ = fixes(drive("tunnel"))
    assert np.diff(times).max() == pytest.approx(600 / 20, abs=0.41)
    times, _, sigmas = fixes(drive("railway"))
    assert times[sigmas[:, 0] > 0.1][[0, -1]] == pytest.approx((220 / 15, 380 / 15), abs=0.21)
    times, _, _ = fixes(drive("railway", gnss={"under_roof": "lost"}))
    assert np.diff(times).max() == pytest.approx(160 / 15, abs=0.41)


def test_the_odometer_has_its_scale_error_and_slips():
    simulation = drive(
        "tunnel", odometer={"fixed_scale_percent": 2, "slips_s": [(10, 12)], "slip_percent": 50}
    )
    speeds = np.array([reading.speed for reading in simulation.odometer.measurements()])
    assert speeds[200:240].mean() == pytest.approx(20 * 1.02 * 1.5, abs=0.02)
    assert (speeds[240:].mean(), speeds[240:].std()) == pytest.approx((20.4, 0.02), abs=0.003)


def test_the_odometer_reads_exactly_zero_at_rest():
    speeds = [reading.speed for reading in drive(duration_s=8).odometer.measurements()]
    assert not any(speeds[:100]) and speeds[-1] > 1


def stereo_errors(simulation):
    """The stereo poses, and how far each is from the camera's true motion since the first."""
    poses = list(simulation.stereo.measurements())
    body = simulation.state_at(np.array([pose.stamp for pose in poses]))
    mount = simulation.scenario.stereo.body_from_camera.pose
    cameras = [Pose(*pose) @ mount for pose in zip(body.rotations, body.positions, strict=True)]
    truth = cameras[0].inverse().apply(np.array([camera.translation for camera in cameras]))
    return poses, np.linalg.norm([pose.pose.translation for pose in poses] - truth, axis=1)


def test_error_free_stereo_poses_are_the_cameras_and_look_along_z():
    poses, errors = stereo_errors(drive("demo", stereo=PERFECT_STEREO))
    assert errors.max() < 1e-8
    assert poses[10].pose.translation == pytest.approx((0, 0, 10), abs=0.2)


def test_stereo_has_its_hidden_scale_mounting_and_clock_errors():
    hidden = {"fixed_scale_percent": 2, "mounting_error_deg": (0, 1, 0), "clock_offset_s": 0.03}
    simulation = drive("tunnel", stereo=PERFECT_STEREO | hidden, duration_s=2)
    pose, turn = list(simulation.stereo.measurements())[10], np.radians(1)
    assert pose.stamp - simulation.start == 1_030_000_000
    assert pose.pose.translation == pytest.approx(20.4 * np.array((-np.sin(turn), 0, np.cos(turn))), abs=1e-3)


def test_stereo_drifts_with_the_root_of_distance():
    stereo = PERFECT_STEREO | {"drift_m_rt_m": 0.1, "rate_hz": 2}
    ends = [stereo_errors(drive("tunnel", seed, stereo=stereo, duration_s=5))[1][-1] for seed in range(40)]
    assert np.sqrt(np.mean(np.square(ends)) / 3) == pytest.approx(0.1 * np.sqrt(100), rel=0.2)


def test_stereo_closes_a_loop_and_restarts_at_the_identity():
    poses, errors = stereo_errors(drive("demo", stereo={"loop_closures_s": [10], "restarts_s": [(15, 16)]}))
    assert errors[99] > 0.1 and errors[100] < 1e-8
    assert poses[150].stamp - poses[149].stamp == 1_100_000_000
    assert (poses[150].pose.matrix == np.eye(4)).all()

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from msnav.errors import InputError
from msnav.formats.text.tum import write_trajectory
from msnav.geometry.trajectory import Trajectory
from msnav.simulation.drive import Simulation
from msnav.simulation.motion import unrotate
from msnav.simulation.scenario import load_scenario


def street(**overrides):
    return Simulation(load_scenario("street", lidar=None, **overrides))


def waypoints(*rows):
    return {"waypoints": [{"east_m": east, "north_m": north} for east, north in rows]}


@pytest.fixture(scope="module")
def crooked():
    return street(imu={"position_m": (1.5, -0.4, 1.2), "mounting_error_deg": (1, 2, -3)}).platform


def test_analytic_derivatives_match_central_differences(crooked):
    times, h = np.linspace(0, crooked.duration, 700), 1e-4
    before, now, after = (crooked.states(times + shift) for shift in (-h, 0, h))
    turn = Rotation.from_matrix(before.rotations).inv() * Rotation.from_matrix(after.rotations)
    assert abs((after.positions - before.positions) / (2 * h) - now.velocities).max() < 1e-6
    assert abs((after.velocities - before.velocities) / (2 * h) - now.accelerations).max() < 1e-5
    assert abs(turn.as_rotvec() / (2 * h) - now.angular_rates).max() < 1e-6
    assert (
        abs((after.angular_rates - before.angular_rates) / (2 * h) - now.angular_accelerations).max() < 1e-5
    )


def test_jerk_has_no_steps_even_at_stops(crooked):
    step = 0.002
    vehicle = crooked.motion.at(np.arange(0, crooked.duration, step))
    assert abs(np.diff(vehicle.accelerations, 2, axis=0)).max() / step < 0.1  # change of jerk in one step
    assert abs(np.diff(vehicle.angular_accelerations, axis=0)).max() < 0.02


@pytest.mark.parametrize("route", [{}, {"reverse": True, "offset_m": 3.0}])
def test_the_vehicle_only_ever_moves_forward_along_its_own_axis(route):
    motion = street(route=route).platform.motion
    vehicle = motion.at(np.arange(0, motion.duration, 0.05))
    velocities = unrotate(vehicle.rotations, vehicle.velocities)
    assert abs(velocities[:, 1:]).max() < 1e-5
    assert velocities[:, 0].min() > -1e-9
    assert np.percentile(velocities[:, 0], 90) == pytest.approx(12.0, rel=0.01)


def test_reverse_offset_bumps_and_sway_are_as_asked():
    route = waypoints((0, 0), (2000, 0)) | {"reverse": True, "offset_m": 3, "bumps_m": 0.03, "sway_deg": 2}
    platform = street(route=route).platform
    vehicle = platform.motion.at(np.linspace(0, platform.duration, 2000))
    assert vehicle.positions[[0, -1], :2] == pytest.approx(np.array(((2000, 3), (0, 3))), abs=0.05)
    assert platform.world.to_geodetic(vehicle.positions)[2].std() == pytest.approx(0.03, rel=0.3)
    assert np.degrees(vehicle.rotations[:, 2, 1].std()) == pytest.approx(2, rel=0.3)


def test_stops_last_as_long_as_asked_and_lie_at_their_waypoints():
    motion = street().platform.motion
    times = np.arange(0, motion.duration, 0.01)
    vehicle = motion.at(times)
    standing = np.linalg.norm(vehicle.velocities, axis=1) < 1e-9
    assert 5.0 <= 0.01 * standing[times < 20].sum() < 5.4
    assert 4.0 <= 0.01 * standing[times > 20].sum() < 4.8
    assert vehicle.positions[standing][-1] == pytest.approx((290, 160, 5), abs=0.1)


def test_a_level_road_follows_the_ellipsoid():
    platform = street(route=waypoints((0, 0), (20_000, 15_000)) | {"bumps_m": 0}).platform
    positions = platform.motion.at(np.linspace(0, platform.duration, 50)).positions
    assert positions[-1, 2] == pytest.approx(-(25e3**2) / (2 * 6.385e6), abs=0.2)
    assert abs(platform.world.to_geodetic(positions)[2] - 50.0).max() < 1e-6


def test_a_longer_duration_repeats_the_route():
    simulation = street(duration_s=400)
    end = simulation.truth.trajectory.positions[-1]
    assert simulation.truth.trajectory.stamps[-1] - simulation.start == 400 * 10**9
    assert 3 * 720 < end[0] < 4 * 720


def recorded(path, seconds=30.0, jump_m=0.0):
    """A climbing circle at 20 Hz, with few digits."""
    times = np.arange(0, seconds, 0.05)
    angles = 0.25 * times
    positions = np.column_stack((40 * np.sin(angles), 40 - 40 * np.cos(angles), 0.1 * times)).round(4)
    positions[times > 15, 0] += jump_m
    quaternions = Rotation.from_rotvec(angles[:, None] * (0, 0, 1)).as_quat(canonical=True)
    write_trajectory(path, Trajectory(np.rint(times * 1e9).astype(np.int64), positions, quaternions))
    return {"trajectory": path}


def test_a_recorded_circle_gives_its_centripetal_acceleration(tmp_path):
    simulation = street(route=recorded(tmp_path / "circle.tum"))
    vehicle = simulation.platform.motion.at(np.linspace(1, 29, 500))
    assert abs(unrotate(vehicle.rotations, vehicle.accelerations) - (0, 2.5, 0)).max() < 0.01
    assert abs(vehicle.angular_rates - (0, 0, 0.25)).max() < 1e-5
    assert simulation.distance_at(simulation.start + 20 * 10**9) == pytest.approx(200, abs=1)


def test_a_jump_in_a_recording_is_pointed_out(tmp_path, caplog):
    street(route=recorded(tmp_path / "circle.tum"))
    assert not caplog.text
    street(route=recorded(tmp_path / "jump.tum", jump_m=20))
    assert "the poses jump 1" in caplog.text


def test_a_recording_that_is_too_short_is_refused(tmp_path):
    with pytest.raises(InputError, match="too short"):
        street(route=recorded(tmp_path / "blink.tum", 0.5))
    with pytest.raises(InputError, match="Lower duration_s"):
        street(route=recorded(tmp_path / "circle.tum"), duration_s=60)


@pytest.mark.parametrize(
    ("route", "message"),
    [
        (waypoints((0, 0), (2, 0)), "less than 0.5 s"),
        (waypoints((0, 0), (100, 0), (0, 0)), "turn at number 1 is too sharp"),
        (waypoints((0, 0), (50, 0), (50, 0)), "numbers 1 and 2 are less than 1 m apart"),
        (waypoints((0, 0), (20_000, 0)) | {"speed_m_s": 0.1}, "the limit is 24 h"),
        (waypoints((-9e5, 0), (9e5, 0)) | {"speed_m_s": 100}, "the limit is 1000 km"),
    ],
)
def test_routes_that_cannot_be_driven_are_refused(route, message):
    with pytest.raises(InputError, match=message):
        street(route=route)

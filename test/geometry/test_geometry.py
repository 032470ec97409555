from datetime import date

import numpy as np
import pyproj
import pytest
from scipy.spatial.transform import Rotation, Slerp

from msnav.geometry import rotations, timescales, wgs84
from msnav.geometry.pose import Pose
from msnav.geometry.trajectory import Trajectory


def test_rotations_agree_with_scipy():
    half_turns = Rotation.from_rotvec(np.eye(3) * (np.pi - 1e-7))
    for r in [*Rotation.random(200, 1), *half_turns, Rotation.from_rotvec([1e-11, 0, 0])]:
        matrix = r.as_matrix()
        assert rotations.from_rotvec(r.as_rotvec()) == pytest.approx(matrix, abs=1e-12)
        assert rotations.to_rotvec(matrix) == pytest.approx(r.as_rotvec(), abs=1e-9)
        assert rotations.from_quaternion(3 * r.as_quat()) == pytest.approx(matrix, abs=1e-12)
        assert rotations.from_rpy(*r.as_euler("xyz")) == pytest.approx(matrix, abs=1e-9)
        assert rotations.from_rpy(*rotations.to_rpy(matrix)) == pytest.approx(matrix, abs=1e-9)


def test_roll_pitch_yaw_survive_gimbal_lock():
    matrix = rotations.from_rpy(0.3, np.pi / 2, -1.0)
    assert rotations.from_rpy(*rotations.to_rpy(matrix)) == pytest.approx(matrix, abs=1e-9)


def test_poses_compose_like_their_matrices():
    a, b = (Pose(Rotation.random(random_state=k).as_matrix(), np.array([k, 2.0, -3.0])) for k in (1, 2))
    assert (a.inverse() @ b).matrix == pytest.approx(np.linalg.inv(a.matrix) @ b.matrix)


def test_geodetic_conversions_agree_with_proj():
    rng = np.random.default_rng(0)
    lat, lon, h = rng.uniform(-1.57, 1.57, 500), rng.uniform(-3.1, 3.1, 500), rng.uniform(-500, 2e4, 500)
    ecef = pyproj.Transformer.from_crs(4979, 4978).transform(np.degrees(lat), np.degrees(lon), h)
    assert np.array(wgs84.to_ecef(lat, lon, h)) == pytest.approx(np.array(ecef), abs=1e-6)
    back = wgs84.from_ecef(*ecef)
    assert np.array(back[:2]) == pytest.approx(np.array([lat, lon]), abs=1e-13)
    assert back[2] == pytest.approx(h, abs=1e-6)


def test_local_frame_agrees_with_proj():
    topocentric = pyproj.Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 "
        "+step +proj=topocentric +ellps=WGS84 +lat_0=49 +lon_0=8 +h_0=100"
    )
    frame = wgs84.LocalFrame(np.radians(49), np.radians(8), 100.0)
    position = frame.from_geodetic(np.radians(49.2), np.radians(8.3), 150.0)
    assert position == pytest.approx(topocentric.transform(8.3, 49.2, 150.0), abs=1e-6)


def test_normal_gravity_has_the_defined_polar_value_and_the_free_air_gradient():
    assert wgs84.normal_gravity(np.pi / 2, 0.0) == pytest.approx(9.8321849378, abs=1e-9)
    fall = wgs84.normal_gravity(0.8, 0.0) - wgs84.normal_gravity(0.8, 1.0)
    assert fall == pytest.approx(3.086e-6, rel=1e-3)


@pytest.mark.parametrize(
    ("day", "leap"), [(date(2011, 9, 26), 15), (date(2016, 12, 31), 17), (date(2017, 1, 1), 18)]
)
def test_leap_seconds_follow_the_date(day, leap):
    stamp = timescales.midnight(day)
    gps = timescales.gps_from_utc(stamp)
    assert gps % timescales.DAY == leap * timescales.SECOND
    assert timescales.utc_from_gps(gps) == stamp


def test_trajectory_interpolates_like_slerp_and_refuses_to_extrapolate():
    turns, start = Rotation.random(3, 4), 1_700_000_000 * timescales.SECOND
    track = Trajectory(start + np.array([0, 10, 30]), np.arange(9.0).reshape(3, 3), turns.as_quat())
    found = track.at(start + np.array([0, 5, 25, 30]))
    assert (found.rotations.inv() * Slerp([0, 10, 30], turns)([0, 5, 25, 30])).magnitude().max() < 1e-12
    assert found.positions[:, 0] == pytest.approx([0, 1.5, 5.25, 6])
    with pytest.raises(ValueError, match="outside"):
        track.at(np.array([start + 31]))

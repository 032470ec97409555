"""Integrate a simulated IMU with python-ins and with msnav."""

import numpy as np
import pandas as pd
import pyins
from scipy.spatial.transform import Rotation

from msnav.geometry.pose import Pose
from msnav.ins import mechanization, state

NED_FROM_ENU, FRD_FROM_FLU = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1.0]]), np.diag([1.0, -1, -1])


def as_pyins(simulation):
    """The truth and the IMU's samples, in the conventions of python-ins."""
    data = simulation.imu.data()
    body, times = simulation.state_at(data.stamps), simulation.platform.seconds(data.stamps)
    latitude, longitude, height = simulation.frame.to_geodetic(body.positions)
    ned_from_map = NED_FROM_ENU @ simulation.frame.from_level(latitude, longitude).transpose(0, 2, 1)
    angles = Rotation.from_matrix(ned_from_map @ body.rotations @ FRD_FROM_FLU).as_euler("xyz", degrees=True)
    velocities = (ned_from_map @ body.velocities[..., None])[..., 0]
    states = np.column_stack((*np.degrees((latitude, longitude)), height, velocities, angles))
    readings = np.hstack((data.angular_rates @ FRD_FROM_FLU, data.specific_forces @ FRD_FROM_FLU))
    return (
        pd.DataFrame(states, times, pyins.util.TRAJECTORY_COLS),
        pd.DataFrame(readings, times, pyins.util.GYRO_COLS + pyins.util.ACCEL_COLS),
    )


def with_pyins(simulation):
    """Positions and velocities in map, at every hundredth sample."""
    truth, imu = as_pyins(simulation)
    increments = pyins.strapdown.compute_increments_from_imu(imu, "rate")
    result = pyins.strapdown.Integrator(truth.iloc[0]).integrate(increments).to_numpy()[::100]
    latitude, longitude = np.radians(result[:, :2]).T
    map_from_ned = simulation.frame.from_level(latitude, longitude) @ NED_FROM_ENU
    positions = simulation.frame.from_geodetic(latitude, longitude, result[:, 2])
    return positions, (map_from_ned @ result[:, 3:6, None])[..., 0]


def with_msnav(simulation, keep=slice(None)):
    """The same, from the samples that ``keep`` selects."""
    data, start = simulation.imu.data(), simulation.initial_state
    stamps = np.ascontiguousarray(data.stamps[keep])
    samples = np.hstack((data.angular_rates, data.specific_forces))[keep].copy()
    values = state.make_state(Pose(start.attitude, np.zeros(3)), start.velocity)
    recent, earth, track = np.zeros(state.RECENT_SIZE), state.make_earth(start.frame), [values[:6].copy()]
    for begin, end in zip(data.stamps[:-100:100], data.stamps[100::100], strict=True):
        mechanization.advance(values, recent, earth, stamps, samples, len(stamps), int(begin), int(end))
        track.append(values[:6].copy())
    return np.array(track)[:, :3], np.array(track)[:, 3:]

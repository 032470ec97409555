"""Closed-form motions, with an IMU's samples and a sensor's poses made by SciPy alone."""

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.calibration.path import SensorPath
from msnav.core.measurements import ImuSample
from msnav.survey.adjust.factors.inertial import ImuSeries


def handheld(t):
    """Roll, pitch and yaw, and the place."""
    t = t[:, None]
    angles = (0.3, 0.3, 0.8) * np.sin(t * (1.9, 1.3, 0.9) + (0, 1, 2)) + 0.1 * np.sin(t * (4.3, 5.1, 3.7))
    return angles, (1.0, 1.0, 0.2) * np.sin(t * (0.8, 1.1, 2.3)) + 0.05 * np.sin(t * (5.0, 4.0, 7.0))


def level(t):
    """A figure of eight on a flat floor."""
    angles, places = np.zeros((2, len(t), 3))
    places[:, 0], places[:, 1] = 8.0 * np.sin(0.4 * t), 4.0 * np.sin(0.8 * t)
    angles[:, 2] = np.arctan2(np.cos(0.8 * t), np.cos(0.4 * t))
    return angles, places


def circle(t):
    angles = np.outer(t, (0.0, 0.0, 0.5))
    return angles, 5.0 * np.c_[np.sin(0.5 * t), -np.cos(0.5 * t), 0.0 * t]


def still(t):
    return np.zeros((2, len(t), 3))


def poses(motion, t):
    angles, places = motion(t)
    return Rotation.from_euler("xyz", angles), places


def imu_of(motion, duration, rng, rate=100.0, h=1e-3):
    """A consumer device: noise, biases, and errors of scale and axes."""
    t = np.arange(-1.0, duration + 1.0, 1.0 / rate)
    (r0, p0), (r, p), (r1, p1) = (poses(motion, t + side * h) for side in (-1, 0, 1))
    rates, forces = (
        (r0.inv() * r1).as_rotvec() / (2 * h),
        r.inv().apply((p0 - 2 * p + p1) / h**2 + (0, 0, 9.81)),
    )
    gyro, accel = rng.normal(0, 0.003, (2, 3, 3))
    rates += rates @ gyro + rng.normal(0, 0.005, 3) + rng.normal(0, 1.5e-4 * rate**0.5, rates.shape)
    forces += (
        forces @ (accel + accel.T) / 2 + rng.normal(0, 0.1, 3) + rng.normal(0, 2e-3 * rate**0.5, rates.shape)
    )
    return ImuSeries(t, rates, forces)


def odometry_of(motion, duration, rng, rotation, lever, offset, rate=5.0, wrong=0.0):
    """Poses that jitter and drift, stamped ``offset`` early. A share of the steps is nonsense."""
    t = np.arange(0.0, duration, 1.0 / rate)
    body, places = poses(motion, t)
    places = places + body.apply(lever) + rng.normal(0, 2e-3, places.shape)
    sensor = body * Rotation.from_matrix(rotation) * Rotation.from_rotvec(rng.normal(0, 3e-4, places.shape))
    bad = rng.random((len(t) - 1, 1)) < wrong
    shifts = sensor[:-1].inv().apply(np.diff(places, axis=0)) + rng.normal(0, 1e-3 + 0.2 * bad, (len(bad), 3))
    slips = Rotation.from_rotvec(rng.normal(0, 1e-4 + 0.1 * bad, shifts.shape))
    attitudes, positions = [np.eye(3)], [np.zeros(3)]
    for turn, shift in zip((sensor[:-1].inv() * sensor[1:] * slips).as_matrix(), shifts, strict=True):
        positions.append(positions[-1] + attitudes[-1] @ shift)
        attitudes.append(attitudes[-1] @ turn)
    stated = np.tile(np.diag([1e-6] * 3 + [1e-8] * 3), (len(bad), 1, 1))
    return SensorPath(t - offset, np.array(positions), np.array(attitudes), stated, np.ones(len(bad), bool))


def fixes_of(motion, duration, rng, lever, offset, sigma=0.01, rate=4.0):
    t = np.arange(0.0, duration, 1.0 / rate)
    body, places = poses(motion, t)
    places = Rotation.from_euler("z", 2.5).apply(places + body.apply(lever)) + rng.normal(
        0, sigma, places.shape
    )
    return SensorPath.of_antenna(t - offset, places, np.full(places.shape, sigma**2))


def recorded_imu(folder):
    """The real samples that go with a public scan sequence."""
    rows = np.loadtxt(folder / "imu.csv.gz", delimiter=",")
    return [ImuSample(1000 * round(row[0] * 1e6), row[1:4], row[4:7]) for row in rows]

"""Raw IMU samples, predicted from the spline's derivatives in the Earth-fixed frame ``map``.

With R the attitude, w the body's rate, v and a its velocity and acceleration, W Earth's rate and g gravity,

    gyro  (n, 3) in rad/s  = (1 + scale) (w + R' W)            + bias + drift(t)
    accel (n, 3) in m/s^2  = (1 + scale) R' (a + 2 W x v - g)  + bias + drift(t)
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import EARTH_RATE, LocalFrame, normal_gravity
from msnav.ins.error_model import DEG_PER_HOUR, MICRO_G
from msnav.ins.settings import ImuSettings
from msnav.survey.adjust import state as unknowns
from msnav.survey.adjust.factors.residuals import Jacobian, Residuals, by_attitude, by_axis, by_drift
from msnav.survey.adjust.spline import Spline
from msnav.survey.adjust.state import State

DEG_RT_H = math.radians(1.0) / 60.0

_SAMPLES_A_KNOT = 2.9  # a faster IMU is averaged down to about this
_VIBRATION_S = 0.3  # the time over which vibration is measured, as one sigma of a bell


@dataclass(frozen=True, eq=False)
class ImuSeries:
    times: Array
    rates: Array  # (n, 3)
    forces: Array

    @cached_property
    def interval(self) -> float:
        return float(np.median(np.diff(self.times)))

    def select(self, which: Array) -> ImuSeries:
        return ImuSeries(self.times[which], self.rates[which], self.forces[which])

    def averaged(self, count: int, interval: float) -> ImuSeries:
        """Means of a few samples, for a spline that cannot follow each. None spans a gap."""
        if count < 2:
            return self
        whole = len(self.times) // count * count
        times, rates, forces = (
            values[:whole].reshape(-1, count, *values.shape[1:])
            for values in (self.times, self.rates, self.forces)
        )
        unbroken = np.ptp(times, axis=1) < 2 * count * interval
        return ImuSeries(times.mean(axis=1), rates.mean(axis=1), forces.mean(axis=1)).select(unbroken)


class Inertial:
    """Gravity is taken along the starting spline: a metre of error changes it by 0.3 micro-g at most."""

    def __init__(
        self,
        imu: ImuSeries,
        span: tuple[float, float],
        settings: ImuSettings,
        frame: LocalFrame,
        spline: Spline,
    ) -> None:
        count = max(round(spline.spacing / imu.interval / _SAMPLES_A_KNOT), 1)
        raw, interval = imu.select((imu.times >= span[0]) & (imu.times <= span[1])), count * imu.interval
        self._data = data = raw.averaged(count, imu.interval)
        latitude, longitude, height = frame.to_geodetic(spline.translation(spline.basis(data.times))[0])
        up = frame.from_level(latitude, longitude)[:, :, 2]
        self._gravity = -normal_gravity(latitude, height)[:, None] * up
        self._earth_rate = EARTH_RATE * frame.ecef_from_local.rotation[2]
        self._gyro_sigma = settings.gyro_noise_deg_rt_h * DEG_RT_H / math.sqrt(interval)
        self._accel_sigma = settings.accel_noise_ug_rt_hz * MICRO_G / math.sqrt(interval)
        shaking = _vibration(np.hstack((raw.rates, raw.forces)), imu.interval) / math.sqrt(count)
        shaking = shaking[np.searchsorted(raw.times, data.times)]
        self._gyro_sigmas = np.maximum(shaking[:, :3], self._gyro_sigma)
        self._accel_sigmas = np.maximum(shaking[:, 3:], self._accel_sigma)
        self._gyro_drift = settings.gyro_bias_stability_deg_h * DEG_PER_HOUR
        self._accel_drift = settings.accel_bias_stability_ug * MICRO_G

    def rows(self, state: State) -> Iterator[Residuals]:
        data, constants = self._data, state.constants
        basis, nodes = state.spline.basis(data.times), state.nodes(data.times)
        attitude = state.spline.attitude(basis)
        _, velocities, accelerations = state.spline.translation(basis)
        to_body = so3.transposed(attitude.rotations)

        def errors(ideal: Array, bias: slice, scale: slice, drift: int, size: float) -> tuple[Array, list]:
            reading = (1.0 + constants[scale]) * ideal + constants[bias]
            blocks = [
                by_axis(state.columns(bias), np.ones(3)),
                by_axis(state.columns(scale), ideal),
                by_drift(nodes, drift, size),
            ]
            return reading + size * nodes.values[:, drift : drift + 3], blocks

        rates = attitude.rates + to_body @ self._earth_rate
        reading, blocks = errors(
            rates, unknowns.GYRO_BIAS, unknowns.GYRO_SCALE, unknowns.GYRO_DRIFT, self._gyro_drift
        )
        columns, values = by_attitude(basis, to_body @ so3.skew(self._earth_rate), attitude.turn_jacobians)
        values += attitude.rate_jacobians.reshape(values.shape)
        blocks.append(Jacobian(columns, (1.0 + constants[unknowns.GYRO_SCALE, None]) * values))
        floor = self._gyro_sigma
        yield Residuals("gyro", reading - data.rates, blocks, self._gyro_sigmas, False, data.times, floor)

        forces = accelerations + 2.0 * np.cross(self._earth_rate, velocities) - self._gravity
        reading, blocks = errors(
            so3.rotate(to_body, forces),
            *(unknowns.ACCEL_BIAS, unknowns.ACCEL_SCALE, unknowns.ACCEL_DRIFT, self._accel_drift),
        )
        sensed = (1.0 + constants[unknowns.ACCEL_SCALE, None]) * to_body
        coriolis = sensed @ so3.skew(2.0 * self._earth_rate)
        _, by_velocity, by_acceleration = basis.weights[:, :, None, :, None]
        values = sensed[:, :, None] * by_acceleration + coriolis[:, :, None] * by_velocity
        blocks.append(Jacobian(basis.position_columns.reshape(-1, 1, 12), values.reshape(-1, 3, 12)))
        blocks.append(by_attitude(basis, sensed @ so3.skew(forces), attitude.turn_jacobians))
        floor = self._accel_sigma
        yield Residuals("accel", reading - data.forces, blocks, self._accel_sigmas, False, data.times, floor)


def _vibration(samples: Array, interval: float) -> Array:
    """The white noise that would be as rough as the samples nearby. A MEMS device errs more when shaken."""
    squares = np.zeros_like(samples)
    squares[1:-1] = np.diff(samples, 2, axis=0) ** 2 / 6.0
    return np.sqrt(gaussian_filter1d(squares, _VIBRATION_S / interval, axis=0))

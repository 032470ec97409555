"""What an IMU feels on the turning Earth, and how a real one errs.

Motion is differentiated in a Cartesian frame that is fixed to the Earth. Transport rate and the radii of
curvature do not appear there, so a mistake in a mechanization's local-level terms cannot recur here.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.core.measurements import ImuSample
from msnav.geometry import wgs84
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.simulation.motion import States, unrotate
from msnav.simulation.noise import GaussMarkov, generator, nanoseconds
from msnav.simulation.platform import Platform
from msnav.simulation.sensors import ImuSpec

DEG_H = math.radians(1.0) / 3600.0
MICRO_G = 1e-6 * wgs84.STANDARD_GRAVITY
_WARMING_S = 600.0  # time constant of a sealed housing
_BLOCK = 8192  # samples at a time: the temporaries stay in the cache


def ideal_rates(body: States, world: wgs84.LocalFrame) -> tuple[Array, Array]:
    """Angular rate against the stars and specific force, both in body axes."""
    earth_rate = wgs84.EARTH_RATE * world.ecef_from_local.rotation[2]
    latitude, longitude, height = world.to_geodetic(body.positions)
    up = wgs84.ecef_from_enu(latitude, longitude)[..., 2] @ world.ecef_from_local.rotation
    # Normal gravity already holds the centrifugal term, which leaves Coriolis.
    lift = wgs84.normal_gravity(latitude, height)[:, None] * up
    force = body.accelerations + 2.0 * np.cross(earth_rate, body.velocities) + lift
    return body.angular_rates + earth_rate @ body.rotations, unrotate(body.rotations, force)


def cross_axis_terms(spec: ImuSpec, seed: int) -> tuple[Array, Array]:
    """The (3, 3) matrices C of the gyros and the accelerometers, which sense (I + C) @ truth.

    Their diagonals are zero. A turn of both triads together cannot be told from a mounting error, so the
    accelerometers define the body's axes and their C is symmetric. The gyros' six terms are independent:
    three combinations skew the triad, and three turn it against the accelerometers.
    """
    gyro, accel = generator(seed, "cross axis").standard_normal((2, 3, 3))
    return (
        math.radians(spec.gyro_cross_axis_deg) * (np.triu(gyro, 1) + np.tril(gyro, -1)),
        math.radians(spec.accel_cross_axis_deg) * (np.triu(accel, 1) + np.triu(accel, 1).T),
    )


@dataclass(frozen=True, eq=False)
class TriadErrors:
    """The drawn errors of three gyros or accelerometers: reading = (1 + scale) axes @ truth + bias."""

    bias: Array  # at switch-on
    scale: Array
    axes: Array  # (3, 3), each sensor's direction as a row
    thermal: Array  # the bias that the full warming adds
    stability: float
    wander: GaussMarkov
    noise: float  # of one sample

    def bias_at(self, times: Array) -> Array:
        """The whole bias, at seconds from the start."""
        warmed = -np.expm1(-np.asarray(times) / _WARMING_S)[..., None]
        return self.bias + self.stability * self.wander.at(times) + warmed * self.thermal

    def read(self, truth: Array, times: Array, rng: np.random.Generator) -> Array:
        noise = self.noise * rng.standard_normal(truth.shape)
        return truth @ self.axes.T * (1.0 + self.scale) + self.bias_at(times) + noise


@dataclass(frozen=True, eq=False)
class ImuData:
    stamps: Array
    angular_rates: Array
    specific_forces: Array


class Imu:
    def __init__(self, spec: ImuSpec, platform: Platform, seed: int) -> None:
        self._spec, self._platform, self._seed = spec, platform, seed
        fixed = spec.fixed
        gyro_cross_axis, accel_cross_axis = cross_axis_terms(spec, seed)
        self.gyro = self._draw(
            "gyro",
            DEG_H,
            fixed.gyro_bias_deg_h,
            fixed.gyro_scale_ppm,
            bias=spec.gyro_bias_deg_h,
            scale=spec.gyro_scale_ppm,
            stability=spec.gyro_bias_stability_deg_h,
            density=60.0 * spec.gyro_noise_deg_rt_h,
            thermal=spec.gyro_thermal_deg_h_c,
            cross_axis=gyro_cross_axis,
        )
        self.accel = self._draw(
            "accel",
            MICRO_G,
            fixed.accel_bias_ug,
            fixed.accel_scale_ppm,
            bias=spec.accel_bias_ug,
            scale=spec.accel_scale_ppm,
            stability=spec.accel_bias_stability_ug,
            density=spec.accel_noise_ug_rt_hz,
            thermal=spec.accel_thermal_ug_c,
            cross_axis=accel_cross_axis,
        )

    def _draw(
        self,
        name: str,
        unit: float,
        fixed_bias: tuple[float, ...] | None,
        fixed_scale: tuple[float, ...] | None,
        *,
        bias: float,
        scale: float,
        stability: float,
        density: float,
        thermal: float,
        cross_axis: Array,
    ) -> TriadErrors:
        spec, rng = self._spec, generator(self._seed, name)
        draws = rng.standard_normal((5, 3))
        skewed = np.eye(3)
        skewed[np.tril_indices(3, -1)] = math.radians(spec.non_orthogonality_deg) * draws[2]
        turned = Rotation.from_rotvec(math.radians(spec.misalignment_deg) * draws[3]).as_matrix()
        return TriadErrors(
            bias=unit * (bias * draws[0] if fixed_bias is None else np.array(fixed_bias)),
            scale=1e-6 * (scale * draws[1] if fixed_scale is None else np.array(fixed_scale)),
            axes=(np.eye(3) + cross_axis) @ (skewed / np.linalg.norm(skewed, axis=1, keepdims=True)) @ turned,
            thermal=unit * thermal * spec.warming_c * draws[4],
            stability=unit * stability,
            wander=GaussMarkov(rng, self._platform.duration, spec.bias_correlation_s),
            noise=unit * density * math.sqrt(spec.rate_hz),
        )

    def blocks(self) -> Iterator[ImuData]:
        spec = self._spec
        gyro_rng, accel_rng, clock_rng = (generator(self._seed, "imu", i) for i in range(3))
        count = int(self._platform.duration * spec.rate_hz + 1e-6) + 1
        most = 0.45 / spec.rate_hz  # jitter never swaps two samples
        for first in range(0, count, _BLOCK):
            ticks = nanoseconds(np.arange(first, min(first + _BLOCK, count)) / spec.rate_hz)
            times = ticks / SECOND
            rates, forces = ideal_rates(self._platform.states(times), self._platform.world)
            jitter = np.clip(spec.clock_jitter_s * clock_rng.standard_normal(len(times)), -most, most)
            stamps = self._platform.start + ticks + nanoseconds(spec.clock_offset_s + jitter)
            yield ImuData(
                stamps, self.gyro.read(rates, times, gyro_rng), self.accel.read(forces, times, accel_rng)
            )

    def data(self) -> ImuData:
        """All samples at once, as arrays."""
        columns = zip(*((b.stamps, b.angular_rates, b.specific_forces) for b in self.blocks()), strict=True)
        return ImuData(*map(np.concatenate, columns))

    def samples(self) -> Iterator[ImuSample]:
        for block in self.blocks():
            yield from map(ImuSample, block.stamps.tolist(), block.angular_rates, block.specific_forces)

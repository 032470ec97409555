"""A wheel odometer at the origin of the vehicle frame."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from msnav.core.measurements import WheelSpeed
from msnav.simulation.motion import unrotate
from msnav.simulation.noise import generator, scale_error, within
from msnav.simulation.platform import Platform
from msnav.simulation.sensors import OdometerSpec

_BLOCK = 8192
_STANDING_M_S = 1e-4  # below this an encoder gives no ticks, and so no noise
_LEAST_SIGMA = 1e-3  # stated by an error-free odometer, since a variance of zero means unknown


class Odometer:
    def __init__(self, spec: OdometerSpec, platform: Platform, seed: int) -> None:
        self._spec, self._platform, self._seed = spec, platform, seed
        self.scale_error = scale_error(
            generator(seed, "odometer scale"), spec.scale_percent, spec.fixed_scale_percent
        )

    def measurements(self) -> Iterator[WheelSpeed]:
        spec, platform, rng = self._spec, self._platform, generator(self._seed, "odometer")
        variance = max(spec.noise_m_s, _LEAST_SIGMA) ** 2
        count = int(platform.duration * spec.rate_hz + 1e-6) + 1
        for first in range(0, count, _BLOCK):
            times = np.arange(first, min(first + _BLOCK, count)) / spec.rate_hz
            vehicle = platform.motion.at(times)
            speeds = unrotate(vehicle.rotations, vehicle.velocities)[:, 0] * (1.0 + self.scale_error)
            speeds *= 1.0 + 0.01 * spec.slip_percent * within(times, spec.slips_s)
            noisy = speeds + spec.noise_m_s * rng.standard_normal(len(times))
            readings = np.where(abs(speeds) < _STANDING_M_S, 0.0, noisy)
            for stamp, speed in zip(platform.stamps(times).tolist(), readings.tolist(), strict=True):
                yield WheelSpeed(stamp, speed, variance)

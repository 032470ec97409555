"""GNSS fixes and velocities of one or two antennas."""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from operator import attrgetter

import numpy as np

from msnav.core.measurements import GnssFix, GnssVelocity
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.simulation.motion import rotate, unrotate
from msnav.simulation.noise import GaussMarkov, generator, sample_times, within
from msnav.simulation.platform import Platform
from msnav.simulation.road import unit
from msnav.simulation.scenario import SceneSpec
from msnav.simulation.sensors import GnssSpec

_BLOCK = 4096
_LEAST_SIGMA = 1e-3  # stated by an error-free receiver, since a covariance of zero means unknown


class Gnss:
    def __init__(self, spec: GnssSpec, scene: SceneSpec, platform: Platform, seed: int) -> None:
        self._spec, self._scene, self._platform, self._seed = spec, scene, platform, seed
        self._wander = GaussMarkov(generator(seed, "gnss wander"), platform.duration, spec.correlation_s)
        self.lever_arms = [np.add(spec.lever_arm_m, spec.lever_arm_error_m)]  # the true ones
        if spec.second_lever_arm_m is not None:
            self.lever_arms.append(np.add(spec.second_lever_arm_m, spec.second_lever_arm_error_m))

    def measurements(self) -> Iterator[GnssFix | GnssVelocity]:
        yield from heapq.merge(*map(self._antenna, range(len(self.lever_arms))), key=attrgetter("stamp"))

    def _epochs(self, antenna: int) -> tuple[Array, Array]:
        """The times at which there is a fix, and which of those are float solutions."""
        spec, platform = self._spec, self._platform
        times = sample_times(platform.duration, spec.rate_hz) + antenna * spec.second_delay_s
        distances = platform.motion.distance(times)
        roofed = within(distances, self._scene.roofs)
        lost = within(times, spec.outages_s) | within(distances, self._scene.tunnels)
        lost |= (roofed & (spec.under_roof == "lost")) | (times > platform.duration)
        floating = within(times, spec.floats_s) | (roofed & (spec.under_roof == "float"))
        return times[~lost], floating[~lost]

    def _antenna(self, antenna: int) -> Iterator[GnssFix | GnssVelocity]:
        spec, platform, world = self._spec, self._platform, self._platform.world
        rng = generator(self._seed, "gnss", antenna)
        ambiguity = GaussMarkov(
            generator(self._seed, "gnss float", antenna), platform.duration, spec.correlation_s
        )
        white = np.array((spec.horizontal_m, spec.horizontal_m, spec.vertical_m))
        variance = np.maximum(white**2 + spec.wander_m**2, _LEAST_SIGMA**2)
        all_times, all_floating = self._epochs(antenna)
        for first in range(0, len(all_times), _BLOCK):
            times, floating = all_times[first : first + _BLOCK], all_floating[first : first + _BLOCK]
            truth = platform.states(times, Pose(np.eye(3), self.lever_arms[antenna]))
            level = world.from_level(*world.to_geodetic(truth.positions)[:2])
            noise, speed_noise, direction = rng.standard_normal((3, len(times), 3))
            errors = white * noise + spec.wander_m * self._wander.at(times)
            errors += spec.float_m * floating[:, None] * ambiguity.at(times)
            errors += (
                spec.false_fix_m * (rng.random((len(times), 1)) < spec.false_fix_share) * unit(direction)
            )
            places = np.column_stack(world.to_geodetic(truth.positions + rotate(level, errors))).tolist()
            covariances = (variance + spec.float_m**2 * floating[:, None])[:, None] * np.eye(3)
            velocities = unrotate(level, truth.velocities) + (spec.velocity_m_s or 0.0) * speed_noise
            for i, stamp in enumerate(platform.stamps(times + spec.clock_offset_s).tolist()):
                latitude, longitude, height = places[i]
                yield GnssFix(stamp, latitude, longitude, height, covariances[i], antenna)
                if antenna == 0 and spec.velocity_m_s is not None:
                    yield GnssVelocity(
                        stamp, velocities[i], max(spec.velocity_m_s, _LEAST_SIGMA) ** 2 * np.eye(3)
                    )

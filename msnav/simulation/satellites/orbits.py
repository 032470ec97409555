"""A made-up GPS constellation, whose broadcast ephemerides are exact. The model is that of IS-GPS-200."""

from __future__ import annotations

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND, WEEK
from msnav.simulation.noise import generator

LIGHT_M_S = 299_792_458.0
EARTH_RATE = 7.2921151467e-5  # rad/s; GPS has its own value, as it has of the next
_GM = 3.986005e14
ROOT_AXIS, INCLINATION = 5153.65, 0.9599  # root of metres, and radians
_PLANES, _IN_A_PLANE = 6, 5
_MEAN_MOTION = _GM**0.5 / ROOT_AXIS**3


class Constellation:
    """Kepler orbits and clocks that drift evenly. Times are seconds since the GPS time ``zero``, in ns."""

    def __init__(self, zero: int) -> None:
        self.zero, self.count = zero, _PLANES * _IN_A_PLANE
        rng, (plane, slot) = generator(0, "constellation"), np.divmod(np.arange(self.count), _IN_A_PLANE)
        self.eccentricities = rng.uniform(0.001, 0.015, self.count)
        self.perigees = rng.uniform(-np.pi, np.pi, self.count)
        self.clock_drifts = rng.uniform(-5e-12, 5e-12, self.count)
        self._clocks = rng.uniform(-3e-4, 3e-4, self.count)
        since = zero / SECOND  # the sky is the same for any drive at one moment
        self._anomalies = _wrapped(
            2 * np.pi * (slot + plane / _PLANES) / _IN_A_PLANE - self.perigees + _MEAN_MOTION * since
        )
        self._nodes = _wrapped(2 * np.pi * plane / _PLANES - EARTH_RATE * since)

    def elements(self, time: float) -> tuple[Array, Array, Array]:
        """For an ephemeris of this time: mean anomalies, the nodes at its week's start, and the clocks."""
        into_week = (self.zero + round(time * SECOND)) % WEEK / SECOND
        nodes = _wrapped(self._nodes + EARTH_RATE * (into_week - time))
        return _wrapped(self._anomalies + _MEAN_MOTION * time), nodes, self._clocks + self.clock_drifts * time

    def at(self, times: Array) -> tuple[Array, Array]:
        """At (n, count) times, the (n, count, 3) places in ECEF, and the clocks' errors in seconds."""
        e, mean = self.eccentricities, self._anomalies + _MEAN_MOTION * times
        eccentric = mean
        for _ in range(7):  # Kepler's equation; each round gains a factor of e
            eccentric = mean + e * np.sin(eccentric)
        in_plane = ROOT_AXIS**2 * (np.cos(eccentric) - e + 1j * np.sqrt(1 - e**2) * np.sin(eccentric))
        in_plane = in_plane * np.exp(1j * self.perigees)
        level = (in_plane.real + 1j * in_plane.imag * np.cos(INCLINATION)) * np.exp(
            1j * (self._nodes - EARTH_RATE * times)
        )
        relativity = -2.0 * _GM**0.5 / LIGHT_M_S**2 * e * ROOT_AXIS * np.sin(eccentric)
        places = np.stack((level.real, level.imag, in_plane.imag * np.sin(INCLINATION)), axis=-1)
        return places, self._clocks + self.clock_drifts * times + relativity

    def seen_from(self, receivers: Array, times: Array) -> tuple[Array, Array]:
        """The (n, count, 3) lines from (n, 3) receivers to where each signal left, and the clocks then.

        The Earth turns while the signal travels, so that place is turned into the ECEF of its arrival.
        """
        delays = np.zeros((len(times), self.count))
        for _ in range(3):
            places, clocks = self.at(times[:, None] - delays)
            level = (places[..., 0] + 1j * places[..., 1]) * np.exp(-1j * EARTH_RATE * delays)
            lines = np.stack((level.real, level.imag, places[..., 2]), axis=-1) - receivers[:, None]
            delays = np.linalg.norm(lines, axis=-1) / LIGHT_M_S
        return lines, clocks


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi

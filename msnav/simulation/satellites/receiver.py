"""What a receiver measures on L1 and L2. For the range r, and a wavelength L that is g^0.5 times L1's,

    code    = r + c (receiver clock - satellite clock) + troposphere + g ionosphere + noise        metres
    phase   = (the same with - g ionosphere) / L + a whole number + noise                          cycles
    Doppler = - d phase / dt + noise                                                               hertz

The whole number is drawn anew whenever the satellite comes back into view.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import LocalFrame
from msnav.simulation.satellites.orbits import LIGHT_M_S, Constellation

WAVELENGTHS_M = LIGHT_M_S / np.array((1575.42e6, 1227.60e6))
_LOWEST_DEG = 5.0
_CODE_M, _PHASE_M, _DOPPLER_M_S = 0.25, 0.0015, 0.02  # noise at the zenith; it grows as the root of the slant
_CLOCK_S = 5e-8  # one sigma of a clock that is steered to GPS time
_TROPOSPHERE_M, _SCALE_HEIGHT_M = 2.4, 8400.0
_IONOSPHERE_M = 5e-9 * LIGHT_M_S  # Klobuchar's model with no daily wave
_STEP_S = 0.01  # over which rates are taken
_BLOCK = 1000


class Observations(NamedTuple):
    """Of one epoch."""

    time: float
    satellites: Array  # (m,) from 0
    values: Array  # (m, 2, 4) for each frequency: code, phase, Doppler, and signal strength in dB-Hz
    regained: Array  # (m,) whether the phase has begun anew


def observe(
    sky: Constellation,
    world: LocalFrame,
    times: Array,
    antenna: Callable[[Array], Array],
    hidden: Callable[[float, Array, Array], Array] | None,
    rng: np.random.Generator,
) -> Iterator[Observations]:
    """``antenna`` gives places in ``world`` at times. ``hidden`` takes a time, a place and directions."""
    clock, ecef_from_world = rng.normal(0.0, _CLOCK_S), world.ecef_from_local
    locked, whole = np.zeros(sky.count, bool), np.zeros((sky.count, 2))

    def signals(moments: Array) -> tuple[Array, Array, Array, Array]:
        """The directions in ``world``, the sines of their elevations, and code and phase in metres."""
        places = antenna(moments)
        lines, clocks = sky.seen_from(ecef_from_world.apply(places), moments)
        ranges, (latitude, longitude, height) = np.linalg.norm(lines, axis=-1), world.to_geodetic(places)
        directions = lines / ranges[..., None] @ ecef_from_world.rotation
        sines = np.einsum("nsi,ni->ns", directions, world.from_level(latitude, longitude)[:, :, 2])
        troposphere = (
            _TROPOSPHERE_M * np.exp(-height / _SCALE_HEIGHT_M)[:, None] * 1.001 / np.sqrt(0.002001 + sines**2)
        )
        slant = 1.0 + 16.0 * (0.53 - np.arcsin(sines.clip(-1.0, 1.0)) / np.pi) ** 3
        ionosphere = _IONOSPHERE_M * slant[..., None] * (WAVELENGTHS_M / WAVELENGTHS_M[0]) ** 2
        common = (ranges + LIGHT_M_S * (clock - clocks) + troposphere)[..., None]
        return directions, sines, common + ionosphere, common - ionosphere

    for block in np.split(times, range(_BLOCK, len(times), _BLOCK)):
        directions, sines, codes, phases = signals(block - clock)
        rates = (signals(block + _STEP_S)[3] - signals(block - _STEP_S)[3]) / (2.0 * _STEP_S)
        for i, (time, place) in enumerate(zip(block.tolist(), antenna(block), strict=True)):
            seen = sines[i] > np.sin(np.radians(_LOWEST_DEG))
            if hidden:
                seen[seen] = ~hidden(time, place, directions[i, seen])
            regained, locked = seen & ~locked, seen
            whole[regained] = rng.integers(-1000, 1000, (regained.sum(), 2))
            noise = rng.standard_normal((3, seen.sum(), 2)) / np.sqrt(sines[i, seen, None])
            values = (
                codes[i, seen] + _CODE_M * noise[0],
                (phases[i, seen] + _PHASE_M * noise[1]) / WAVELENGTHS_M + whole[seen],
                -(rates[i, seen] + _DOPPLER_M_S * noise[2]) / WAVELENGTHS_M,
                (50.0, 46.0) + 10.0 * np.log10(sines[i, seen, None]),
            )
            if seen.any():
                yield Observations(time, np.flatnonzero(seen), np.stack(values, axis=-1), regained[seen])

"""Strapdown mechanization in the local level frame on the WGS84 ellipsoid.

Samples are instantaneous rates at any spacing. Between two of them the signal is the parabola through both
and the one before, so a step can begin and end anywhere, and its error falls with the cube of the spacing.
"""

import math

import numpy as np

from msnav.geometry import wgs84
from msnav.geometry.algebra import (
    Quat,
    Vec,
    compose,
    cross,
    exp,
    inverse,
    log,
    plus,
    rotate,
    store,
    take,
    times,
)
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.ins.state import (
    ACCEL_BIAS,
    ACCEL_CROSS,
    ACCEL_SCALE,
    ACCELERATION,
    AGITATION,
    ATTITUDE,
    FULL_SIZE,
    GYRO_BIAS,
    GYRO_CROSS,
    GYRO_SCALE,
    POSITION,
    RATE,
    ROUGHNESS,
    STEADY,
    VELOCITY,
)

GAP = 250_000_000  # samples further apart than this say nothing about the time between them

# What `advance` sums up for the error model.
TURN = 0  # corrected angular rate, body axes
MAP_FORCE = 3  # corrected specific force, `map` axes
BLIND = 6  # seconds with no samples
BLIND_AGE = 7  # how long ago the last sample was, at the end

_BLIND_STEP = 50_000_000
_TURN_MEMORY = 2.0  # seconds for which a vehicle is taken to hold its turn when the samples stop
_RATE_MEMORY, _ACCELERATION_MEMORY, _ROUGHNESS_MEMORY = 0.02, 0.1, 0.3
_STEADY_MEMORY, _AGITATION_MEMORY = 0.5, 4.0
_UP = (0.0, 0.0, 1.0)

Three = tuple[Vec, Vec, Vec]  # a signal at the start, the middle and the end of a step
Triad = tuple[Vec, Vec, Vec, Vec]  # three sensors' biases, scale errors, and six cross-axis terms


@kernel
def _body_increments(rate: Three, force: Three, dt: float) -> Three:
    """The step's rotation, velocity change and displacement, in the body's axes at its start."""
    w0, wm, w1 = rate
    coning = cross(w0, w1)
    turn = plus(times(plus(plus(w0, wm, 4.0), w1, 1.0), dt / 6.0), coning, dt * dt / 12.0)
    half = plus(times(plus(plus(times(w0, 5.0), wm, 8.0), w1, -1.0), dt / 24.0), coning, dt * dt / 96.0)
    # Simpson's rule on the force as the turning body points it takes in sculling.
    middle, end = rotate(exp(half), force[1]), rotate(exp(turn), force[2])
    velocity = times(plus(plus(force[0], middle, 4.0), end, 1.0), dt / 6.0)
    return turn, velocity, times(plus(force[0], middle, 2.0), dt * dt / 6.0)


@kernel
def _level_step(
    place: Vec, velocity: Vec, attitude: Quat, increments: Three, dt: float, spin: float
) -> tuple[Vec, Vec, Quat]:
    """Move latitude, longitude and height, and the east-north-up velocity and attitude, by one step."""
    north_radius, east_radius = wgs84.radii(place[0])
    latitude = place[0] + 0.5 * dt * velocity[1] / north_radius
    height = place[2] + 0.5 * dt * velocity[2]
    north_radius, east_radius = north_radius + height, east_radius + height
    gravity = (0.0, 0.0, -wgs84.normal_gravity(latitude, height))

    pushed = rotate(attitude, increments[1])
    earth_rate = (0.0, spin * math.cos(latitude), spin * math.sin(latitude))
    slope, after = math.tan(latitude), plus(plus(velocity, pushed, 1.0), gravity, dt)
    for _ in range(2):  # Coriolis and the transport rate depend on the velocity half-way through
        midway = times(plus(velocity, after, 1.0), 0.5)
        transport_rate = (-midway[1] / north_radius, midway[0] / east_radius, slope * midway[0] / east_radius)
        frame_rate = plus(earth_rate, transport_rate, 1.0)
        pulled = plus(gravity, cross(plus(frame_rate, earth_rate, 1.0), midway), -1.0)
        after = plus(plus(velocity, plus(pushed, cross(frame_rate, pushed), -0.5 * dt), 1.0), pulled, dt)

    shifted = rotate(attitude, increments[2])
    shifted = plus(shifted, cross(frame_rate, shifted), -dt / 3.0)
    moved = plus(plus(shifted, velocity, dt), pulled, 0.5 * dt * dt)
    change = (moved[1] / north_radius, moved[0] / (east_radius * math.cos(latitude)), moved[2])
    attitude = compose(compose(exp(times(frame_rate, -dt)), attitude), exp(increments[0]))
    return plus(place, change, 1.0), after, attitude


@kernel
def _map_from_level(earth: Array, place: Vec) -> Quat:
    ecef_from_level = compose(
        exp((0.0, 0.0, place[1] + 0.5 * math.pi)), exp((0.5 * math.pi - place[0], 0.0, 0.0))
    )
    return compose(inverse((earth[3], earth[4], earth[5], earth[6])), ecef_from_level)


@kernel
def _last_at_or_before(stamps: Array, size: int, stamp: int) -> int:
    """Bisection. Numba takes seconds to compile np.searchsorted."""
    low, high = -1, size
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if stamps[middle] <= stamp else (low, middle)
    return low


@kernel
def _bend(stamps: Array, samples: Array, k: int, column: int) -> float:
    """The second divided difference on [k, k + 1], in units of that interval; zero if spacing is wild."""
    if k < 1:
        return 0.0
    ratio = (stamps[k] - stamps[k - 1]) / (stamps[k + 1] - stamps[k])
    if not 0.5 <= ratio <= 2.0:
        return 0.0
    earlier = (samples[k, column] - samples[k - 1, column]) / ratio
    return (samples[k + 1, column] - samples[k, column] - earlier) / (1.0 + ratio)


@kernel
def _sensor_errors(state: Array) -> tuple[Triad, Triad]:
    """Those of the gyros, and of the accelerometers."""
    upper = lower = skewed = (0.0, 0.0, 0.0)
    if len(state) >= FULL_SIZE:
        upper, lower, skewed = take(state, GYRO_CROSS), take(state, GYRO_CROSS + 3), take(state, ACCEL_CROSS)
    xy, xz, yz = skewed
    return (
        (take(state, GYRO_BIAS), take(state, GYRO_SCALE), upper, lower),
        (take(state, ACCEL_BIAS), take(state, ACCEL_SCALE), (xy, xz, xy), (yz, xz, yz)),
    )


@kernel
def _signal(samples: Array, k: int, bends: Array, first: int, share: float, errors: Triad) -> Vec:
    """A corrected sensor triple at a share of the way from sample k to the next."""
    bias, scale, (xy, xz, yx), (yz, zx, zy) = errors
    line = plus(times(take(samples[k], first), 1.0 - share), take(samples[k + 1], first), share)
    x, y, z = plus(plus(line, take(bends, first), share * (share - 1.0)), bias, -1.0)
    x, y, z = x / (1.0 + scale[0]), y / (1.0 + scale[1]), z / (1.0 + scale[2])
    return x - xy * y - xz * z, y - yx * x - yz * z, z - zx * x - zy * y


@kernel
def _signals(
    samples: Array, k: int, bends: Array, first: int, start: float, end: float, errors: Triad
) -> Three:
    return (
        _signal(samples, k, bends, first, start, errors),
        _signal(samples, k, bends, first, 0.5 * (start + end), errors),
        _signal(samples, k, bends, first, end, errors),
    )


@kernel
def _coast(place: Vec, velocity: Vec, attitude: Quat, recent: Array, dt: float) -> tuple[Three, Three]:
    """What the IMU would read if the vehicle held its speed and slowly straightened out."""
    yaw_rate = rotate(attitude, take(recent, RATE))[2] * math.exp(-dt / _TURN_MEMORY)
    level_force = plus(times(_UP, wgs84.normal_gravity(place[0], place[2])), cross(_UP, velocity), yaw_rate)
    rate, force = times(rotate(inverse(attitude), _UP), yaw_rate), rotate(inverse(attitude), level_force)
    return (rate, rate, rate), (force, force, force)


@kernel
def _remember(recent: Array, first: int, value: Vec, dt: float, memory: float) -> None:
    old = take(recent, first)
    store(recent, first, plus(old, plus(value, old, -1.0), 1.0 - math.exp(-dt / memory)))


@kernel
def advance(
    state: Array, recent: Array, earth: Array, stamps: Array, samples: Array, size: int, start: int, end: int
) -> Array:
    """Carry ``state`` and ``recent`` to a later stamp, in place. Returns the sums named above."""
    ecef_from_map = (earth[3], earth[4], earth[5], earth[6])
    x, y, z = plus(take(earth, 0), rotate(ecef_from_map, take(state, POSITION)), 1.0)
    place = wgs84.from_ecef(x, y, z)
    to_map = _map_from_level(earth, place)
    velocity = rotate(inverse(to_map), take(state, VELOCITY))
    attitude = compose(inverse(to_map), exp(take(state, ATTITUDE)))

    sums, bends, (gyro, accel) = np.zeros(8), np.empty(6), _sensor_errors(state)
    k, now = _last_at_or_before(stamps, size, start), start
    while now < end:
        stop = min(end, stamps[k + 1]) if k + 1 < size else end
        if k >= 0 and k + 1 < size and stamps[k + 1] - stamps[k] <= GAP:
            dt, spacing = (stop - now) * 1e-9, stamps[k + 1] - stamps[k]
            for column in range(6):
                bends[column] = _bend(stamps, samples, k, column)
                density = bends[column] ** 2 * spacing * 1e-9 / 1.5  # white noise bends by 1.5 variances
                recent[ROUGHNESS + column] += (density - recent[ROUGHNESS + column]) * dt / _ROUGHNESS_MEMORY
            a, b = (now - stamps[k]) / spacing, (stop - stamps[k]) / spacing
            rate = _signals(samples, k, bends, 0, a, b, gyro)
            force = _signals(samples, k, bends, 3, a, b, accel)
        else:
            stop = min(stop, now + _BLIND_STEP)
            dt = (stop - now) * 1e-9
            rate, force = _coast(place, velocity, attitude, recent, dt)
            sums[BLIND] += dt
            sums[BLIND_AGE] = abs(stop - stamps[max(k, 0)]) * 1e-9 if size else 0.0

        increments, before = _body_increments(rate, force, dt), velocity
        store(sums, TURN, plus(take(sums, TURN), increments[0], 1.0))
        store(
            sums,
            MAP_FORCE,
            plus(take(sums, MAP_FORCE), rotate(compose(to_map, attitude), increments[1]), 1.0),
        )
        place, velocity, attitude = _level_step(place, velocity, attitude, increments, dt, earth[7])
        _remember(recent, RATE, rate[2], dt, _RATE_MEMORY)
        memory = 1.0 if recent[STEADY + 5] else 0.0  # the first step fills it
        _remember(recent, STEADY, rate[1], dt, memory * _RATE_MEMORY)
        _remember(recent, STEADY + 3, force[1], dt, memory * _STEADY_MEMORY)
        acceleration = rotate(to_map, times(plus(velocity, before, -1.0), 1.0 / dt))
        _remember(recent, ACCELERATION, acceleration, dt, _ACCELERATION_MEMORY)
        now = stop
        if k + 1 < size and now == stamps[k + 1]:
            k += 1

    if not sums[BLIND]:
        for first, (x, y, z) in (
            (AGITATION, rotate(attitude, take(recent, STEADY))),
            (AGITATION + 3, take(recent, ACCELERATION)),
        ):
            level = 0.5 * (x * x + y * y)
            _remember(recent, first, (level, level, z * z), (end - start) * 1e-9, _AGITATION_MEMORY)
    to_map = _map_from_level(earth, place)
    offset = plus(wgs84.to_ecef(place[0], place[1], place[2]), take(earth, 0), -1.0)
    store(state, POSITION, rotate(inverse(ecef_from_map), offset))
    store(state, VELOCITY, rotate(to_map, velocity))
    store(state, ATTITUDE, log(compose(to_map, attitude)))
    return sums

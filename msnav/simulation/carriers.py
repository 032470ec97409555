"""How a walker, an aircraft or a crabbing platform moves along a route.

Each model gives poses at even times. The spline through them is the truth, so its derivatives are exact.
Vibration is too fast for the knots, and is added as sine waves.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import STANDARD_GRAVITY
from msnav.simulation.motion import Motion, Tones, continuous, cross, rotate
from msnav.simulation.noise import generator
from msnav.simulation.road import DEGREE, Road, axes_along
from msnav.simulation.scenario import RouteSpec

_KNOT_S = 0.05  # ten to a step
_OVERRUN_S = 0.5  # of poses past each end of the drive
_TURN_S = 0.5  # sigma of the Gaussian that smooths a walker's turns
_CRAB_S = 1.0  # the same for a change of crab angle
_UNDER_WAY_M_S = 0.5  # stepping and looking around fade out below this speed

_STEPS_HZ = 1.8
_BOB_M, _LURCH_M, _SWAY_M = 0.02, 0.008, 0.02  # amplitudes: up and forward each step, sideways each stride
_ROCK_DEG = (1.5, 1.0, 2.0)  # amplitudes of roll, pitch and yaw with the gait
_LOOK_DEG, _LOOK_HZ = (5.0, 10.0, 40.0), (0.04, 0.4)  # RMS roll, pitch and yaw of the hand, and their band
_POSTURE_M, _POSTURE_DEG, _POSTURE_HZ = 0.003, 0.2, (0.1, 0.6)  # a person never stands quite still

_ROTOR_DRAG = 0.3  # m/s^2 for each m/s
_FREE_YAW_DEG, _FREE_YAW_HZ = 90.0, (0.01, 0.06)

_TREMOR_HZ = (8.0, 12.0)
_ROTOR_HZ = (67.0, 82.0)  # no usual IMU rate folds this band onto zero
_VIBRATION_M_S2 = {"driven": 0.0, "carried": 0.05, "multirotor": 2.0, "fixed_wing": 0.5}
_VIBRATION_ARM_M = 0.1  # the shift that goes with a radian of turn
_TONES = 5


@dataclass(frozen=True, eq=False)
class _Course:
    """A vehicle that rolls along the route, at the knots."""

    times: Array
    under_way: Array  # 0 at rest, and 1 at speed
    clock: Array  # seconds spent under way
    axes: Array  # (n, 3, 3) the vehicle's
    level: Array  # (n, 3, 3) level axes that face the way it goes
    heading: Array  # of those, from east towards north, unwrapped
    velocities: Array
    forces: Array  # specific force, without the Earth's rotation


def carry(route: RouteSpec, road: Road, rolling: Motion, marks: Array, crabs: Array) -> Motion:
    """The motion that ``route`` asks for. ``crabs`` are the radians of crab from each mark to the next."""
    times = np.arange(-_OVERRUN_S, rolling.duration + _OVERRUN_S + _KNOT_S, _KNOT_S)
    vehicle, distances = rolling.at(times), rolling.distance(times)
    up = road.frames(distances, upright=True)[1][..., 2]
    level = _tilted(vehicle.rotations[..., 0], up)
    under_way = np.tanh(np.sum(vehicle.velocities**2, axis=1) / _UNDER_WAY_M_S**2)
    heading = np.unwrap(np.arctan2(level[:, 1, 0], level[:, 0, 0]))
    forces = vehicle.accelerations + STANDARD_GRAVITY * up
    clock = np.cumsum(under_way) * _KNOT_S
    course = _Course(times, under_way, clock, vehicle.rotations, level, heading, vehicle.velocities, forces)

    ends = np.column_stack((marks[:-1] + 0.1 * road.step, marks[1:] - 0.1 * road.step))
    crab = _smoothed(np.interp(distances, ends.ravel(), np.repeat(crabs, 2)), _CRAB_S)
    shifts, axes = _MODELS[route.motion](course, crab)
    positions = vehicle.positions + route.height_m * up + rotate(level, shifts)
    poses = np.hstack((positions, continuous(Rotation.from_matrix(axes).as_quat())))
    span = times[[0, -1]]
    return dataclasses.replace(
        rolling, curve=make_interp_spline(times, poses, DEGREE), progress=make_interp_spline(span, span, 1)
    )


def vibration(route: RouteSpec) -> Tones | None:
    """A hand's tremor or an engine's vibration, in the position and the quaternion."""
    size = _VIBRATION_M_S2[route.motion] if route.vibration_m_s2 is None else route.vibration_m_s2
    if not size:
        return None
    tones = _tones("vibration", _TREMOR_HZ if route.motion == "carried" else _ROTOR_HZ, 7)
    sizes = size * np.repeat((1.0, 0.5 / _VIBRATION_ARM_M), (3, 4))  # a quaternion holds half the angle
    return dataclasses.replace(tones, amplitudes=tones.amplitudes * sizes / tones.frequencies**2)


def _driven(course: _Course, crab: Array) -> tuple[Array, Array]:
    """Like each model, it returns shifts from the route in the level axes, and the platform's axes."""
    return np.zeros_like(course.forces), course.axes @ _yawed(crab)


def _carried(course: _Course, crab: Array) -> tuple[Array, Array]:
    """The body bobs with each step and sways with each stride, and the hand looks around meanwhile."""
    step, gait = 2 * np.pi * _STEPS_HZ * course.times, course.under_way[:, None]
    posture = _tones("posture", _POSTURE_HZ, 6).at(course.times)
    waves = np.column_stack((np.cos(step), np.sin(step / 2), np.sin(step)))
    shifts = gait * waves * (_LURCH_M, _SWAY_M, _BOB_M) + _POSTURE_M * posture[:, :3]
    rocking = np.column_stack((np.sin(step / 2), np.cos(step), np.cos(step / 2)))
    looking = _tones("looking", _LOOK_HZ, 3).at(course.clock)
    angles = np.radians(gait * rocking * _ROCK_DEG + looking * _LOOK_DEG + _POSTURE_DEG * posture[:, 3:])
    angles[:, 2] += crab + _smoothed(course.heading, _TURN_S) - course.heading
    return shifts, course.level @ Rotation.from_euler("xyz", angles).as_matrix()


def _multirotor(course: _Course, crab: Array) -> tuple[Array, Array]:
    """Thrust lies along z and balances gravity, acceleration and drag. The heading ignores the course."""
    yaw = np.radians(_FREE_YAW_DEG) * _tones("free yaw", _FREE_YAW_HZ, 1).at(course.clock)[:, 0]
    facing = course.level @ _yawed(yaw - yaw[0] + course.heading[0] - course.heading + crab)
    thrust = course.forces + _ROTOR_DRAG * course.velocities
    return np.zeros_like(thrust), _tilted(facing[..., 0], thrust)


def _fixed_wing(course: _Course, crab: Array) -> tuple[Array, Array]:
    """A coordinated turn: it banks until it feels no force along the wings."""
    nose = (course.axes @ _yawed(crab))[..., 0]
    return np.zeros_like(nose), axes_along(nose, course.forces)


_MODELS = {"driven": _driven, "carried": _carried, "multirotor": _multirotor, "fixed_wing": _fixed_wing}


def _tones(purpose: str, band_hz: tuple[float, float], columns: int) -> Tones:
    """Independent signals of unit variance, the same for every seed."""
    rng = generator(0, purpose)
    places = (np.arange(_TONES)[:, None] + rng.uniform(0.1, 0.9, (_TONES, columns))) / _TONES
    frequencies = 2 * np.pi * band_hz[0] * (band_hz[1] / band_hz[0]) ** places
    amplitudes = np.full(places.shape, np.sqrt(2 / _TONES))
    return Tones(amplitudes, frequencies, rng.uniform(0, 2 * np.pi, places.shape))


def _smoothed(values: Array, seconds: float) -> Array:
    return gaussian_filter1d(values, seconds / _KNOT_S, mode="nearest", truncate=6.0)


def _yawed(angles: Array) -> Array:
    return Rotation.from_rotvec(angles[:, None] * (0.0, 0.0, 1.0)).as_matrix()


def _tilted(forward: Array, up: Array) -> Array:
    """Rotations whose z axis is ``up``, and whose x axis is as near to ``forward`` as that allows."""
    return axes_along(cross(cross(up, forward), up), up)

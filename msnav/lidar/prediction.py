"""The body's path between scans and through a sweep: from the mechanization, or else at a constant twist.

The state is that of ``ins.state``, in the axes of the front end's map. Four more errors follow the inertial
ones: that of gravity's direction in the map, and that of the IMU's clock against the LiDAR's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.core.imu_buffer import ImuBuffer
from msnav.geometry.algebra import cross, exp, inverse, plus, rotate, store, take
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_block, add_column, matmul, matvec, put, transpose
from msnav.geometry.rotations import from_rotvec, to_rotvec
from msnav.geometry.timescales import SECOND
from msnav.ins.error_model import MAX_STEP, propagate
from msnav.ins.mechanization import GAP, advance
from msnav.ins.state import ATTITUDE, INERTIAL_SIZE, POSITION, RATE, ROUGHNESS, VELOCITY

GRAVITY, CLOCK, SIZE = INERTIAL_SIZE, INERTIAL_SIZE + 3, INERTIAL_SIZE + 4
CAPACITY = 8192  # samples kept: 8 s at 1 kHz
MIN_RATE_CHANGE = 40.0  # root hertz, times the gyro's noise density: six sigmas of a change in its rate
KNOTS = 16  # poses to each side of mid-sweep


class ImuHistory(ImuBuffer):
    def __init__(self) -> None:
        super().__init__(CAPACITY)

    def covers(self, stamp: int) -> bool:
        """Whether the stream has got as far as ``stamp``. A stray stamp far ahead does not count."""
        at = int(self.stamps[: self.size].searchsorted(stamp))
        return at < self.size and (self.stamps[at] - stamp < GAP or at < self.size - 1)

    def spans(self, start: int, end: int) -> bool:
        """Whether samples with no gap between them span most of the time from ``start`` to ``end``."""
        first, last = self.stamps[: self.size].searchsorted((start + 1, end))
        return (
            2 * _spanned(self.stamps[max(first - 1, 0) : min(last + 1, self.size)], start, end) > end - start
        )


@dataclass(frozen=True, slots=True, eq=False)
class ErrorGrowth:
    """P <- F P F' + Q over one step."""

    transition: Array  # (SIZE, SIZE) F
    noise: Array  # (SIZE, SIZE) Q

    def applied_to(self, covariance: Array) -> Array:
        return self.transition @ covariance @ self.transition.T + self.noise


def inertial_step(
    state: Array, recent: Array, earth: Array, white: Array, imu: ImuHistory, start: int, end: int
) -> ErrorGrowth:
    """Advance ``state`` and ``recent`` in place, between two stamps on the IMU's clock."""
    growth, count = (
        ErrorGrowth(np.eye(SIZE), np.zeros((SIZE, SIZE))),
        math.ceil((end - start) / (1.01 * MAX_STEP)),
    )
    place, before = state[:3].copy(), _rate_in_map(state, recent)
    state[:3] = 0.0  # the map's vertical is known here, not at its origin
    for k in range(count):
        first, last = start + (end - start) * k // count, start + (end - start) * (k + 1) // count
        rows, root = propagate(state, recent, earth, white, imu.stamps, imu.samples, imu.size, first, last)
        step = ErrorGrowth(_with_gravity(rows, (last - first) / SECOND), np.zeros((SIZE, SIZE)))
        step.noise[:9, :9] = root @ root.T
        growth = (
            ErrorGrowth(step.transition @ growth.transition, step.applied_to(growth.noise)) if k else step
        )
    state[:3] += place
    # Samples that are read too early miss the end of the step, and take in what came before it.
    # A change of rate that is only noise would pull the clock off, as that noise is in the attitude too.
    change = _rate_in_map(state, recent) - before
    if change @ change > MIN_RATE_CHANGE**2 * max(recent[ROUGHNESS : ROUGHNESS + 3].max(), white[0] ** 2):
        growth.transition[ATTITUDE : ATTITUDE + 3, CLOCK] = change
    return growth


def _rate_in_map(state: Array, recent: Array) -> Array:
    return from_rotvec(state[ATTITUDE:]) @ recent[RATE : RATE + 3]


def steady_step(state: Array, rate: Array, dt: float) -> ErrorGrowth:
    """Advance ``state`` in place at a constant velocity and angular rate, both in body axes."""
    attitude, half = from_rotvec(state[ATTITUDE:]), from_rotvec(0.5 * dt * rate)
    velocity = state[VELOCITY:ATTITUDE] @ attitude
    state[POSITION:VELOCITY] += attitude @ half @ velocity * dt
    state[VELOCITY:ATTITUDE] = attitude @ half @ half @ velocity
    state[ATTITUDE : ATTITUDE + 3] = to_rotvec(attitude @ half @ half)
    transition = np.eye(SIZE)
    transition[POSITION:VELOCITY, VELOCITY:ATTITUDE] = dt * np.eye(3)
    return ErrorGrowth(transition, np.zeros((SIZE, SIZE)))


@kernel
def _spanned(stamps: Array, start: int, end: int) -> int:
    total = 0
    for k in range(1, len(stamps)):
        if stamps[k] - stamps[k - 1] <= GAP:
            total += min(stamps[k], end) - max(stamps[k - 1], start)
    return total


@kernel
def _with_gravity(rows: Array, dt: float) -> Array:
    transition = np.eye(SIZE)
    for i in range(len(rows)):
        put(transition[i], 0, rows[i])
    for i in range(3):
        transition[POSITION + i, GRAVITY + i], transition[VELOCITY + i, GRAVITY + i] = 0.5 * dt * dt, dt
    return transition


@kernel
def inertial_sweep(
    state: Array,
    recent: Array,
    earth: Array,
    stamps: Array,
    samples: Array,
    size: int,
    middle: int,
    half: int,
) -> Array:
    """(2 KNOTS + 1, 3, 4) poses at even steps, in the body's frame at ``middle``, which ``state`` holds.

    The mechanization runs forward only. A first pass therefore finds what the first half of the sweep adds to
    the attitude. What it adds to the velocity is taken off at the end.
    """
    attitude, x, scratch = from_rotvec(state[ATTITUDE:]), state.copy(), recent.copy()
    store(x, POSITION, (0.0, 0.0, 0.0))
    advance(x, scratch, earth, stamps, samples, size, middle - half, middle)
    put(x, ATTITUDE, to_rotvec(matmul(matmul(attitude, transpose(from_rotvec(x[ATTITUDE:]))), attitude)))
    path = np.empty((2 * KNOTS + 1, 9))
    for k in range(len(path)):
        put(path[k], 0, x[:9])
        if k < 2 * KNOTS:
            start, end = middle + half * (k - KNOTS) // KNOTS, middle + half * (k + 1 - KNOTS) // KNOTS
            advance(x, scratch, earth, stamps, samples, size, start, end)
    poses, back = np.zeros((len(path), 3, 4)), transpose(from_rotvec(path[KNOTS, ATTITUDE:]))
    missed = plus(take(state, VELOCITY), take(path[KNOTS], VELOCITY), -1.0)
    for k in range(len(path)):
        shift = plus(take(path[k], POSITION), take(path[KNOTS], POSITION), -1.0)
        add_block(poses[k], 0, 0, matmul(back, from_rotvec(path[k, ATTITUDE:])), 1.0)
        add_column(
            poses[k], 0, 3, matvec(back, np.array(plus(shift, missed, half * 1e-9 * (k / KNOTS - 1.0)))), 1.0
        )
    return poses


@kernel
def steady_sweep(state: Array, rate: Array, half: float) -> Array:
    """As ``inertial_sweep``, at a constant velocity and angular rate."""
    poses = np.zeros((2 * KNOTS + 1, 3, 4))
    velocity = rotate(inverse(exp(take(state, ATTITUDE))), take(state, VELOCITY))
    for k in range(len(poses)):
        t = half * (k / KNOTS - 1.0)
        add_block(poses[k], 0, 0, from_rotvec(rate * t), 1.0)
        add_column(poses[k], 0, 3, np.array(plus(velocity, cross(rate, velocity), 0.5 * t)), t)
    return poses

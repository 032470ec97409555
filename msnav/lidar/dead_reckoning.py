"""Recent IMU samples, and the body's path through them."""

from __future__ import annotations

import numpy as np

from msnav.core.imu_buffer import ImuBuffer
from msnav.geometry.algebra import dot, exp, plus, rotate, store, take
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.timescales import SECOND

CAPACITY = 8192  # samples kept: 8 s at 1 kHz
MAX_INTERVAL = 0.25  # s; samples farther apart are a gap

# Rows of the (9, 3) state that `integrate` advances. The first three are the rotation, map from body.
POSITION, VELOCITY, GRAVITY, GYRO_BIAS, ACCEL_BIAS, RATE = range(3, 9)


class ImuHistory(ImuBuffer):
    def __init__(self) -> None:
        super().__init__(CAPACITY)

    def covers(self, stamp: int) -> bool:
        """Whether the stream has got as far as ``stamp``. A stray stamp far ahead does not count."""
        at = int(self.stamps[: self.size].searchsorted(stamp))
        return at < self.size and (self.stamps[at] - stamp < MAX_INTERVAL * SECOND or at < self.size - 1)

    def window(self, start: int, end: int, origin: int) -> tuple[Array, Array]:
        """The finite samples that span two stamps: seconds from ``origin``, and (n, 6) rates and forces."""
        stamps = self.stamps[: self.size]
        first, last = stamps.searchsorted((start + 1, end))
        span = slice(max(first - 1, 0), min(last + 1, self.size))
        finite = np.isfinite(self.samples[span]).all(axis=1)
        return (stamps[span][finite] - origin) / SECOND, self.samples[span][finite]


@kernel
def integrate(times: Array, values: Array, start: float, end: float, state: Array, path: Array) -> float:
    """Advance ``state`` from ``start`` to ``end``, either way, and write its poses into (k, 3, 4) ``path``.

    Where there are no samples the body keeps its speed and its rate of turn. Returns the share of such steps.
    """
    steps = len(path) - 1
    dt, sample, blind = (end - start) / steps, 0, 0
    reading = np.zeros(6)
    for step in range(steps + 1):
        for row in range(3):
            for column in range(3):
                path[step, row, column] = state[row, column]
            path[step, row, 3] = state[POSITION, row]
        if step == steps:
            break
        now = start + (step + 0.5) * dt
        while sample + 2 < len(times) and times[sample + 1] < now:
            sample += 1
        while sample > 0 and times[sample] > now:
            sample -= 1
        measured = (
            len(times) > 1 and times[sample] <= now <= times[sample + 1] <= times[sample] + MAX_INTERVAL
        )
        if measured:
            share = (now - times[sample]) / (times[sample + 1] - times[sample])
            for k in range(6):
                value = values[sample, k] + share * (values[sample + 1, k] - values[sample, k])
                reading[k] = value - state[GYRO_BIAS + k // 3, k % 3]
        else:
            blind += 1
            _coast(state, reading)
        _advance(state, reading, dt)
    return blind / steps


@kernel
def _coast(state: Array, reading: Array) -> None:
    """What an IMU would read at a constant velocity and angular rate in body axes."""
    for axis in range(3):
        after, before = (axis + 1) % 3, (axis + 2) % 3
        reading[axis], reading[3 + axis] = state[RATE, axis], 0.0
        for row in range(3):
            turning = state[RATE, after] * state[row, before] - state[RATE, before] * state[row, after]
            reading[3 + axis] += turning * state[VELOCITY, row] - state[row, axis] * state[GRAVITY, row]


@kernel
def _advance(state: Array, reading: Array, dt: float) -> None:
    turn = exp((-dt * reading[0], -dt * reading[1], -dt * reading[2]))
    for row in range(3):
        before = take(state[row], 0)
        store(state[row], 0, rotate(turn, before))
        force = dot(plus(before, take(state[row], 0), 1.0), take(reading, 3))
        change = (0.5 * force + state[GRAVITY, row]) * dt
        state[POSITION, row] += (state[VELOCITY, row] + 0.5 * change) * dt
        state[VELOCITY, row] += change

"""Tell a vehicle's motion from a jump of its pose, by how far a step is from the one before."""

from __future__ import annotations

import math
from typing import NamedTuple

from msnav.core.measurements import OdometryUpdate
from msnav.geometry.timescales import SECOND

# What a step may differ by from the step before. Smaller jumps are left to the filter's innovation gate.
MAX_ACCELERATION = 10.0  # m/s^2: the grip of a tyre
MAX_ANGULAR_ACCELERATION = 3.0  # rad/s^2: a car's pitch over a kerb
POSITION_NOISE = 0.04  # m
ANGLE_NOISE = 0.01  # rad
STAMP_JITTER = 0.012  # s: KITTI's stamps are up to 10 ms off
# A noisier source or a livelier platform widens the gate to this multiple of its median surprise.
MEDIAN_MULTIPLE = 4.0
MEDIAN_STEP = 1.15  # the running median moves by this factor a step, so that outliers cannot drag it

# All that can be asked of a step with nothing before it.
MAX_SPEED = 120.0  # m/s
MAX_RATE = 10.0  # rad/s

# Slower than this, a vehicle may have stopped by the next pose.
CREEP_SPEED = 0.2  # m/s
CREEP_RATE = 0.1  # rad/s


class TwistStep(NamedTuple):
    """One step, in plain floats: NumPy is slower on three numbers."""

    stamp: int
    dt: float
    velocity: list[float]
    rate: list[float]

    @staticmethod
    def of(update: OdometryUpdate, dt: float) -> TwistStep:
        return TwistStep(update.stamp, dt, update.velocity.tolist(), update.angular_rate.tolist())


class JumpGate:
    def __init__(self) -> None:
        self.last: TwistStep | None = None  # the latest step that passed
        self._refused: TwistStep | None = None
        self._braking = 0.0  # speed lost between the two latest steps
        self._median_shift = POSITION_NOISE
        self._median_turn = ANGLE_NOISE

    def admits(self, step: TwistStep) -> bool:
        """Judge a step and learn from it. Two steps that agree overrule an older one."""
        speed = math.hypot(*step.velocity)
        if speed > MAX_SPEED or math.hypot(*step.rate) > MAX_RATE:
            return False
        last, refused = self.last, self._refused
        if last is None or self._follows(step, last) or (refused and self._follows(step, refused)):
            self._braking = max(math.hypot(*last.velocity) - speed, 0.0) if last else 0.0
            self.last, self._refused = step, None
            return True
        self._refused = step
        return False

    def may_have_stopped(self) -> bool:
        if self.last is None:
            return False
        speed = math.hypot(*self.last.velocity) - self._braking
        return speed < CREEP_SPEED and math.hypot(*self.last.rate) < CREEP_RATE

    def _follows(self, step: TwistStep, earlier: TwistStep) -> bool:
        dt = step.dt
        apart = abs((step.stamp - earlier.stamp) / SECOND - 0.5 * (dt - earlier.dt))
        leverage = 1.0 + dt / earlier.dt  # an error in the earlier step is extrapolated over this one
        slack = STAMP_JITTER * leverage
        shift = _surprise(step.velocity, earlier.velocity, dt, slack)
        turn = _surprise(step.rate, earlier.rate, dt, slack)
        shift_limit = MAX_ACCELERATION * apart * dt + POSITION_NOISE * leverage
        turn_limit = MAX_ANGULAR_ACCELERATION * apart * dt + ANGLE_NOISE * leverage
        shift_limit = max(shift_limit, MEDIAN_MULTIPLE * self._median_shift)
        turn_limit = max(turn_limit, MEDIAN_MULTIPLE * self._median_turn)
        if earlier is self.last:
            self._median_shift = _toward(self._median_shift, shift, 0.25 * POSITION_NOISE)
            self._median_turn = _toward(self._median_turn, turn, 0.25 * ANGLE_NOISE)
        return shift <= shift_limit and turn <= turn_limit


def _surprise(rate: list[float], earlier: list[float], dt: float, slack: float) -> float:
    """How far a step ends from where the earlier rate leads, given ``slack`` seconds more or less."""
    (x, y, z), (a, b, c) = rate, earlier
    squared = a * a + b * b + c * c
    best = dt * (x * a + y * b + z * c) / squared if squared > 0.0 else dt
    time = min(max(best, dt - slack, 0.0), dt + slack)
    return math.hypot(x * dt - a * time, y * dt - b * time, z * dt - c * time)


def _toward(median: float, sample: float, floor: float) -> float:
    return median * MEDIAN_STEP if sample > median else max(median / MEDIAN_STEP, floor)

"""Turn an IMU's readings into the body's units and axes, and catch those that cannot be right."""

from __future__ import annotations

import math

import numpy as np

from msnav.core.limits import MAX_GAP_S, MAX_IMU_RATE_HZ
from msnav.core.measurements import ImuSample
from msnav.errors import InputError, SettingNeeded
from msnav.formats.drop_log import DropLog
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import STANDARD_GRAVITY
from msnav.settings import Settings

ACCEL_UNITS = {"m/s^2": 1.0, "g": STANDARD_GRAVITY, "mg": STANDARD_GRAVITY / 1e3, "ft/s^2": 0.3048}
GYRO_UNITS = {"rad/s": 1.0, "deg/s": math.pi / 180, "mrad/s": 1e-3, "deg/h": math.pi / 180 / 3600}
LARGEST_READING = 1e5  # in any of these units; drivers mark a failed read with far larger numbers
WITHOUT_IMU = (
    "The LiDAR runs alone. With no gravity to go by, `map` is the body at the first scan: it is not level, "
    "and has no place on Earth. Nothing bridges scans that fail, or a direction that they do not see."
)

_WINDOW = SECOND
_GRAVITY_RANGE = (0.6 * STANDARD_GRAVITY, 1.6 * STANDARD_GRAVITY)  # leaves room for hard driving
_FASTEST_TURN_RAD_S = 2 * math.pi  # held for a whole window; read as deg/s it is a gentle bend
_RESTLESS_RAD_S = 0.3  # tilting at this rate swings the specific force by more than _STEADY_M_S2
_STEADY_M_S2 = 0.5
_MOST_WILD_STAMPS = 3  # in a row
_DEGREES = (
    "Its rates are probably in deg/s: set input.imu_gyro_unit: deg/s. If they are right, set it to rad/s."
)


def gravity_fault(origin: object, forces: Array, settings: Settings) -> InputError | None:
    """What is wrong with a second or so of specific force, (n, 3) in the body's units and axes."""
    mean = forces.mean(axis=0)
    size = float(np.linalg.norm(mean))
    reads = f"{origin}: the IMU reads {size:.3g} m/s^2 at the start, where gravity alone gives 9.8."
    if 0.85 < size < 1.2:
        advice = "If its acceleration is in g, set input.imu_accel_unit: g."
        return SettingNeeded(f"{reads} {advice}", "input.imu_accel_unit", "g")
    if size < _GRAVITY_RANGE[0]:
        return InputError(
            f"{reads} Gravity seems to have been removed: use the driver's raw output "
            "(input.topics.imu), or check input.imu_accel_unit."
        )
    if size > _GRAVITY_RANGE[1]:
        return InputError(f"{reads} Check input.imu_accel_unit, which may be m/s^2 or g.")
    mount, start = settings.vehicle.body_from_vehicle, settings.start
    upward = mean @ mount.pose.rotation[:, 2] if mount else mean[2]
    if upward < -0.7 * size and not (start and math.cos(math.radians(start.rpy_deg[0])) < 0):
        message = (
            f"{origin}: the IMU reads {upward:.1f} m/s^2 upwards at the start, where +9.8 is expected: "
            "it has NED axes or is upside down. Set input.imu_axes to where its x, y and z point, such "
            "as frd for forward, right and down"
            + (", or correct its transform to the vehicle." if mount else ".")
            + " If only the accelerometer is negated, as iOS logs it, set input.imu_accel_remap: -x,-y,-z."
        )
        return SettingNeeded(message, "input.imu_axes", "frd")
    return None


def rate_fault(origin: object, rates: Array, forces: Array, at_start: bool) -> InputError | None:
    """Whether a second or so of angular rates is too large to be in rad/s."""
    sign = None
    turn = float(np.linalg.norm(rates.mean(axis=0)))
    if turn > _FASTEST_TURN_RAD_S:
        sign = f"turns at {turn:.3g} rad/s for a whole second"
    elif at_start and len(rates) > 5 and np.linalg.norm(forces.std(axis=0)) < _STEADY_M_S2:
        up = forces.mean(axis=0) / np.linalg.norm(forces.mean(axis=0))
        tilt = float(np.sqrt((np.cross(rates, up) ** 2).sum(axis=1).mean()))
        if tilt > _RESTLESS_RAD_S:
            sign = f"tilts at {tilt:.2g} rad/s while the direction of gravity stays put"
    if sign is None:
        return None
    return SettingNeeded(f"{origin}: the IMU {sign}. {_DEGREES}", "input.imu_gyro_unit", "deg/s")


def too_fast(origin: object) -> InputError:
    return InputError(
        f"{origin}: the IMU has more than the limit of {MAX_IMU_RATE_HZ} samples a second. "
        "Check that its stamps advance, and in which unit; else thin the data."
    )


def gap_too_long(origin: object, gap: int) -> InputError:
    return InputError(
        f"{origin}: the IMU's stamps jump by {gap / SECOND:.0f} s, past the limit of {MAX_GAP_S} s. "
        "Split the recording there, or correct the clock."
    )


def check_series(origin: object, stamps: Array, rates: Array, forces: Array, settings: Settings) -> None:
    """Check samples that are in order and in the body's units and axes."""
    steps = np.diff(stamps)
    if len(steps) and steps.max() > MAX_GAP_S * SECOND:
        raise gap_too_long(origin, steps.max())
    if len(steps) and np.median(steps) * MAX_IMU_RATE_HZ < 0.99 * SECOND:
        raise too_fast(origin)
    starts = np.flatnonzero(np.diff((stamps - stamps[0]) // _WINDOW, prepend=-1))
    windows = list(zip(np.split(rates, starts[1:]), np.split(forces, starts[1:]), strict=True))
    faults = [gravity_fault(origin, window[1], settings) for window in windows[:2]]
    if faults[0] and faults[-1]:  # a driver may send zeros while it starts
        raise faults[0]
    if settings.input.imu_gyro_unit is None:
        for index, window in enumerate(windows[:-1] or windows):
            if fault := rate_fault(origin, *window, at_start=index == 0 and not faults[0]):
                raise fault


class ImuWatch:
    """The same checks for a stream. A fault is raised for every sample until a later second passes."""

    def __init__(self, origin: str, started: bool = False) -> None:
        """``started`` says that the first second has been checked already."""
        self._origin = origin
        self._window: list[ImuSample] = []
        self._started = started
        self._fault: InputError | None = None

    def push(self, sample: ImuSample, settings: Settings) -> None:
        window = self._window
        if window and abs(sample.stamp - window[0].stamp) >= _WINDOW:
            self._judge(settings)
        elif len(window) > 1.01 * MAX_IMU_RATE_HZ:
            raise too_fast(self._origin)
        window.append(sample)
        if self._fault:
            raise self._fault.with_traceback(None)

    def _judge(self, settings: Settings) -> None:
        window = self._window
        sparse = window[:: 1 + len(window) // 20] if self._started else window[:]
        rates = np.array([sample.angular_rate for sample in sparse])
        forces = np.array([sample.specific_force for sample in sparse])
        window.clear()
        if len(sparse) < 3:
            return
        self._fault = None if self._started else gravity_fault(self._origin, forces, settings)
        if not self._fault and settings.input.imu_gyro_unit is None:
            self._fault = rate_fault(self._origin, rates, forces, at_start=not self._started)
        self._started = self._started or not self._fault


class GapGuard:
    """Drops a lone wild stamp, and refuses a stream whose clock has jumped past the limit for good."""

    def __init__(self, origin: str, drops: DropLog, first: int) -> None:
        self._origin, self._drops = origin, drops
        self._last = first
        self._wild = 0

    def passes(self, stamp: int) -> bool:
        if abs(stamp - self._last) <= MAX_GAP_S * SECOND:
            self._last, self._wild = stamp, 0
            return True
        self._wild += 1
        if self._wild > _MOST_WILD_STAMPS:
            raise gap_too_long(self._origin, stamp - self._last)
        self._drops.drop("imu.wild_stamp", f"{self._origin}: a stamp is hours from those around it")
        return False

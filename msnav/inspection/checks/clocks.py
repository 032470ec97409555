"""The clocks of the GNSS and of the wheels against the IMU's."""

from __future__ import annotations

import numpy as np

from msnav.formats.recording import Recording
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import GPS_EPOCH, SECOND, gps_from_utc
from msnav.inspection.checks.agreement import Comparison, against_fixes, readings_of
from msnav.inspection.checks.imu_signs import STEP_S
from msnav.inspection.checks.outcome import Outcome, clock_offset
from msnav.inspection.checks.strapdown import Strapdown
from msnav.inspection.checks.wheels import speed_changes, speed_fit
from msnav.inspection.sample import Excerpt

GNSS, WHEELS = "the GNSS's clock", "the wheels' clock"

_LEAST_OFFSET_S = 0.3
_LEAST_WHEEL_OFFSET_S = 0.75  # drivers average the twist over up to a second, which delays it by half that
_TAI_FROM_GPS_S = 19
_TURNING_RAD_S = 0.03
_NO_MOTION = "the motion does not show it"


def leaps(recording: Recording) -> dict[float, str]:
    """The shifts, of either sign, between UTC and the other time scales on the recording's day."""
    stamp = recording.span[0]
    leap = (gps_from_utc(stamp) + GPS_EPOCH - stamp) // SECOND
    scales = {leap: "GPS time", leap + _TAI_FROM_GPS_S: "TAI"} if leap else {}
    return {sign * seconds: name for seconds, name in scales.items() for sign in (1.0, -1.0)}


def offset_outcome(subject: str, recording: Recording, sensor: str, name: str, shift: float) -> Outcome:
    """For a sensor whose stamps are short of the IMU's by ``shift``. ``sensor`` is the one to move."""
    cause = ""
    if scale := leaps(recording).get(shift):
        cause = (
            f" These are the leap seconds: {'the IMU is' if shift > 0 else 'they are'} on {scale}, not UTC."
        )
    offset = getattr(recording.settings.input.time_offset_s, sensor) + (-shift if sensor == "imu" else shift)
    why = (
        f"By the motion, the stamps of {name} are {abs(shift):.2f} s {'behind' if shift > 0 else 'ahead of'}"
    )
    remedy = {f"input.time_offset_s.{sensor}": round(offset, 3) + 0.0}
    return Outcome(subject, "mistake", f"{why} the IMU's clock.{cause}", remedy)


def _by_yaw_rate(sample: Excerpt, imu: Strapdown, usual: list[float]) -> float | None:
    """Its scale is fitted, because skid steering and a wrong track width change it."""
    if not len(sample.wheel_yaw_rates):
        return None
    edges = np.arange(sample.wheel_yaw_rates.times[0], sample.wheel_yaw_rates.times[-1], 0.5)
    stated, yaw = sample.wheel_yaw_rates.mean(edges[:-1], edges[1:])[:, 0], imu.integral(imu.rates @ imu.up)

    def misfits(shifts: Array) -> Array:
        times = edges + shifts[:, None]
        covered = imu.covers(times[:, :-1], times[:, 1:]) & np.isfinite(stated)
        rates, own = np.diff(imu.at(yaw, times)) / 0.5 * covered, np.nan_to_num(stated) * covered
        power = np.sum(rates**2, axis=1) * np.sum(own**2, axis=1)
        enough = (
            (np.sum(np.abs(own) > _TURNING_RAD_S, axis=1) > 10) & (covered.mean(axis=1) > 0.5) & (power > 0)
        )
        return np.where(enough, 1 - np.sum(rates * own, axis=1) ** 2 / np.maximum(power, 1e-30), np.inf)

    return clock_offset(misfits, _LEAST_WHEEL_OFFSET_S, usual) if len(edges) > 10 else None


def _wheel_offset(sample: Excerpt, imu: Strapdown, recording: Recording) -> float | None:
    usual = [*leaps(recording)]
    if (shift := _by_yaw_rate(sample, imu, usual)) is not None or not len(sample.wheels):
        return shift
    return clock_offset(lambda s: speed_fit(*speed_changes(sample, imu, s))[1], _LEAST_WHEEL_OFFSET_S, usual)


def check_gnss(recording: Recording, sample: Excerpt) -> Outcome | None:
    if not len(sample.fixes):
        return None
    imu = Strapdown.of(sample, STEP_S)
    readings = readings_of(imu, np.eye(3)[None])

    def offset(comparison: Comparison) -> float | None:
        return clock_offset(
            lambda shifts: comparison.misfits(readings, shifts)[0, :, 0], _LEAST_OFFSET_S, [*leaps(recording)]
        )

    # The sharpest comparison that tells decides. The course lags the heading where a vehicle slides.
    shift = next((s for s in map(offset, against_fixes(imu, sample.fixes)) if s is not None), None)
    if not shift:
        return Outcome(GNSS, "untested", _NO_MOTION) if shift is None else Outcome(GNSS, "passed")
    # The IMU is the one to move if the wheels side with the fixes, or if it alone is ahead by whole seconds.
    alone = recording.sensors == {"imu", "gnss"} and shift > 10
    odd = alone or abs((_wheel_offset(sample, imu, recording) or 0.0) - shift) < 0.3 * abs(shift)
    return offset_outcome(GNSS, recording, "imu" if odd else "gnss", "the fixes", shift)


def check_wheels(recording: Recording, sample: Excerpt) -> Outcome | None:
    if not len(sample.wheels):
        return None
    shift = _wheel_offset(sample, Strapdown.of(sample, STEP_S), recording)
    if shift is None:
        return Outcome(WHEELS, "untested", _NO_MOTION)
    return (
        offset_outcome(WHEELS, recording, "odometer", "the wheels", shift)
        if shift
        else Outcome(WHEELS, "passed")
    )

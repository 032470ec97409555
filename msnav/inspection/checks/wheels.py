"""The wheels' twist against their own poses, the fixes, the gyro and the accelerometer."""

from __future__ import annotations

import numpy as np

from msnav.formats.recording import Recording
from msnav.formats.topics import topic_name
from msnav.geometry.arrays import Array
from msnav.inspection.checks.imu_signs import STEP_S
from msnav.inspection.checks.outcome import GOOD, Outcome, beats, speed_unit
from msnav.inspection.checks.strapdown import Strapdown
from msnav.inspection.checks.travel import NO_TRAVEL, TravelFit, misfit, surely_travels, travel_of
from msnav.inspection.sample import Excerpt, SensorSeries

SUBJECT = "the wheel speed's frame, sign and unit"

_WITHOUT: dict[str, object] = {"input.topics.wheel_odometry": ""}
_MOVING_M_S = 0.05
_LEAST_SECONDS = 5
_SAME_SCALE = 0.15  # the filter estimates a smaller error
_SPEED_CHANGE_M_S = 0.6  # from this on, the accelerometer shows a change of speed


def _planar(series: SensorSeries, starts: Array, ends: Array) -> Array:
    """The mean forward plus i leftward speed over each span."""
    return series.mean(starts, ends) @ np.array((1.0, 1j))


def _against_poses(sample: Excerpt) -> str | None:
    """What is wrong with the twist, if the poses in the same messages show it."""
    starts = np.arange(sample.wheels.times[0], sample.wheels.times[-1])
    twist, posed = (_planar(series, starts, starts + 1) for series in (sample.wheels, sample.wheels_by_pose))
    moving = (np.abs(posed) > _MOVING_M_S) & np.isfinite(twist)
    twist, posed = twist[moving], posed[moving]
    if len(posed) < _LEAST_SECONDS or misfit(posed.real, posed) > GOOD:  # the poses have to roll along x
        return None
    if not sample.wheels.values.any():
        return "is zero throughout, while its pose moves"
    backward = posed.real < 0
    if backward.sum() >= 2 and (sample.wheels.values[:, 0] >= 0).all():
        given, unsigned = (misfit(twist[backward], sign * posed[backward]) for sign in (1, -1))
        if beats(unsigned, given):
            return "has no sign: it stays positive while its pose moves backwards"
    if beats(
        misfit(np.abs(twist), np.abs(posed)),
        np.mean(np.abs(twist - posed) ** 2) / np.mean(np.abs(posed) ** 2),
    ):
        if beats(misfit(np.abs(twist.real), np.abs(posed)), misfit(twist, posed)):
            return "has the sign opposite to its pose's motion"
        if misfit(np.abs(twist.real), np.abs(posed)) > GOOD / 4:
            return "is not along x as its pose moves: it is in the odometry's fixed frame, or in other axes"
    return None


def _steered(imu: Strapdown, wheels: SensorSeries, travel: TravelFit) -> Array:
    """The wheels' mean velocity over each step, turned by the gyro, in axes of unknown heading."""
    yaw = imu.integral(imu.rates @ imu.up)
    turned = (wheels.values @ np.array((1.0, 1j))) * np.exp(1j * imu.at(yaw, wheels.times))
    return _planar(
        SensorSeries(wheels.times, np.column_stack((turned.real, turned.imag))), travel.starts, travel.ends
    )


def _against_fixes(
    sample: Excerpt, imu: Strapdown, travel: TravelFit, scaled: float
) -> tuple[str, dict[str, object]] | None:
    if not sample.wheels.values.any():
        return ("is zero throughout, while the fixes travel", _WITHOUT) if surely_travels(sample) else None
    steered, speed = _steered(imu, sample.wheels, travel), np.abs(travel.level)
    unsteered, as_steered = (
        misfit(each * np.exp(1j * np.angle(np.vdot(each, travel.level))), travel.level)
        for each in (_planar(sample.wheels, travel.starts, travel.ends), steered)
    )
    if as_steered > GOOD and beats(unsteered, as_steered):
        return "follows the fixes without being turned by the heading: it is in a fixed frame", _WITHOUT
    scale = float(np.median(speed / np.maximum(np.abs(steered), 1e-9)))
    given, rescaled = misfit(np.array((np.abs(steered), scale * np.abs(steered))), speed)
    if abs(np.log(scale)) > _SAME_SCALE and beats(rescaled, given):
        factor, words = speed_unit(scale * abs(scaled))
        return f"{words}, as the fixes show", {"input.wheel_speed_scale": float(np.sign(scaled) * factor)}
    # The heading that the two differ by drifts slowly, so a half turn of it between steps is a reversal.
    heading = np.angle(travel.level * steered.conj())
    reversals = np.sum((np.cos(np.diff(heading)) < -0.9) & (np.diff(travel.starts) < 30))
    steady = np.mean(np.cos(2 * np.diff(heading))) > 0.8 and given < GOOD
    if steady and reversals >= 2 and (sample.wheels.values[:, 0] >= 0).all():
        return "has no sign: it stays positive while the fixes move backwards", _WITHOUT
    forward, left = np.abs(sample.wheels.mean(travel.starts, travel.ends)).T
    if given < GOOD and np.median(forward) < 0.1 * np.median(left):
        return "is on y, where the forward speed belongs on x", _WITHOUT
    return None


def speed_changes(sample: Excerpt, imu: Strapdown, shifts: Array) -> tuple[Array, Array]:
    """Second differences of the speed, 2 s apart, which remove a steady slope and the accelerometer's bias.

    They are by the wheels (s, n) and by the accelerometer (s, n, 3), for each shift of the wheels' times, and
    zero where either has a gap.
    """
    starts = np.arange(sample.wheels.times[0], sample.wheels.times[-1] - 5)[:, None] + np.array((0, 2, 4))
    second, track = np.array((1.0, -2.0, 1.0)), imu.twice_integrated(imu.forces)
    stated, times = sample.wheels.mean(starts, starts + 1)[..., 0] @ second, starts + shifts[:, None, None]
    known = np.isfinite(stated) & imu.covers(times[..., 0], times[..., 2] + 1)
    return np.where(known, stated, 0), second @ (imu.at(track, times + 1) - imu.at(track, times)) * known[
        ..., None
    ]


def speed_fit(stated: Array, felt: Array, forward: Array | None = None) -> tuple[Array, Array]:
    """For each shift, the factor that turns the wheels' changes into the accelerometer's, and its misfit.

    With no ``forward`` axis, the one that fits best is taken, and the factor is positive.
    """
    along = np.einsum("sn,sni->si", stated, felt) if forward is None else forward[None]
    felt = np.sum(
        felt * (along / np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-12))[:, None], axis=2
    )
    common, own, other = (
        np.sum(a * b, axis=1) + 1e-12 for a, b in ((stated, felt), (stated, stated), (felt, felt))
    )
    enough = np.sum(np.abs(felt) > _SPEED_CHANGE_M_S, axis=1) >= _LEAST_SECONDS
    return common / own, np.where(enough & stated.any(axis=1), 1 - common**2 / (own * other), np.inf)


def check(recording: Recording, sample: Excerpt) -> Outcome | None:
    if not len(sample.wheels):
        return None
    settings, imu = recording.settings, Strapdown.of(sample, STEP_S)
    scaled, mount = settings.input.wheel_speed_scale, settings.vehicle.body_from_vehicle
    in_file = "odometer" in recording.files
    origin = "The wheels' file" if in_file else f"The wheel twist on {topic_name(settings, 'wheel_odometry')}"
    travel = travel_of(sample, sample.wheels)
    if cause := _against_poses(sample):
        return Outcome(SUBJECT, "mistake", f"{origin} {cause}.", {"input.wheel_speed_from": "pose"})
    if travel and (found := _against_fixes(sample, imu, travel, scaled)):
        if in_file and found[1] is _WITHOUT:
            return Outcome(SUBJECT, "mistake", f"{origin} {found[0]}.", unusable="odometer")
        return Outcome(SUBJECT, "mistake", f"{origin} {found[0]}.", found[1])
    forward = mount.pose.rotation[:, 0] if mount else None
    factors, misfits = speed_fit(*speed_changes(sample, imu, np.zeros(1)), forward)
    factor = float(factors[0]) if misfits[0] < GOOD else 0.0
    if factor < 0 and np.mean(sample.wheels.values[:, 0]) < 0:  # else it is the IMU that faces back
        why = f"{origin} falls as the accelerometer shows the vehicle gaining speed: its sign is wrong."
        return Outcome(SUBJECT, "mistake", why, {"input.wheel_speed_scale": -scaled})
    if travel:
        if misfit(np.abs(_steered(imu, sample.wheels, travel)), np.abs(travel.level)) < GOOD:
            return Outcome(SUBJECT, "passed")
        return Outcome(SUBJECT, "untested", "it and the fixes disagree, in none of the usual ways")
    if factor and abs(np.log(abs(factor))) > 3 * _SAME_SCALE:
        exact, words = speed_unit(abs(factor * scaled))
        remedy = {"input.wheel_speed_scale": float(np.sign(scaled) * exact)}
        return Outcome(SUBJECT, "mistake", f"{origin} {words}, as the accelerometer shows.", remedy)
    why = NO_TRAVEL if len(sample.fixes) else "there are no fixes, and too few changes of speed"
    return Outcome(SUBJECT, "passed") if factor else Outcome(SUBJECT, "untested", why)

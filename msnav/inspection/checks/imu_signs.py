"""The order and signs of the gyro's and the accelerometer's axes, and the gyro's unit.

Turning both triads together is only another mounting. So every mistake of order or sign is, but for such a
turn, one of 48 signed permutations of the gyro, with the accelerometer as it is or negated. Of the settings
that give a reading that fits, the one with the fewest changes is named.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import permutations, product

import numpy as np

from msnav.core.input_settings import InputSettings, axes_matrix
from msnav.formats.recording import Recording
from msnav.geometry.arrays import Array
from msnav.inspection.checks.agreement import Gravity, against_fixes, readings_of
from msnav.inspection.checks.outcome import ALIKE, DECISIVE, GOOD, NOTICEABLE, Outcome, beats
from msnav.inspection.checks.strapdown import Strapdown
from msnav.inspection.sample import Excerpt

SUBJECT = "the signs of the gyro's and the accelerometer's axes"
STEP_S = 0.1
SIGNED = np.array([np.eye(3)[[*o]] * s for o in permutations(range(3)) for s in product((1, -1), repeat=3)])
TURNS = SIGNED[np.linalg.det(SIGNED) > 0]

_UNITS = {"rad/s": math.degrees(1.0), "deg/s": math.radians(1.0)}  # what the rates are short of, if in this
_TURNING_RAD_S = 0.1
_OVERWHELMING = 10.0  # where the given reading fits too; among 96, one may well be a few times better
_TELLING = 0.5  # a comparison in which nothing fits better than this says nothing


def _changes(gyro: Array, accel: Array) -> float:
    """Negating all three axes is one convention: for an accelerometer a common one, for a gyro less so."""
    return sum(
        all_three if np.trace(remap) == -3 else float(np.sum(np.diag(remap) != 1))
        for remap, all_three in ((gyro, 1.25), (accel, 0.9))
    )


def _text(remap: Array) -> str:
    return ",".join("-" * int(row.sum() < 0) + "xyz"[np.abs(row).argmax()] for row in remap)


def _settings(
    given: InputSettings, up: Array, gyro: Array, sign: int
) -> Iterator[tuple[float, str, Array, Array]]:
    """Each way to set a reading that leaves the body upright: its changes, imu_axes, and the two remaps."""
    for turn, axes in product(TURNS, dict.fromkeys((given.imu_axes, "flu", "frd"))):
        if up @ (sign * turn) @ up > 0.5:
            to_device = axes_matrix(axes).T @ turn
            remaps = to_device @ gyro @ given.body_from_gyro, sign * to_device @ given.body_from_accelerometer
            yield _changes(*remaps) + 0.5 * (axes not in (given.imu_axes, "flu")), axes, *remaps


def _described(device: str, remap: Array) -> str:
    negated = [axis for axis, entry in zip("xyz", np.diag(remap), strict=True) if entry < 0]
    if not np.diag(remap).all():
        return f"the {device}'s axes are in another order"
    if len(negated) == 3:
        return f"all three of the {device}'s axes have the wrong sign" + ", as iOS logs them" * (
            device != "gyro"
        )
    return f"the {device} has the wrong sign on {' and '.join(negated)}" if negated else ""


def mistake(given: InputSettings, up: Array, fitting: Array, witness: str) -> Outcome:
    """``fitting`` (2, 48) marks the readings that fit."""
    ways = (w for sign, i in np.argwhere(fitting) for w in _settings(given, up, SIGNED[i], 1 - 2 * sign))
    _, axes, gyro, accel = min(ways, key=lambda way: way[0])
    values = {"imu_gyro_remap": _text(gyro), "imu_accel_remap": _text(accel), "imu_axes": axes}
    remedy = {f"input.{key}": value for key, value in values.items() if value != getattr(given, key)}
    cause = " and ".join(filter(None, (_described("gyro", gyro), _described("accelerometer", accel))))
    cause = cause or "the IMU's axes are right as its driver gives them"
    return Outcome(SUBJECT, "mistake", f"By {witness}, {cause}.", remedy)


def _refuted(misfits: Array) -> Array:
    """(2, c): the readings that fit far worse than the given one, in comparisons (n, 2, c) that it fits."""
    return np.asarray((misfits > np.maximum(DECISIVE * misfits[:, :1, :1], GOOD)).any(axis=0))


def _index(gyro: Array) -> int:
    return int(np.all(gyro == SIGNED, axis=(1, 2)).argmax())


def _no_mistake(misfits: Array) -> Outcome:
    refuted, unseen = _refuted(misfits), []
    for device, sign in (("gyro", 1), ("accelerometer", -1)):
        flips = (sign * (np.eye(3) - 2 * np.diag(axis)) for axis in np.eye(3))
        axes = [
            axis for axis, flip in zip("xyz", flips, strict=True) if not refuted[int(sign < 0), _index(flip)]
        ]
        unseen += [f"the {device}'s {', '.join(axes)}"] * bool(axes)
    if not unseen:
        return Outcome(SUBJECT, "passed")
    return Outcome(SUBJECT, "untested", f"the motion does not show {' or '.join(unseen)}")


def _against_wheels(sample: Excerpt, imu: Strapdown, misfits: Array) -> Outcome | None:
    """Where no fixes settle it, a yaw rate that opposes the wheels' leaves a doubt which of them is wrong."""
    starts = imu.times[: -1 : round(2 / imu.step)]
    stated, own = (series.mean(starts, starts + 2) for series in (sample.wheel_yaw_rates, sample.rates))
    turning = (np.abs(stated[:, 0]) > _TURNING_RAD_S) & np.isfinite(own[:, 0])
    if (
        turning.sum() < 3
        or _refuted(misfits)[1, 0]
        or np.mean(stated[turning, 0] * (own[turning] @ imu.up) < 0) < 0.9
    ):
        return None
    flip = np.eye(3) - 2 * np.diag(np.abs(imu.up) == np.abs(imu.up).max())
    why = "The gyro's yaw rate and the wheels' have opposite signs, and no fixes show which is right."
    advice = f'If the gyro is wrong, negate its vertical axis in input.imu_gyro_remap, as in "{_text(flip)}".'
    return Outcome(SUBJECT, "mistake", f"{why} {advice}")


def check(recording: Recording, sample: Excerpt) -> Outcome:
    imu = Strapdown.of(sample, STEP_S)
    readings = readings_of(imu, np.array([*SIGNED, *(np.eye(3) * factor for factor in _UNITS.values())]))
    comparisons = [Gravity(imu, 4.0), *against_fixes(imu, sample.fixes)]
    misfits = np.array([comparison.misfits(readings, np.zeros(1))[:, 0] for comparison in comparisons])
    misfits[0, 0, len(SIGNED) :] = misfits[:, 1, len(SIGNED) :] = np.inf  # a false spin blurs any force away
    least, given = misfits.min(axis=(1, 2)), misfits[:, 0, 0]
    telling = np.flatnonzero(least < _TELLING)
    decisive = beats(misfits, given[:, None, None])
    decisive &= (given > GOOD)[:, None, None] | (_OVERWHELMING * misfits < given[:, None, None])
    decisive[0] &= given[0] > 1  # a wrong sign doubles the tilt, and so does worse than no gyro
    no_worse = misfits[telling] < np.maximum(ALIKE * given[telling, None, None], NOTICEABLE)
    fitting = decisive.any(axis=0) & no_worse.all(axis=0)
    if not fitting.any():
        return _against_wheels(sample, imu, misfits[given < GOOD]) or _no_mistake(misfits[given < GOOD])
    for index in telling[np.argsort(least[telling] / given[telling])]:  # the most decisive first
        fitting &= misfits[index] <= ALIKE * misfits[index][fitting].min()
    witness = "the fixes' track" if decisive[1:].any() else "the way that gravity moves in the body"
    if fitting[:, : len(SIGNED)].any():
        return mistake(recording.settings.input, imu.up, fitting[:, : len(SIGNED)], witness)
    unit = list(_UNITS)[fitting[0, len(SIGNED) :].argmax()]
    return Outcome(
        SUBJECT, "mistake", f"By {witness}, the gyro's rates are in {unit}.", {"input.imu_gyro_unit": unit}
    )

"""The IMU's stated mounting on the vehicle. Gravity shows up, and the force in bends shows left."""

from __future__ import annotations

import math

import numpy as np

from msnav.formats.messages.transforms import rounded
from msnav.formats.recording import Recording
from msnav.geometry.pose import Pose
from msnav.inspection.checks.imu_signs import STEP_S, TURNS
from msnav.inspection.checks.outcome import GOOD, Outcome
from msnav.inspection.checks.strapdown import Strapdown
from msnav.inspection.sample import Excerpt

SUBJECT = "the IMU's mounting on the vehicle"

_SPAN_S = 2.0
_CORNERING_M_S2, _LEAST_SPANS = 0.4, 8
_SAME_TURN = math.radians(25.0)


def check(recording: Recording, sample: Excerpt) -> Outcome | None:
    vehicle = recording.settings.vehicle
    if vehicle.wheeled is False or not vehicle.body_from_vehicle:
        return None
    imu, mount = Strapdown.of(sample, STEP_S), vehicle.body_from_vehicle.pose
    starts = np.arange(imu.times[0], imu.times[-1], _SPAN_S / 2)
    rates, forces, wheels = (
        s.mean(starts, starts + _SPAN_S) for s in (sample.rates, sample.forces, sample.wheels)
    )
    moved = sample.fixes.at(starts + _SPAN_S) - sample.fixes.at(starts)
    speeds = wheels[:, 0] if len(sample.wheels) else np.hypot(*moved[:, :2].T) / _SPAN_S
    cornering = speeds * (rates @ imu.up)
    gentle, hard = np.abs(cornering) < _CORNERING_M_S2 / 2, np.abs(cornering) > _CORNERING_M_S2
    if min(gentle.sum(), hard.sum()) < _LEAST_SPANS:
        return Outcome(SUBJECT, "untested", "that takes bends and straights, and fixes or wheels")
    up = np.median(forces[gentle], axis=0)
    felt, cornering, up = forces[hard] - up, cornering[hard], up / np.linalg.norm(up)
    forward = np.cross(cornering @ felt, up)
    forward /= max(np.linalg.norm(forward), 1e-12)
    found = np.column_stack((forward, np.cross(up, forward), up))
    if np.sum((felt @ found[:, 1] - cornering) ** 2) > GOOD * (cornering @ cornering):
        return Outcome(SUBJECT, "untested", "it does not corner as a car does")
    # With no wheels, a vehicle may as well be driving in reverse, and the constraint holds either way.
    ways = np.array([found] if len(sample.wheels) else [found, found * (-1, -1, 1)])
    cosines = 0.5 * (np.einsum("tij,wij->tw", TURNS @ mount.rotation, ways) - 1)
    if cosines[0].max() > math.cos(_SAME_TURN):
        return Outcome(SUBJECT, "passed")
    angle = math.degrees(math.acos(max(cosines[0].max(), -1.0)))
    why = f"By the bends, the IMU's mounting on the vehicle is about {angle:.0f} degrees off the stated one."
    if cosines[:, 0].max() > math.cos(_SAME_TURN):
        turned = rounded(Pose(TURNS[cosines[:, 0].argmax()], np.zeros(3)) @ mount)
        remedy = {f"vehicle.body_from_vehicle.{name}": value for name, value in turned.items()}
        return Outcome(SUBJECT, "mistake", why, remedy)
    return Outcome(SUBJECT, "mistake", f"{why} Correct vehicle.body_from_vehicle, or the IMU's transform.")

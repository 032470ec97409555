"""Whether the platform rolls on wheels: the non-holonomic constraint on trial against the sensors.

A free filter, without the constraint, runs beside the wheeled one. The wheeled one's lead in log-likelihood
falls when it predicts the sensors worse, and when the constraint itself is strained. It rises when it
predicts them better, and with each manoeuvre that the constraint survives: driving straight proves nothing.
When the constraint is refuted the free filter takes over, and so the harm that it had done is gone.
"""

import math
from typing import Literal

import numpy as np

from msnav.fusion import mountings
from msnav.fusion.aids.standstill import TICK
from msnav.fusion.hypothesis import Hypothesis
from msnav.fusion.settings import VehicleSettings
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.ins.state import ACCELERATION, AGITATION

# These are differences in log-likelihood.
DECISIVE = 40.0  # by which a hypothesis must trail to be dropped
CONFIRMED = 30.0  # the most that the constraint may lead by, so that it can soon be refuted at any time
TAKEN_UP = 10.0  # from which it comes into use. It stays in use while it leads at all
ON_PROBATION = 20.0  # against the constraint when it is tried again
SUPPORT = 3.0  # for each m/s of change in velocity. It halves with each refutation

MANOEUVRE = (0.1, 1.5)  # m/s^2: less may be a tilt error, and more counts no more
SWAY = 0.08  # rad/s of roll and pitch, RMS, from which the constraint is too loose to be borne out
RENEWAL = 60 * SECOND  # a confirmed constraint's free twin sets out from it again this often
FIRST_RETRY = 30 * SECOND  # after the constraint is refuted. The wait doubles each time
AIDED = 2 * SECOND  # without a measurement for longer, nothing can bear the constraint out

Finding = Literal["untested", "confirmed", "refuted"]


class ConstraintTrial:
    def __init__(self, settings: VehicleSettings, testable: bool) -> None:
        """Where it is not ``testable`` by other sensors, the IMU alone must do."""
        self._settings, self._testable = settings, testable
        self.finding: Finding = "untested"
        self._lead, self._failures = 0.0, 0
        self.in_use = not testable
        self._acceleration = np.zeros(2)
        self._renew_at = self._retry_at = 0

    def review(self, wheeled: list[Hypothesis], free: list[Hypothesis]) -> list[Hypothesis]:
        """Takes both kinds each tick, each best first. Returns those that go on, the one in use first."""
        ins, stated = (wheeled or free)[0].ins, self._settings.wheeled
        aided = ins.stamp - ins.last_aided < AIDED or not self._testable
        if not wheeled:
            retry = stated is None and aided and ins.stamp >= self._retry_at and len(free) == 1
            return free + (self._on_probation(free[0]) if retry else [])
        assert wheeled[0].vehicle
        strain = wheeled[0].vehicle.strain
        self._lead = wheeled[0].evidence - free[0].evidence if free else CONFIRMED - strain
        self._acceleration += 0.1 * (ins.recent[ACCELERATION : ACCELERATION + 2] - self._acceleration)
        manoeuvre = (
            min(max(math.hypot(*self._acceleration) - MANOEUVRE[0], 0.0), MANOEUVRE[1]) * TICK / SECOND
        )
        support = SUPPORT * 0.5**self._failures * manoeuvre if aided and not strain else 0.0
        support /= 1.0 + (ins.recent[AGITATION] / SWAY**2) ** 2
        change = min(support, CONFIRMED - self._lead)
        for hypothesis in free:
            hypothesis.ins.kalman.log_likelihood -= change

        if self._lead + support >= CONFIRMED and free:
            self.finding = "confirmed"
            if stated:
                free = []
            elif aided and ins.stamp >= self._renew_at and len(wheeled) == 1:
                free, self._renew_at = [wheeled[0].variant(False, CONFIRMED)], ins.stamp + RENEWAL
        elif self._lead <= -DECISIVE:
            self.finding, self.in_use = "refuted", False
            if not stated:
                self._retry_at, self._failures = (
                    ins.stamp + (FIRST_RETRY << self._failures),
                    self._failures + 1,
                )
                return free
        self.in_use = self.finding != "refuted" and self._lead > (0.0 if self.in_use else TAKEN_UP)
        return wheeled + free if stated or self.in_use else free + wheeled

    def scores(self, hypotheses: list[Hypothesis]) -> Array:
        """Their log-likelihoods on one scale. The kind that is ruled out for now has minus infinity."""
        leads = {True: self._lead, False: 0.0}
        if self.finding == "refuted" and not self._settings.wheeled:
            leads[True] = -math.inf
        elif self.finding != "refuted" and self._settings.wheeled:
            leads[False] = -math.inf
        best = {h.wheeled: h.score for h in reversed(hypotheses)}
        return np.array([leads[h.wheeled] + h.score - best[h.wheeled] for h in hypotheses])

    def _on_probation(self, free: Hypothesis) -> list[Hypothesis]:
        mounting, given = mountings.from_motion(free.ins), self._settings.body_from_vehicle
        if mounting is None:
            return []
        self._lead = -ON_PROBATION
        return [free.variant(True, ON_PROBATION, None if free.vehicle else given.pose if given else mounting)]

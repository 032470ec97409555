"""GNSS as an aid: fuse good fixes, sit out false ones, and take it back after an outage."""

import math
from typing import NamedTuple

import numpy as np

from msnav.fusion.aids import gnss_models
from msnav.fusion.aids.gnss_epochs import Baseline, Position, Velocity
from msnav.fusion.filter import layout
from msnav.fusion.filter.inertial import InertialFilter
from msnav.fusion.filter.kalman import Gate, Observation
from msnav.fusion.settings import GnssSettings
from msnav.geometry.timescales import SECOND

GATE = Gate(soft=16.3, hard=40.0)  # the first is the 99.9 % point for three degrees of freedom
CODE_GATE = GATE._replace(scored=2)  # a code fix's height wanders too much to judge a hypothesis by
OUTAGE = 2 * SECOND  # after a silence this long, a disagreement is more likely the filter's fault
SETTLED = 3 * SECOND  # of agreement, after which a jump is more likely the fixes' fault
PATIENCE = SECOND
PATIENCE_AFTER_JUMP = 10 * SECOND  # fixes that jump and stay are held to be false for this long
JUMP_SIGMAS = 8.0
NEW_SOLUTION = 3.0  # a sigma that changes by this factor, as from fixed to float, comes with a new error
CARRIER_SIGMA = 0.2  # metres; a fix that claims less than this rests on carrier phase
WANDER_CAPS = (4.0, 300.0)  # how much more than it claims such a fix may wander, and a code fix, in variance
VELOCITY_DELAY_SIGMA = 0.1  # many receivers give the mean velocity since their last fix
UNSTATED_ARM_SIGMA = 0.1  # metres

_AXES = np.array((0, 0, 1))  # east and north share a noise


class _Dispute(NamedTuple):
    """A run of rejected fixes."""

    give_in: int  # the stamp from which fixes that agree with each other are taken back
    jumped: bool


class GnssAid:
    def __init__(self, ins: InertialFilter, settings: GnssSettings) -> None:
        self._ins, self._settings = ins, settings
        self.lever_arm = np.array(settings.lever_arm_m or (0.0, 0.0, 0.0))
        self.baseline = np.array(settings.second_lever_arm_m or self.lever_arm) - self.lever_arm
        self._last_fix, self._last_sigma = ins.stamp, 0.0
        self._last_miss = np.zeros(3)
        self._agreed_since = self._last_fused = ins.stamp
        self.arm_is_unknown = settings.lever_arm_m is None and settings.second_lever_arm_m is None
        ins.pivot = self.lever_arm
        self.datum: int | None = None  # the place of the state by which fixes lie off a map
        self._dispute: _Dispute | None = None
        ins.kalman.add_noise(layout.GNSS_ERROR, np.array((1.0, 1.0, 1.0, VELOCITY_DELAY_SIGMA**2)))
        ins.noise.free(layout.GNSS_POSITION, 2, 0.02, 1e3)
        ins.noise.free(layout.GNSS_VELOCITY, 2, 0.5, 1e3)

    def fuse_position(self, fix: Position) -> bool:
        ins = self._ins
        if self.arm_is_unknown and ins.heading_known:
            self._estimate_lever_arm()
        if fix.stamp - self._last_fix > OUTAGE:
            self._agreed_since = fix.stamp
            if self._dispute and self._dispute.jumped:  # any other goes on, or sparse fixes could never win
                self._dispute = None
        sigma = float(np.linalg.norm(fix.root)) / math.sqrt(3.0)
        ins.noise.cap(layout.GNSS_WANDER, 2, WANDER_CAPS[sigma > CARRIER_SIGMA])
        self._age_lasting_error(fix.stamp, sigma)
        measured = self._measure(fix)
        miss, change = np.linalg.norm(measured.residual), np.linalg.norm(measured.residual - self._last_miss)
        steady, self._last_miss = change < 0.5 * miss, measured.residual

        dispute, still_false = self._dispute, False
        if dispute and steady and fix.stamp >= dispute.give_in:
            self._take_back(float(miss), 0.0 if dispute.jumped else float(change))
        elif dispute and steady:
            # The gate widens while the filter coasts, and would soon let a false fix in.
            still_false = dispute.jumped
        if not still_false and ins.kalman.update(
            measured,
            layout.GNSS_POSITION + _AXES,
            CODE_GATE if sigma > CARRIER_SIGMA else GATE,
            relative=False,
        ):
            if dispute and steady:
                self._agreed_since = fix.stamp
            ins.last_aided, self._last_fused, self._dispute = fix.stamp, fix.stamp, None
            return True
        if dispute is None:
            sudden = change > max(JUMP_SIGMAS * sigma, 0.7 * miss)
            jumped = bool(sudden) and fix.stamp - self._agreed_since >= SETTLED
            self._dispute = _Dispute(fix.stamp + (PATIENCE_AFTER_JUMP if jumped else PATIENCE), jumped)
        return False

    def fuse_velocity(self, measured: Velocity) -> bool:
        ins = self._ins
        predicted, jacobian = gnss_models.antenna_velocity(ins.kalman.x, ins.recent, self.lever_arm)
        residual = measured.velocity - measured.axes.dot(predicted)
        update = Observation(residual, measured.axes.dot(jacobian), measured.root.copy())
        return ins.kalman.update(update, layout.GNSS_VELOCITY + _AXES[: len(residual)], GATE, relative=False)

    def fuse_baseline(self, measured: Baseline) -> bool:
        ins = self._ins
        predicted, jacobian = gnss_models.baseline(
            ins.kalman.x, ins.recent, self.baseline, measured.age, measured.turn
        )
        # A lasting error does not average out over the fixes that share it.
        noise = measured.root * math.sqrt(1.0 + 10.0 * self._settings.correlated_share)
        update = Observation(measured.vector - predicted, jacobian, noise)
        return ins.kalman.update(update, np.zeros(3, int), GATE, relative=False)

    def _estimate_lever_arm(self) -> None:
        """With no lever arm stated, the position put out is the antenna's, and the IMU's is what is in doubt.

        Even a few centimetres, if left out, pass for errors of the IMU when the platform turns fast.
        """
        kalman = self._ins.kalman
        G = UNSTATED_ARM_SIGMA * np.eye(len(kalman.x), 3, -layout.LEVER_ARM)
        G[:3] = -UNSTATED_ARM_SIGMA * self._ins.pose.rotation
        kalman.P += G @ G.T
        self.arm_is_unknown = False

    def _measure(self, fix: Position) -> Observation:
        ins, share = self._ins, self._settings.correlated_share
        predicted, jacobian = gnss_models.antenna_position(
            ins.kalman.x, ins.recent, self.lever_arm, math.sqrt(share) * fix.root
        )
        if self.datum is not None:
            predicted += ins.kalman.x[self.datum : self.datum + 3]
            jacobian[:, self.datum : self.datum + 3] = np.eye(3)
        return Observation(fix.position - predicted, jacobian, math.sqrt(1.0 - share) * fix.root)

    def _age_lasting_error(self, stamp: int, sigma: float) -> None:
        kalman, groups = self._ins.kalman, layout.GNSS_WANDER + _AXES
        kept = math.exp(-max(stamp - self._last_fix, 0) * 1e-9 / self._settings.correlation_s)
        if self._last_sigma and not 1.0 / NEW_SOLUTION < sigma / self._last_sigma < NEW_SOLUTION:
            kept, groups = 0.0, np.full(3, layout.FIXED)
        self._last_fix, self._last_sigma = stamp, sigma
        kalman.x[layout.GNSS_ERROR : layout.GNSS_ERROR + 3] *= kept
        rows = np.eye(3, layout.BASE_SIZE, layout.GNSS_ERROR) * kept
        kalman.predict(layout.GNSS_ERROR, rows, np.eye(3) * math.sqrt(1.0 - kept**2), groups)

    def _take_back(self, miss: float, change: float) -> None:
        """The fixes agree with each other, so the filter is what is wrong."""
        speed = 4.0 * change
        self._ins.reopen(
            self._last_fused, miss, speed, tilt=min(0.01 * speed, 0.1), heading=min(0.1 * speed, 0.5)
        )

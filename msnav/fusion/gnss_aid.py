"""GNSS as an aid: fuse good fixes, sit out false ones, and take it back after an outage."""

import math

import numpy as np

from msnav.fusion import gnss_models, layout
from msnav.fusion.gnss_epochs import Baseline, Position, Velocity
from msnav.fusion.inertial import InertialFilter
from msnav.fusion.kalman import Gate, Measured
from msnav.fusion.settings import GnssSettings
from msnav.geometry.timescales import SECOND

GATE = Gate(soft=16.3, hard=40.0)  # the first is the 99.9 % point for three degrees of freedom
OUTAGE = 2 * SECOND  # after a silence this long, a disagreement is more likely the filter's fault
PATIENCE_AFTER_OUTAGE = SECOND
PATIENCE_AFTER_JUMP = 10 * SECOND  # fixes that jump and stay are held to be false for this long
JUMP_SIGMAS = 8.0

_AXES = np.array((0, 0, 1))  # east and north share a noise


class GnssAid:
    def __init__(self, ins: InertialFilter, settings: GnssSettings) -> None:
        self._ins, self._settings = ins, settings
        self.lever_arm = np.array(settings.lever_arm_m or (0.0, 0.0, 0.0))
        self.baseline = np.array(settings.second_lever_arm_m or self.lever_arm) - self.lever_arm
        self._last_fix = ins.stamp
        self._last_miss = np.zeros(3)
        self._tracking = False
        self._give_in: int | None = None  # when a run of rejections ends in taking the fixes back
        self._jumped = False
        self._rejections = 0
        ins.kalman.widen(layout.GNSS_ERROR, np.ones(3))
        ins.noise.free(layout.GNSS_POSITION, 2, 0.02, 1e3)
        ins.noise.free(layout.GNSS_VELOCITY, 2, 0.5, 1e3)
        ins.noise.free(layout.GNSS_WANDER, 2, 1.0, 1e3)

    def fuse_position(self, fix: Position) -> bool:
        ins, silent = self._ins, fix.stamp - self._last_fix > OUTAGE
        self._age_lasting_error(fix.stamp)
        measured = self._measure(fix)
        miss, change = measured.residual, np.linalg.norm(measured.residual - self._last_miss)
        # The gate widens while the filter coasts, and would let a false fix in. It is false for as long as
        # it stays where it jumped to.
        still_false = self._jumped and not silent and change < 0.5 * np.linalg.norm(miss)
        self._last_miss = miss
        if self._give_in is not None and fix.stamp >= self._give_in and self._rejections >= 3 and not silent:
            if change < 0.5 * np.linalg.norm(miss):
                self._take_back(float(np.linalg.norm(miss)), float(change))
                still_false = False
        if not still_false and ins.kalman.update(
            measured, layout.GNSS_POSITION + _AXES, GATE, relative=False
        ):
            ins.last_aided, self._give_in, self._rejections = fix.stamp, None, 0
            self._tracking, self._jumped = self._tracking or not silent, False
            return True
        if self._give_in is None or silent:
            sigma = np.linalg.norm(fix.root) / math.sqrt(3.0)
            sudden = change > max(JUMP_SIGMAS * sigma, 0.7 * np.linalg.norm(miss))
            self._jumped = bool(self._tracking and not silent and sudden)
            self._give_in = fix.stamp + (PATIENCE_AFTER_JUMP if self._jumped else PATIENCE_AFTER_OUTAGE)
            self._rejections = 0
        self._rejections += 1
        return False

    def fuse_velocity(self, measured: Velocity) -> bool:
        ins = self._ins
        predicted, jacobian = gnss_models.antenna_velocity(ins.kalman.values, ins.recent, self.lever_arm)
        residual = measured.velocity - measured.axes.dot(predicted)
        update = Measured(residual, measured.axes.dot(jacobian), measured.root.copy())
        return ins.kalman.update(update, layout.GNSS_VELOCITY + _AXES[: len(residual)], GATE, relative=False)

    def fuse_baseline(self, measured: Baseline) -> bool:
        ins = self._ins
        predicted, jacobian = gnss_models.baseline(
            ins.kalman.values, ins.recent, self.baseline, measured.age, measured.turn
        )
        # A lasting error does not average out over the fixes that share it.
        noise = measured.root * math.sqrt(1.0 + 10.0 * self._settings.correlated_share)
        update = Measured(measured.vector - predicted, jacobian, noise)
        return ins.kalman.update(update, np.zeros(3, int), GATE, relative=False)

    def _measure(self, fix: Position) -> Measured:
        ins, share = self._ins, self._settings.correlated_share
        predicted, jacobian = gnss_models.antenna_position(
            ins.kalman.values, ins.recent, self.lever_arm, math.sqrt(share) * fix.root
        )
        return Measured(fix.position - predicted, jacobian, math.sqrt(1.0 - share) * fix.root)

    def _age_lasting_error(self, stamp: int) -> None:
        kept = math.exp(-max(stamp - self._last_fix, 0) * 1e-9 / self._settings.correlation_s)
        kalman, self._last_fix = self._ins.kalman, stamp
        kalman.values[layout.GNSS_ERROR : layout.GNSS_ERROR + 3] *= kept
        rows = np.eye(3, layout.BASE_SIZE, layout.GNSS_ERROR) * kept
        kalman.move(layout.GNSS_ERROR, rows, np.eye(3) * math.sqrt(1.0 - kept**2), layout.GNSS_WANDER + _AXES)

    def _take_back(self, miss: float, change: float) -> None:
        """The fixes agree with each other, so the filter is what is wrong."""
        if self._jumped:
            self._ins.reopen(position=miss, velocity=0.0, tilt=0.0, heading=0.0)
        else:
            speed = 4.0 * change
            self._ins.reopen(miss, speed, tilt=min(0.01 * speed, 0.1), heading=min(0.1 * speed, 0.5))

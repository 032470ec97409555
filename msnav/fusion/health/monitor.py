"""A stage under watch: find the sensor that the others contradict, leave it out, and take it back.

The stage is copied every few seconds, and what it is fed is kept. When a sensor does not fit, the last
stretch is run again from the oldest copy, once without each sensor. If everything fits without exactly one of
them, that run takes the stage's place, which also undoes the harm. Later the same stretch is run with the
sensor, to see whether it has recovered. So a healthy run pays only for the copies.
"""

import copy
from collections import Counter, deque
from dataclasses import dataclass, field, replace

import numpy as np

from msnav.core.estimates import Estimate
from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import MapMatch, OdometryUpdate, WheelSpeed
from msnav.fusion.aids.gnss import OUTAGE
from msnav.fusion.aids.gnss_epochs import GnssEpoch, Position
from msnav.fusion.health.residuals import ResidualTests
from msnav.fusion.health.verdict import Findings
from msnav.fusion.stage import Stage
from msnav.geometry.timescales import SECOND

COPY_EVERY = 8 * SECOND
COPIES = 3
HISTORY = (COPIES + 1) * COPY_EVERY  # of IMU samples that must be at hand
TRIAL_EVERY = 8 * SECOND  # at most. The wait doubles while trials settle nothing
LONGEST_WAIT = 64 * SECOND
LONGEST_WITHOUT_FIXES = 120 * SECOND  # by then the drift may be why they do not fit
LOST_AGAIN = (3, 20 * SECOND)  # a filter that is lost this often in this time cannot be trusted
MISFIT_SHARE = 0.1  # of a sensor's measurements in a trial, which may be rejected

_ADVICE = "Check its mounting, its clock, its axes and its stated sigma. `msnav inspect` tests for these"
_MISFITS = {
    "rejected": "its measurements disagree with the filter, and are rejected",
    "often rejected": f"over a quarter of its measurements are rejected. {_ADVICE}",
    "noisy": f"it is far noisier than stated, or than the other sensors allow. {_ADVICE}",
}


@dataclass(slots=True)
class _Call:
    """One call to the stage."""

    kind: str  # "predict", "tick", "estimate", "settled", or the name of the sensor whose measurement it is
    stamp: int = 0
    measurement: OdometryUpdate | GnssEpoch | MapMatch | None = None
    wheel: WheelSpeed | None = None


@dataclass
class _Stretch:
    before: Stage
    first: int
    steps: list[_Call] = field(default_factory=list)


class Monitor:
    def __init__(self, stage: Stage, findings: Findings, may_replay: bool) -> None:
        """It ``may_replay`` only where all that the stage is fed goes through this object."""
        self.stage, self.left_out = stage, ""
        self._findings, self._may_replay = findings, may_replay
        self._residuals = ResidualTests()
        self._stretches: deque[_Stretch] = deque(maxlen=COPIES)
        self._heard: dict[str, int] = {}
        self._losses: deque[int] = deque(maxlen=LOST_AGAIN[0])
        self._trial_at, self._wait, self._outage_ended = 0, TRIAL_EVERY, 0
        self._left_out_at = 0
        self._fix_miss, self._fix_stamp = np.zeros(3), 0

    def predict(self, imu: ImuBuffer, stamp: int) -> None:
        self._keep(_Call("predict", stamp))
        self.stage.predict(imu, stamp)

    def fuse(self, sensor: str, measurement: OdometryUpdate | GnssEpoch | MapMatch) -> bool | None:
        """False also for a sensor that is left out."""
        self._keep(_Call(sensor, measurement=measurement))
        if isinstance(measurement, Position):
            if measurement.stamp - self._fix_stamp > OUTAGE and self._fix_stamp:
                self._outage_ended = measurement.stamp
            self._fix_stamp, best = measurement.stamp, self.stage.best
            if self.left_out == "gnss":
                self._fix_miss = measurement.position - best.ins.pose.apply(best.gnss.lever_arm)
        return self._heard_from(sensor, _fuse(self.stage, sensor, measurement, self.left_out))

    def tick(self, imu: ImuBuffer, wheel: WheelSpeed | None) -> bool | None:
        self._keep(_Call("tick", wheel=wheel))
        fused = self.stage.tick(imu, None if self.left_out == "odometer" else wheel)
        if wheel:
            fused = self._heard_from("odometer", False if self.left_out == "odometer" else fused)
        self._review(imu)
        return fused

    def estimate(self) -> Estimate:
        """While the fixes are left out, three sigmas still reach them, in case they are right."""
        self._keep(_Call("estimate"))
        estimate = self.stage.estimate()
        if self.left_out != "gnss":
            return estimate
        covariance = estimate.covariance.copy()
        covariance[:3, :3] += np.outer(self._fix_miss, self._fix_miss) / 9.0
        return replace(estimate, covariance=covariance)

    def note_settled(self) -> None:
        self._keep(_Call("settled"))
        self.stage.note_settled()

    def _keep(self, step: _Call) -> None:
        if self._stretches:
            self._stretches[-1].steps.append(step)

    def _heard_from(self, sensor: str, fused: bool | None) -> bool | None:
        if fused is not None:
            self._heard[sensor] = self.stage.best.ins.stamp
            if sensor != self.left_out:
                self._residuals.add(sensor, self._heard[sensor], fused)
        return fused

    def _review(self, imu: ImuBuffer) -> None:
        best, note = self.stage.best, self._findings.note
        now, misfits = best.ins.stamp, self._residuals.misfits(best)
        lost = best.ins.lost_at > now - SECOND // 10
        if lost and (not self._losses or self._losses[-1] != best.ins.lost_at):
            self._losses.append(best.ins.lost_at)
        suspects = {sensor for sensor, stamp in self._heard.items() if now - stamp < COPY_EVERY}
        if now >= self._trial_at and self._stretches:
            if self.left_out:
                self._retry(imu, now)
            elif len(suspects) > 1 and (lost or set(misfits.values()) - {"rejected"}):
                self._find_culprit(imu, suspects, now)
            if self.stage.best is not best:
                return
        if (
            self._may_replay
            and len(suspects) > 1
            and (not self._stretches or now - self._stretches[-1].first >= COPY_EVERY)
        ):
            self._stretches.append(_Stretch(copy.deepcopy(self.stage), now))

        if self.left_out:
            note(
                now,
                "degraded",
                self.left_out,
                f"the other sensors contradict it, so it is left out. {_ADVICE}",
            )
        for sensor, misfit in misfits.items():
            note(now, "degraded", sensor, _MISFITS[misfit])
        if best.saturation.sensor:
            reason = f"the {best.saturation.sensor} is saturated, so motion is missed. Give it a wider range"
            note(now, "degraded", "imu", reason)
        if lost:
            reason = "it had drifted beyond its sigma, and has been set back onto the sensors"
            note(now, "degraded", "filter", reason, best.ins.lost_since)
        again = lost and len(self._losses) == LOST_AGAIN[0] and now - self._losses[0] < LOST_AGAIN[1]
        if again or any(misfit == "noisy" for misfit in misfits.values()):
            reason = "the sensors contradict each other or the IMU, and no single one is to blame"
            note(now, "unreliable", "filter", reason, self._losses[0] if again else None)

    def _find_culprit(self, imu: ImuBuffer, suspects: set[str], now: int) -> None:
        # After an outage, or with no other sensor that sees turns, the fixes may be right and the gyro wrong.
        fresh = self._outage_ended >= self._stretches[0].first - COPY_EVERY
        witnessed = suspects & {"lidar", "stereo"} or suspects >= {"gnss_velocity", "odometer"}
        passed = {sensor: stage for sensor in sorted(suspects) if (stage := self._replay(imu, sensor))}
        if len(passed) == 1 and ("gnss" not in passed or (witnessed and not fresh)):
            (self.left_out, stage), self._left_out_at = passed.popitem(), now
            self._adopt(stage)
        self._trial_at, self._wait = now + self._wait, min(2 * self._wait, LONGEST_WAIT)

    def _retry(self, imu: ImuBuffer, now: int) -> None:
        """On the latest whole stretch, with the sensor."""
        if now - self._stretches[-1].first < COPY_EVERY:
            return
        while len(self._stretches) > 1:
            self._stretches.popleft()
        stage = self._replay(imu, "")
        if stage or (self.left_out == "gnss" and now - self._left_out_at > LONGEST_WITHOUT_FIXES):
            self.left_out = ""
            self._adopt(stage or self.stage)

    def _adopt(self, stage: Stage) -> None:
        self.stage, self._residuals, self._wait = stage, ResidualTests(), TRIAL_EVERY
        self._fix_miss = np.zeros(3)
        self._stretches.clear()
        self._losses.clear()

    def _replay(self, imu: ImuBuffer, without: str) -> Stage | None:
        """The stage as it would now be without a sensor, if all the others then fit."""
        if self.stage.best.ins.stamp - self._stretches[0].first > HISTORY:
            return None
        stage, residuals, fates = (
            copy.deepcopy(self._stretches[0].before),
            ResidualTests(),
            Counter[tuple[str, bool]](),
        )
        for step in (step for stretch in self._stretches for step in stretch.steps):
            sensor, fused = step.kind, None
            if step.kind == "predict":
                stage.predict(imu, step.stamp)
            elif step.kind == "tick":
                sensor, fused = "odometer", stage.tick(imu, None if without == "odometer" else step.wheel)
            elif step.measurement:
                fused = _fuse(stage, sensor, step.measurement, without)
            elif step.kind == "settled":
                stage.note_settled()
            elif stage.best.ins.kalman.record.keep:
                stage.estimate()
            if fused is not None and sensor != without:
                residuals.add(sensor, stage.best.ins.stamp, fused)
                fates[sensor, fused] += 1
        rejected = any(
            not ok and n > MISFIT_SHARE * (n + fates[name, True]) for (name, ok), n in list(fates.items())
        )
        lost = stage.best.ins.lost_at > self._stretches[0].first
        return stage if fates and not (rejected or lost or residuals.misfits(stage.best)) else None


def _fuse(
    stage: Stage, sensor: str, measurement: OdometryUpdate | GnssEpoch | MapMatch, left_out: str
) -> bool | None:
    if sensor != left_out:
        return stage.fuse(measurement)
    if isinstance(measurement, OdometryUpdate):  # its next step must find an anchor
        stage.fuse(OdometryUpdate.invalid(measurement.source, measurement.stamp, measurement.pose))
    return False

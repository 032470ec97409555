"""The whole of fusion behind one call: measurements in, in any order; epochs out, at a steady rate."""

import math
from collections import Counter
from typing import Any, Protocol

import numpy as np

from msnav.core.estimates import Epoch, Estimate, History
from msnav.core.limits import MAX_GAP_S
from msnav.core.measurements import (
    SENSORS,
    GnssFix,
    GnssReading,
    ImuSample,
    InitialState,
    MapMatch,
    OdometryUpdate,
    WheelSpeed,
)
from msnav.errors import InputError
from msnav.fusion import start
from msnav.fusion.aids.control import ControlPoint
from msnav.fusion.aids.gnss_epochs import GnssEpochs, Position
from msnav.fusion.aids.standstill import TICK
from msnav.fusion.backward import Opening
from msnav.fusion.cascade import Cascade
from msnav.fusion.filter.inertial import Start
from msnav.fusion.filter.smoother import RtsSmoother, history_of
from msnav.fusion.health.monitor import HISTORY
from msnav.fusion.health.verdict import Findings, Span
from msnav.fusion.hypothesis import FilterSettings
from msnav.fusion.sequencer import ROUNDING, Aiding, Sequencer, stream_of
from msnav.fusion.warm_up import warm_up as warm_up
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.ins.mechanization import GAP
from msnav.ins.settings import StartState
from msnav.ins.state import ATTITUDE

_IMU_KEPT = HISTORY + 2 * SECOND  # behind the filter
_LONGEST_WAIT = 15 * SECOND  # for an odometry's first pose, at which a run with no place on Earth begins
_SETTLED_HEADING = math.radians(2.0)  # one sigma, from which the filter is as good as linear
_LONGEST_SETTLING = 60 * SECOND  # after the heading is first set


class NavigatorSettings(FilterSettings, Protocol):
    @property
    def start(self) -> StartState | None: ...


class Navigator:
    """Runs the cascade a little behind the newest data.

    It starts from an ``InitialState``, or ``settings.start``, or the first GNSS fix. With none of them it
    starts where it is, and ``frame`` stays None. If a first fix comes after that, ``map`` begins anew there.

    With the sensor "map" it runs in that map's frame, and gives no epoch until a match or a fix places it.
    """

    def __init__(self, settings: NavigatorSettings, sensors: frozenset[str], smooth: bool = False) -> None:
        self.frame: LocalFrame | None = None
        self.counts: Counter[str] = Counter()
        self._settings, self._sensors, self._smooth = settings, sensors, smooth
        self._queue = Sequencer(sensors, settings.fusion.max_lag_s, self.counts)
        self._period = round(SECOND / settings.fusion.output_rate_hz)
        self._findings = Findings()
        self._given: InitialState | None = None
        self._cascade: Cascade | None = None
        self._gnss: GnssEpochs | None = None
        self._first_fix: int | None = None
        # Only a run that has to find its place from GNSS needs its opening navigated again.
        self._opening = (
            Opening(settings, sensors, self._period)
            if smooth and sensors & {"gnss", "map"} == {"gnss"}
            else None
        )
        self._settle_by: int | None = None
        self._placed = "map" not in sensors
        self._earlier: list[History] = []  # smoothed, from before each restart in a map
        self._next_tick = self._next_output = self._last_output = 0
        self._due = 0  # the horizon at which there is next something to do

    def resume(self, estimate: Estimate, frame: LocalFrame | None) -> None:
        """Carry on from another navigator's estimate. Call it before the first ``push``."""
        sigmas = np.sqrt(estimate.covariance.diagonal()[:9])
        known = bool(sigmas[8] < 1.0)  # else the heading was still provisional
        sigmas[8] = sigmas[8] if known else 1e-4
        self._launch(Start(estimate.stamp, frame, estimate.pose, estimate.velocity, sigmas, known))
        self._placed = True
        self._gnss = GnssEpochs(self._settings.gnss, frame, self.counts) if frame else None

    def push(self, measurement: ImuSample | InitialState | Aiding) -> list[Epoch]:
        if isinstance(measurement, ImuSample):
            self._queue.add_imu(measurement)
        elif isinstance(measurement, InitialState):
            self._given = self._given or measurement
        elif self._uses(measurement):
            self._queue.add(measurement)
        horizon = self._queue.horizon
        return self._run(horizon) if horizon >= self._due else []

    def flush(self, overrun: int = 0) -> list[Epoch]:
        """Run to the end of the data, and ``overrun`` nanoseconds past the IMU's if that is no gap."""
        newest = self._queue.imu.latest
        end = max(newest, newest + overrun * (overrun <= GAP), self._queue.last_stamp(up_to=newest + GAP))
        epochs = self._run(end, flushing=True)
        if self._cascade and self._placed and end - self._last_output > ROUNDING:
            epochs.append(self._output(self._cascade, end))
        return epochs

    def smoothed(self) -> History | None:
        """Every epoch, also from before the first fix, given all the data. Needs ``smooth=True``."""
        if not self._cascade:
            return None
        if self._settle_by and self._opening and self._opening.end is None:
            self._settle(self._cascade, self._opening)
        best = self._cascade.final.best
        smoother = RtsSmoother(best.ins.kalman)
        rest = history_of(smoother.estimates())
        opening = (
            self._opening.smoothed(best, *smoother.settled) if self._opening and smoother.settled else None
        )
        parts = [part for part in (*self._earlier, opening, rest) if part]
        return History.joined(parts) if rest else None

    def faults(self) -> dict[str, str]:
        """What is wrong with each sensor at present."""
        rejected = self._cascade.faults() if self._cascade else {}
        return rejected | self._findings.current(self._queue.now) | self._queue.faults()

    def verdict(self) -> dict[str, Any]:
        if not self._cascade:
            return self._findings.verdict()
        whole, aids = (self._cascade.began, self._queue.now), sorted(self._sensors & set(SENSORS) - {"imu"})
        idle = {aid: "none of its measurements was fused" for aid in aids if not self.counts[f"{aid}.fused"]}
        if not aids:
            idle = {"imu": "no other sensor aids it, so the position drifts without bound"}
        return self._findings.verdict(*(Span(*whole, "degraded", *finding) for finding in idle.items()))

    def calibration(self) -> dict[str, Any]:
        return self._cascade.final.best.calibration() if self._cascade else {}

    def _uses(self, measurement: Aiding) -> bool:
        name = stream_of(measurement)
        return ("gnss" if name.startswith("gnss") else name) in self._sensors

    def _run(self, horizon: int, flushing: bool = False) -> list[Epoch]:
        queue, epochs = self._queue, []
        if not queue.imu.size or not (self._cascade or self._begin(horizon, flushing)):
            return []
        while cascade := self._cascade:
            stamp, due = queue.next_stamp, min(self._next_tick, self._next_output)
            if stamp is not None and stamp <= min(due, horizon):
                self._apply(cascade, queue.pop())
            elif due > horizon:
                self._due = due
                break
            elif due == self._next_tick:
                self._predict(cascade, due)
                cascade.tick(queue.imu)
                self._next_tick += TICK
            else:
                epoch = self._output(cascade, due)
                epochs += [epoch] * self._placed
                self._next_output += self._period
            if self._cascade is not cascade and "map" not in self._sensors:
                epochs.clear()
        return epochs

    def _begin(self, horizon: int, flushing: bool) -> bool:
        imu, settings = self._queue.imu, self._settings
        first = int(imu.stamps[0])
        given = settings.start.at(first) if settings.start else self._given
        given = None if "map" in self._sensors else given  # it only tells the localizer where to look
        if given and abs(given.stamp - first) > MAX_GAP_S * SECOND:
            raise InputError(
                f"The given start is {abs(given.stamp - first) / SECOND:.0f} s from the first IMU sample. "
                "Correct start.time_s, or leave it out."
            )
        if given and horizon >= given.stamp:
            self._launch(start.given(given, settings.fusion.start_sigma, imu))
            self._gnss, self._opening = GnssEpochs(settings.gnss, given.frame, self.counts), None
        elif not given and (flushing or imu.latest - first > settings.fusion.max_lag_s * SECOND):
            # That wait gave an InitialState the time to arrive.
            stamp = min(first + start.LEVELLING, imu.latest)
            if self._sensors & {"lidar", "stereo"}:  # coasting at an unknown speed would only lose the origin
                aided = self._queue.first_stamp_from(stamp)
                if aided is not None and aided <= min(horizon, first + _LONGEST_WAIT):
                    stamp = aided
                elif not flushing and horizon < first + _LONGEST_WAIT:
                    return False
            self._launch(start.anywhere(stamp, imu, at_rest=self._sensors <= {"imu"}))
        return self._cascade is not None

    def _launch(self, begin: Start | None) -> None:
        if begin:
            self._cascade = Cascade(
                begin, self._settings, self._sensors, self._smooth, self.counts, self._findings
            )
            self.frame, self._queue.now = begin.frame, begin.stamp
            self._next_output, self._next_tick = begin.stamp, begin.stamp + TICK

    def _predict(self, cascade: Cascade, stamp: int) -> None:
        queue = self._queue
        if stamp > queue.now:
            cascade.predict(queue.imu, stamp)
            queue.now = stamp
            if not self._opening or self._opening.end:
                queue.imu.keep_from = stamp - _IMU_KEPT

    def _output(self, cascade: Cascade, stamp: int) -> Epoch:
        self._predict(cascade, stamp)
        self._last_output = stamp
        epoch = cascade.epoch(self._queue.imu)
        if (
            self._opening
            and self._opening.end is None
            and self.frame
            and cascade.final.best.ins.heading_known
        ):
            self._settle_by = self._settle_by or stamp + _LONGEST_SETTLING
            if (
                stamp >= self._settle_by
                or epoch.fused.covariance[ATTITUDE + 2, ATTITUDE + 2] < _SETTLED_HEADING**2
            ):
                self._settle(cascade, self._opening)
        return epoch

    def _settle(self, cascade: Cascade, opening: Opening) -> None:
        cascade.monitor.note_settled()
        opening.close(self._last_output, self._queue.imu)

    def _apply(self, cascade: Cascade, measurement: Aiding | None) -> None:
        if self._opening:
            self._opening.add(measurement)
        if isinstance(measurement, GnssReading):
            self._apply_gnss(measurement)
        elif measurement and measurement.stamp < self._queue.now - ROUNDING:
            self.counts[f"{stream_of(measurement)}.before_start"] += 1
            if isinstance(measurement, OdometryUpdate):
                cascade.show(measurement)
        elif isinstance(measurement, MapMatch):
            self._apply_match(cascade, measurement)
        elif isinstance(measurement, WheelSpeed):
            cascade.add_wheel(measurement)
        elif isinstance(measurement, ControlPoint):
            self._predict(cascade, measurement.stamp)
            cascade.fuse_control(measurement)
        elif measurement:
            self._predict(cascade, measurement.stamp)
            cascade.fuse_odometry(measurement)

    def _apply_match(self, cascade: Cascade, match: MapMatch) -> None:
        if match.frame and self._gnss is None:
            self._gnss = GnssEpochs(self._settings.gnss, match.frame, self.counts)
        self._predict(cascade, match.stamp)
        if (self._placed and cascade.fuse_match(match)) or not match.valid:
            return
        if self._placed:
            self.counts["map.restarts"] += 1
            self._earlier = [history] if self._smooth and (history := self.smoothed()) else []
        else:
            self._findings = Findings()  # nothing before this was put out
        self._launch(start.in_map(match))
        self._placed, self._next_output = True, max(self._next_output, self._last_output + 1)
        if self._cascade:
            self._cascade.fuse_match(match)

    def _apply_gnss(self, message: GnssReading) -> None:
        name, settings, imu = stream_of(message), self._settings.gnss, self._queue.imu
        if self._first_fix is None and name == "gnss":
            self._first_fix = message.stamp
        elapsed = (message.stamp - (self._first_fix or message.stamp)) / SECOND
        if any(first <= elapsed < last for first, last in settings.outages_s):
            self.counts[f"{name}.withheld"] += 1
            return
        if (
            self._gnss is None
            and isinstance(message, GnssFix)
            and name == "gnss"
            and "map" not in self._sensors
        ):
            origin = LocalFrame(message.latitude, message.longitude, message.height)
            self._gnss = GnssEpochs(settings, origin, self.counts)
        if self._gnss is None or message.stamp < self._queue.now - ROUNDING:
            self.counts[f"{name}.before_start"] += 1
            return
        for epoch in self._gnss.convert(message, imu):
            if self._opening:
                self._opening.add(epoch)
            if self.frame is None and isinstance(epoch, Position):
                self._launch(start.at_fix(epoch, self._gnss.frame, imu, settings))
                self._placed |= self.frame is not None
            if self.frame and self._cascade:
                self._predict(self._cascade, epoch.stamp)
                self._cascade.fuse_gnss(epoch)

"""The two stages and the IMU alone, run side by side on measurements that are already in order.

Stage 1 fuses everything but stereo; stage 2 adds stereo. Stage 2 takes stage 1's measurements, not its
output: that output's errors last, and fusing it as fresh evidence would understate the final error. In that
it departs from the cascade of Abdelaziz and El-Rabbany (2023), which it otherwise follows.
"""

import logging
from collections import Counter, deque

import numpy as np

from msnav.core.estimates import Epoch
from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import MapMatch, OdometryUpdate, WheelSpeed
from msnav.fusion.aids.control import ControlPoint, fuse_control
from msnav.fusion.aids.gnss_epochs import Baseline, GnssEpoch, Position, Velocity
from msnav.fusion.aids.gnss_heading import Bearing, is_contradicted
from msnav.fusion.aids.map_match import LOST
from msnav.fusion.aids.vehicle import mean_speed
from msnav.fusion.filter.inertial import Start
from msnav.fusion.health.monitor import Monitor
from msnav.fusion.health.verdict import Findings
from msnav.fusion.hypothesis import FilterSettings
from msnav.fusion.stage import Stage
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.ins import state
from msnav.ins.mechanization import advance

_SETTLED_SPEED = 0.3  # m/s, one sigma, from which the IMU alone can take over a start that was not given
_GNSS_STREAMS = {Position: "gnss", Velocity: "gnss_velocity", Baseline: "gnss2", Bearing: "gnss_heading"}
_TROUBLE = 10  # measurements in a row
_CONTRADICTED = "the filter was further from the matches than its sigma allows, and starts again at them"
_WRONG_HEADING = (
    "the receiver's heading disagrees with the other measurements. Check gnss.heading_offset_deg and "
    "input.gnss_heading_axes"
)
_NOT_WHEELED = (
    "vehicle.wheeled is true, but the platform slides sideways or leaves the ground. Leave the setting out, "
    "and the data will decide"
)

log = logging.getLogger(__name__)


class Cascade:
    def __init__(
        self,
        start: Start,
        settings: FilterSettings,
        sensors: frozenset[str],
        smooth: bool,
        counts: Counter[str],
        findings: Findings,
    ) -> None:
        may_replay = not sensors & {"control", "map"}
        self.monitor = Monitor(Stage(start, settings, sensors, smooth), findings, may_replay)
        self._findings = findings
        both = {"lidar", "stereo"} <= sensors
        self._first = Stage(start, settings, sensors - {"stereo"}, False) if both else None
        self._counts, self.began = counts, start.stamp
        self._wheeled, self._finding = settings.vehicle.wheeled, self.final.trial.finding
        self._trouble: dict[str, tuple[str, int]] = {}
        self._wheels: list[WheelSpeed] = []
        self._map_from_source: dict[str, Pose] = {}
        self._updates: deque[OdometryUpdate] = deque(maxlen=1000)
        self._unaided: Array | None = None  # the state of the IMU alone
        self._unaided_recent, self._unaided_stamp = np.zeros(state.RECENT_SIZE), start.stamp
        self._start_given = start.heading_known and start.frame is not None

    @property
    def final(self) -> Stage:
        return self.monitor.stage

    @property
    def _stages(self) -> list[Stage]:
        return [self.final, self._first] if self._first else [self.final]

    def predict(self, imu: ImuBuffer, stamp: int) -> None:
        self.monitor.predict(imu, stamp)
        if self._first:
            self._first.predict(imu, stamp)

    def fuse_odometry(self, update: OdometryUpdate) -> None:
        if self._first and update.source == "lidar":
            self._first.fuse(update)
        ins = self.final.best.ins
        if update.source not in self._map_from_source and ins.heading_known:
            self._map_from_source[update.source] = ins.pose @ update.pose.inverse()
        self._count(
            update.source, self.monitor.fuse(update.source, update), "invalid" if not update.valid else None
        )
        self._updates.append(update)

    def fuse_gnss(self, epoch: GnssEpoch) -> None:
        name = _GNSS_STREAMS[type(epoch)]
        self._count(name, self.monitor.fuse(name, epoch))
        if self._first and name != self.monitor.left_out:
            self._first.fuse(epoch)
        if isinstance(epoch, Bearing) and name != self.monitor.left_out and is_contradicted(self._counts):
            self._findings.note(epoch.stamp, "unreliable", name, _WRONG_HEADING, self.began)

    def fuse_control(self, point: ControlPoint) -> None:
        fused, *_ = [
            fuse_control(hypothesis.ins, point) for stage in self._stages for hypothesis in stage.hypotheses
        ]
        self._count("control", fused)

    def fuse_match(self, match: MapMatch) -> bool:
        """False if the filter is so far from the match that it must start again there."""
        self._count("map", self.monitor.fuse("map", match))
        if self._first:
            self._first.fuse(match)
        aid = self.final.best.map
        assert aid is not None
        if aid.lost:
            self._findings.note(match.stamp, "degraded", "map", LOST)
        elif aid.disagrees and self.final.best.ins.heading_known:
            self._findings.note(match.stamp, "unreliable", "map", _CONTRADICTED, aid.fused_at)
        return not aid.disagrees

    def add_wheel(self, wheel: WheelSpeed) -> None:
        self._wheels.append(wheel)

    def show(self, update: OdometryUpdate) -> None:
        """Put an update from just before the start on its source's track."""
        self._updates.append(update)

    def tick(self, imu: ImuBuffer) -> None:
        wheel, count = mean_speed(self._wheels), len(self._wheels)
        self._wheels = []
        fused = self.monitor.tick(imu, wheel)
        if self._first:
            self._first.tick(imu, None if self.monitor.left_out == "odometer" else wheel)
        if self._wheeled and self.final.trial.finding == "refuted":
            self._findings.note(self.final.best.ins.stamp, "unreliable", "vehicle", _NOT_WHEELED)
        for _ in range(count):
            self._count("odometer", fused)
        if self.final.best.ins.heading_known and self._wheeled is not False:
            self._counts["constraint.fused" if self.final.best.wheeled else "constraint.left_out"] += 1
        if self.final.trial.finding != self._finding:
            self._finding = self.final.trial.finding
            self._tell_of_wheels((self.final.best.ins.stamp - self.began) / SECOND)

    def _tell_of_wheels(self, seconds: float) -> None:
        if self._wheeled:
            return
        if self._finding == "refuted":
            log.info("At %.0f s the platform does not move as if on wheels, so that is not assumed.", seconds)
        else:
            log.info("At %.0f s the platform has been found to move on wheels, so that is used.", seconds)

    def epoch(self, imu: ImuBuffer) -> Epoch:
        fused, anchors, placed = self.monitor.estimate(), self._map_from_source, []
        for _ in range(len(self._updates)):
            update = self._updates.popleft()
            if update.source in anchors:
                placed.append((update, anchors[update.source] @ update.pose))
            else:
                self._updates.append(update)
        return Epoch(fused, self._first.estimate() if self._first else fused, self._imu_alone(imu), placed)

    def faults(self) -> dict[str, str]:
        return {
            name: f"its last {run} measurements were {what}"
            for name, (what, run) in self._trouble.items()
            if run >= _TROUBLE
        }

    def _imu_alone(self, imu: ImuBuffer) -> Pose:
        """From a given start; or else from the fused state, once that is aligned and moves off."""
        best = self.final.best
        ins, start, self._unaided_stamp = best.ins, self._unaided_stamp, best.ins.stamp
        if self._unaided is not None:
            advance(
                self._unaided,
                self._unaided_recent,
                ins.earth,
                imu.stamps,
                imu.samples,
                imu.size,
                start,
                ins.stamp,
            )
            return state.pose_of(self._unaided)
        settled = ins.heading_known and ins.kalman.sigma(state.VELOCITY, 3).max() < _SETTLED_SPEED
        moving = np.linalg.norm(ins.kalman.x[state.VELOCITY : state.VELOCITY + 3]) > _SETTLED_SPEED
        if self._start_given or (settled and moving):
            self._unaided = ins.kalman.x[: state.FULL_SIZE].copy()
        return ins.pose

    def _count(self, name: str, fused: bool | None, trouble: str | None = None) -> None:
        if fused is not None:
            self._counts[f"{name}.{'fused' if fused else 'rejected'}"] += 1
        trouble = "rejected" if fused is False else trouble
        self._trouble[name] = (trouble, self._trouble.get(name, ("", 0))[1] + 1) if trouble else ("", 0)

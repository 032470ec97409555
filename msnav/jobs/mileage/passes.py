"""The two passes of the filter: one on the odometer, and one on the corrected mileage."""

from __future__ import annotations

import heapq
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from operator import attrgetter

import numpy as np

from msnav.core.estimates import History
from msnav.core.measurements import InitialState, Measurement, WheelSpeed
from msnav.errors import InputError
from msnav.formats.recording import Recording
from msnav.fusion.aids.control import ControlPoint
from msnav.fusion.settings import StartSigma
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.offline import process
from msnav.results.run import Run
from msnav.settings import Settings
from msnav.survey.mileage.chainage import Chainage
from msnav.survey.mileage.targets import Target, in_body, start_from
from msnav.survey.mileage.travel import Travel, measure_travel

log = logging.getLogger("msnav.mileage")

Progress = Callable[[float], None]

_SPEED_SIGMA = 0.015  # m/s, of the corrected speed
_SCALE_PPM = 500.0  # what is left of the scale error
_START_SIGMA = StartSigma(position_m=2.0, velocity_m_s=0.2, tilt_deg=0.5, heading_deg=1.0)
_LONG_WAY_BACK_M = 5.0


@dataclass(eq=False)
class Pass:
    """A recording as one pass of the filter sees it."""

    recording: Recording
    settings: Settings
    speeds: Iterable[WheelSpeed] | None = None  # in place of the odometer's
    control: Sequence[ControlPoint] = ()
    wheel_stamps: list[int] = field(default_factory=list)  # the odometer's, noted as they go by
    wheel_speeds: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.name, self.span, self.counts = self.recording.name, self.recording.span, self.recording.counts
        self.sensors = self.recording.sensors | ({"control"} if self.control else set())

    def measurements(self) -> Iterator[Measurement | ControlPoint]:
        return heapq.merge(self._recorded(), self.speeds or (), self.control, key=attrgetter("stamp"))

    def _recorded(self) -> Iterator[Measurement]:
        for measurement in self.recording.measurements():
            if isinstance(measurement, WheelSpeed):
                if self.speeds:
                    continue
                self.wheel_stamps.append(measurement.stamp)
                self.wheel_speeds.append(measurement.speed)
            if not (isinstance(measurement, InitialState) and self.settings.start):
                yield measurement

    def navigate(self, progress: Progress) -> tuple[Run, History]:
        run = process(self, True, progress)
        if run.smoothed is None:  # it was interrupted, and half a survey has no mileage
            raise KeyboardInterrupt
        return run, run.smoothed


def travel_of(first: Pass, history: History) -> Travel:
    if not first.wheel_stamps:
        raise InputError(f"{first.name}: the odometer gives no usable speed. `msnav inspect` says why.")
    order, mount = np.argsort(first.wheel_stamps), first.settings.vehicle.body_from_vehicle
    stamps, speeds = np.array(first.wheel_stamps)[order], np.array(first.wheel_speeds)[order]
    travel = measure_travel(history, stamps, speeds, mount.pose if mount else None)
    if travel.retraced > _LONG_WAY_BACK_M:
        log.warning(
            "The vehicle went back by %.0f m. Fasteners correct only its first pass over each place.",
            travel.retraced,
        )
    return travel


def started_by_control(
    settings: Settings, control: Sequence[Target], history: History, mount: Pose
) -> Settings:
    log.info("The start's place and heading come from the control points.")
    fusion = settings.fusion.model_copy(update={"start_sigma": _START_SIGMA})
    return settings.model_copy(update={"start": start_from(control, history, mount), "fusion": fusion})


def control_points(control: Sequence[Target], mount: Pose) -> list[ControlPoint]:
    """Each is a nanosecond later than the last, as the filter drops a stamp that is repeated."""
    return [
        ControlPoint(target.stamp + index, seen, target.geodetic, target.sigma)
        for index, (target, seen) in enumerate(zip(control, in_body(control, mount), strict=True))
    ]


def corrected_pass(
    recording: Recording, settings: Settings, travel: Travel, chainage: Chainage, control: list[ControlPoint]
) -> Pass:
    if chainage.count is None:
        return Pass(recording, settings, None, control)
    forward = travel.sense * chainage.direction * chainage.at(travel.distances)
    rates = np.gradient(forward, (travel.stamps - travel.stamps[0]) / SECOND)
    speeds = (
        WheelSpeed(int(stamp), float(rate), _SPEED_SIGMA**2)
        for stamp, rate in zip(travel.stamps[1:-1], rates[1:-1], strict=True)
    )
    vehicle = settings.vehicle.model_copy(update={"odometer_scale_ppm": _SCALE_PPM})
    return Pass(recording, settings.model_copy(update={"vehicle": vehicle}), speeds, control)

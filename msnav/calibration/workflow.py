"""Calibrate every sensor of a recording against its IMU."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from msnav.calibration.inertial import GyroFrame
from msnav.calibration.path import SensorPath
from msnav.calibration.quantity import LIMITS, Quantity, Spread
from msnav.calibration.segments import MARGIN_S
from msnav.calibration.solver import SensorFit, fit_sensor
from msnav.calibration.tracking import LoneOdometries, track_with_imu
from msnav.calibration.turns import MAX_OFFSET_S, align_turns
from msnav.calibration.wheels import fit_wheels
from msnav.core.measurements import GnssFix, Measurement, Scan, SlamPose, StereoPair, WheelSpeed
from msnav.core.schema import Extrinsic
from msnav.geometry import rotations, so3
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.settings import Settings
from msnav.survey.adjust.factors.inertial import ImuSeries
from msnav.survey.adjust.observations import Gatherer

Reader = Callable[[], Iterable[Measurement]]

_MOST_PASSES = 4  # over the scans with the IMU
_SHORTEST_STEP_S, _SHORTEST_FIX_STEP_S = 0.06, 0.18
_MOST_LEFT_OUT = 0.5  # of the steps
_TOO_SHORT = "it has too few good steps while the IMU runs without a gap"
_NO_MATCH = (
    "its turns do not match the gyro's. Either it hardly turned, its odometry failed, its clock is more than "
    f"{MAX_OFFSET_S:g} s off, or the gyro's unit or the sign of one of its axes is wrong"
)


@dataclass(frozen=True, eq=False)
class SensorCalibration:
    """Offsets are corrections to the stamps as they were read, onto the IMU's clock. Scales are factors."""

    quantities: dict[str, Quantity]  # some of "rotation", "lever", "offset" and "scale"
    path: SensorPath | None = None
    fit: SensorFit | None = None
    failure: str = ""  # why nothing could be estimated

    @property
    def mounting(self) -> Pose | None:
        rotation, lever = self.quantities["rotation"].value, self.quantities["lever"].value
        return None if rotation is None or lever is None else Pose(rotation, lever)


@dataclass(frozen=True, eq=False)
class RigEstimate:
    imu: ImuSeries
    sensors: dict[str, SensorCalibration]  # some of "lidar", "stereo", "gnss", "gnss2" and "odometer"


def calibrate(read: Reader, settings: Settings, sensors: frozenset[str], zero: int) -> RigEstimate:
    """``read`` gives the measurements, once more for each pass over the scans. Times count from ``zero``."""
    gatherer, odometries, wheels, frame = Gatherer(), LoneOdometries(settings), {}, None
    for measurement in read():
        gatherer.add(measurement)
        if isinstance(measurement, Scan | StereoPair | SlamPose):
            odometries.push(measurement)
        elif isinstance(measurement, WheelSpeed):
            wheels[(measurement.stamp - zero) / SECOND] = measurement.speed
        elif isinstance(measurement, GnssFix) and frame is None:
            frame = LocalFrame(measurement.latitude, measurement.longitude, measurement.height)
    imu = gatherer.imu(zero)
    found: dict[str, SensorCalibration] = {}
    for source in ("lidar", "stereo"):
        if source in sensors:
            found[source] = calibrate_odometry(imu, odometries.path(source, zero), settings, source)
    if odometries.scans:
        found["lidar"] = _with_imu(found["lidar"], read, imu, zero, settings)
    if frame:
        found |= _antennas(imu, gatherer, zero, frame, settings)
    if "odometer" in sensors:
        times, speeds = np.reshape(sorted(wheels.items()), (-1, 2)).T
        found["odometer"] = _wheels(imu, found, times, speeds, settings)
    return RigEstimate(imu, found)


def calibrate_odometry(
    imu: ImuSeries, path: SensorPath, settings: Settings, source: str
) -> SensorCalibration:
    mount = settings.lidar.body_from_lidar if source == "lidar" else settings.stereo.body_from_camera
    rotation, lever = (mount.pose.rotation, mount.pose.translation) if mount else (None, None)
    given, path = (
        {"rotation": rotation, "lever": lever, "offset": np.zeros(1)},
        path.thinned(_SHORTEST_STEP_S),
    )
    if (turns := align_turns(imu, path)) is None:
        return _failed(given, path, _NO_MATCH)
    scale_sigma = 1e-6 * getattr(settings.fusion, source).scale_ppm
    fit = fit_sensor(imu, path, turns, np.zeros(3) if lever is None else lever, settings.imu, scale_sigma)
    return _judged(fit, given, path)


def calibrate_antenna(
    imu: ImuSeries, path: SensorPath, settings: Settings, lever: Array | None
) -> SensorCalibration:
    path, gnss = path.thinned(_SHORTEST_FIX_STEP_S), settings.gnss
    step = float(np.median(np.diff(path.times))) if len(path) else 0.0
    lasting = gnss.correlated_share * min(step / gnss.correlation_s, 1.0)
    arm, offset = np.zeros(3) if lever is None else lever, 0.0
    for _ in range(math.ceil(MAX_OFFSET_S / MARGIN_S)):  # each fit moves the clock by at most the margin
        fit = fit_sensor(imu, path, None, arm, settings.imu, least_drift=lasting, offset=offset)
        if fit is None or abs(fit.offset - offset) < 0.99 * MARGIN_S:
            break
        offset = fit.offset
    return _judged(fit, {"lever": lever, "offset": np.zeros(1)}, path)


def _failed(given: dict[str, Array | None], path: SensorPath | None, why: str) -> SensorCalibration:
    return SensorCalibration(
        {kind: Quantity.unseen(kind, value) for kind, value in given.items()}, path, None, why
    )


def _judged(fit: SensorFit | None, given: dict[str, Array | None], path: SensorPath) -> SensorCalibration:
    if fit is None:
        return _failed(given, path, _TOO_SHORT)
    if fit.left_out > _MOST_LEFT_OUT * fit.steps:
        return _failed(given, path, f"{fit.left_out} of its {fit.steps} steps do not fit the IMU")
    if fit.strained:
        return _failed(given, path, f"its clock offset seems to lie beyond {fit.offset:.1f} s")
    quantities = {
        kind: Quantity.of_rotation(fit.rotation, spread, given[kind])
        if kind == "rotation"
        else Quantity.of_vector(kind, np.atleast_1d(getattr(fit, kind)), spread, given[kind])
        for kind, spread in fit.spreads.items()
    }
    return SensorCalibration(quantities, path, fit)


def _with_imu(
    alone: SensorCalibration, read: Reader, imu: ImuSeries, zero: int, settings: Settings
) -> SensorCalibration:
    """Track the scans again with what was found, until that no longer changes."""
    assert alone.path is not None
    given, turns = settings.lidar.body_from_lidar, align_turns(imu, alone.path)
    if trial := _trial(alone):
        mounting, offset = trial
    elif turns or given:  # too few steps were good for more
        mounting = (given or Extrinsic()).pose
        mounting, offset = (
            (Pose(turns.rotation, mounting.translation), turns.offset) if turns else (mounting, 0.0)
        )
    else:
        return alone
    for _ in range(_MOST_PASSES):
        scans = (measurement for measurement in read() if isinstance(measurement, Scan))
        path = track_with_imu(scans, imu, zero, settings, mounting, offset)
        latest = calibrate_odometry(imu, path, settings, "lidar")
        if not (trial := _trial(latest)):
            return latest
        changes = {
            "rotation": rotations.to_rotvec(trial[0].rotation @ mounting.rotation.T),
            "lever": trial[0].translation - mounting.translation,
            "offset": np.array((trial[1] - offset,)),
        }
        if all(_is_small(kind, change, latest.quantities[kind].spread) for kind, change in changes.items()):
            return latest
        mounting, offset = trial
    why = f"its estimate still moved after {_MOST_PASSES} passes over the scans"
    return _failed({kind: quantity.given for kind, quantity in latest.quantities.items()}, path, why)


def _trial(found: SensorCalibration) -> tuple[Pose, float] | None:
    """The mounting and the offset to track the scans with next."""
    if found.fit is None:
        return None
    rotation, lever, offset = (found.quantities[kind].value for kind in ("rotation", "lever", "offset"))
    assert lever is not None and offset is not None
    return Pose(found.fit.rotation if rotation is None else rotation, lever), float(offset[0])


def _is_small(kind: str, change: Array, spread: Spread) -> bool:
    return bool((np.abs(spread.axes @ change) <= np.maximum(LIMITS[kind], 3.0 * spread.sigmas)).all())


def _antennas(
    imu: ImuSeries, gatherer: Gatherer, zero: int, frame: LocalFrame, settings: Settings
) -> dict[str, SensorCalibration]:
    gnss, found = settings.gnss, {}
    fixes = gatherer.fixes(zero, frame, gnss.model_copy(update={"second_lever_arm_m": (0.0, 0.0, 0.0)}))
    for antenna, (name, arm) in enumerate((("gnss", gnss.lever_arm_m), ("gnss2", gnss.second_lever_arm_m))):
        if len((own := fixes.select(fixes.antennas == antenna)).times):
            # Each step is in the level axes of its own place, so that gravity stays along z.
            steps = so3.rotate(own.levels, np.diff(own.positions, axis=0, prepend=own.positions[:1]))
            path = SensorPath.of_antenna(own.times, np.cumsum(steps, axis=0), own.variances)
            found[name] = calibrate_antenna(imu, path, settings, None if arm is None else np.array(arm))
    if "gnss2" in found:  # both antennas share one setting for the clock
        del found["gnss2"].quantities["offset"]
    return found


def _wheels(
    imu: ImuSeries, others: dict[str, SensorCalibration], times: Array, speeds: Array, settings: Settings
) -> SensorCalibration:
    """Against whichever other sensor gives the scale best."""
    given: dict[str, Array | None] = {"scale": np.ones(1), "offset": np.zeros(1)}
    vehicle, up = settings.vehicle.body_from_vehicle, imu.forces.mean(axis=0)
    level = np.cross(np.eye(3)[np.abs(up).argmin()], up)  # any level axis gives the same lengths
    forward = vehicle.pose.rotation[:, 0] if vehicle else level / np.linalg.norm(level)
    results = []
    for name, other in others.items():
        if name == "gnss2" or other.path is None:
            continue
        clock = other.quantities["offset"]
        assert clock.value is not None
        frame = GyroFrame(imu, other.fit.imu_errors if other.fit else None)
        path = replace(other.path, times=other.path.times + clock.value)
        if fit := fit_wheels(imu, frame, path, times, speeds, forward):
            ppm = 0.0 if name == "gnss" else getattr(settings.fusion, name).scale_ppm
            scale_sigma = math.hypot(fit.scale_sigma, 1e-6 * ppm * fit.scale)
            offset_sigma = math.hypot(
                fit.offset_sigma, clock.spread.sigmas[0] if clock.found[0] else math.inf
            )
            results.append({"scale": (fit.scale, scale_sigma), "offset": (fit.offset, offset_sigma)})
    if not results:
        return _failed(
            given, None, "it did not roll far enough while GNSS, a LiDAR or a camera measured the way"
        )
    best = min(results, key=lambda result: result["scale"][1])
    return SensorCalibration(
        {
            kind: Quantity.of_vector(
                kind, np.array((value,)), Spread(np.eye(1), np.array((sigma,))), given[kind]
            )
            for kind, (value, sigma) in best.items()
        }
    )

"""One filter with all its aids, under one assumption about what was unknown at the start."""

from __future__ import annotations

import copy
from typing import Any, Protocol

import numpy as np

from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import MapMatch, OdometryUpdate, WheelSpeed
from msnav.fusion.aids.gnss import GnssAid
from msnav.fusion.aids.gnss_epochs import GnssEpoch, Position, Velocity
from msnav.fusion.aids.gnss_heading import Bearing, fuse_bearing
from msnav.fusion.aids.map_match import DATUM, MapAid
from msnav.fusion.aids.odometry import OdometryAid
from msnav.fusion.aids.standstill import Standstill
from msnav.fusion.aids.vehicle import VehicleAid
from msnav.fusion.filter import layout
from msnav.fusion.filter.inertial import InertialFilter, Start
from msnav.fusion.health.saturation import Saturation
from msnav.fusion.settings import FusionSettings, GnssSettings, VehicleSettings
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.ins.settings import ImuSettings
from msnav.ins.state import ACCEL_CROSS, ACCEL_SCALE, GYRO_CROSS, GYRO_SCALE


class FilterSettings(Protocol):
    """The sections of the settings that fusion reads."""

    @property
    def imu(self) -> ImuSettings: ...
    @property
    def gnss(self) -> GnssSettings: ...
    @property
    def vehicle(self) -> VehicleSettings: ...
    @property
    def fusion(self) -> FusionSettings: ...


class Hypothesis:
    def __init__(
        self, start: Start, settings: FilterSettings, sensors: frozenset[str], keep_record: bool
    ) -> None:
        names = [name for name in ("lidar", "stereo") if name in sensors]
        self.ins = InertialFilter(start, settings.imu, len(names) + ("map" in sensors), keep_record)
        self.sources = {
            name: OdometryAid(self.ins, name, index, getattr(settings.fusion, name))
            for index, name in enumerate(names)
        }
        self.gnss = GnssAid(self.ins, settings.gnss)
        self.map: MapAid | None = None
        if "map" in sensors:
            blocks = [source.first for source in self.sources.values()]
            self.map = MapAid(self.ins, blocks, settings.fusion.map_sigma_m)
            self.gnss.datum = self.map.first + DATUM
        self.standstill = Standstill(self.ins, settings.fusion.standstill)
        self.vehicle: VehicleAid | None = None  # until the forward axis is chosen
        self.saturation = Saturation()
        self.wheeled = False  # whether the non-holonomic constraint is fused
        self._vehicle_settings, self._sensors = settings.vehicle, sensors

    @property
    def score(self) -> float:
        """The log-likelihood of all that it fuses, by which it is compared with others of its kind."""
        return self.ins.kalman.log_likelihood + (self.vehicle.log_likelihood if self.vehicle else 0.0)

    @property
    def evidence(self) -> float:
        """That of the sensors alone, less any strain. It compares a wheeled hypothesis with a free one."""
        return self.ins.kalman.log_likelihood - (self.vehicle.strain if self.vehicle else 0.0)

    def variant(self, wheeled: bool, penalty: float, mounting: Pose | None = None) -> Hypothesis:
        """A copy that starts behind this one by ``penalty``."""
        variant = copy.deepcopy(self)
        variant.wheeled, variant.ins.kalman.log_likelihood = wheeled, self.evidence - penalty
        if mounting:
            variant.mount(mounting)
        if variant.vehicle:
            variant.vehicle.strain = variant.vehicle.log_likelihood = 0.0
        return variant

    def mount(self, body_from_vehicle: Pose) -> None:
        self.vehicle = VehicleAid(self.ins, self._vehicle_settings, body_from_vehicle)

    def fuse(self, measurement: OdometryUpdate | GnssEpoch | MapMatch) -> bool | None:
        """True if fused, False if rejected, None if it could not be used yet."""
        if isinstance(measurement, Position):
            return self.gnss.fuse_position(measurement)
        if isinstance(measurement, Velocity):
            return self.gnss.fuse_velocity(measurement)
        if isinstance(measurement, MapMatch):
            return self.map.fuse(measurement) if self.map else None
        if not self.ins.heading_known:
            return None
        if isinstance(measurement, OdometryUpdate):
            return self.sources[measurement.source].fuse(measurement)
        if isinstance(measurement, Bearing):
            return fuse_bearing(self.ins, measurement)
        return self.gnss.fuse_baseline(measurement)

    def tick(self, imu: ImuBuffer, wheel: WheelSpeed | None) -> bool | None:
        """Ten times a second: the wheels, standstill and the noise estimate. Returns the odometer's fate."""
        self.saturation.allow_for(imu, self.ins)
        self.standstill.update(imu, wheel)
        fused = None
        if self.vehicle:
            if self.wheeled:
                self.vehicle.constrain(wheel)
            if wheel:
                fused = self.vehicle.fuse_speed(wheel)
        if self.map:
            self.map.tick()
        self.ins.noise.step(self.ins.stamp)
        return fused

    def calibration(self) -> dict[str, Any]:
        """The constants that the filter estimates, each with its sigma."""
        kalman, degrees = self.ins.kalman, float(np.degrees(1.0))
        places = {
            "gyro_scale_ppm": (GYRO_SCALE, 3, 1e6),
            "accel_scale_ppm": (ACCEL_SCALE, 3, 1e6),
            "gyro_cross_axis_deg": (GYRO_CROSS, 6, degrees),
            "accel_cross_axis_deg": (ACCEL_CROSS, 3, degrees),
            "imu_stamps_late_s": (layout.CLOCK, 1, 1.0),
        }
        if self.vehicle and "odometer" in self._sensors:
            places["odometer_scale_ppm"] = (layout.WHEEL_SCALE, 1, 1e6)
        for name, source in self.sources.items():
            places[f"{name}_mounting_error_deg"] = (source.first + layout.MOUNTING, 3, degrees)
            places[f"{name}_scale_correction_ppm"] = (source.first + layout.SCALE, 1, 1e6)
            places[f"{name}_stamps_early_s"] = (source.first + layout.OFFSET, 1, 1.0)
        places |= self.map.calibration() if self.map else {}
        found = {
            name: {
                "value": (unit * kalman.x[first : first + count]).squeeze().tolist(),
                "sigma": (unit * kalman.sigma(first, count)).squeeze().tolist(),
            }
            for name, (first, count, unit) in places.items()
        }
        if self.vehicle and self.wheeled:
            angles = degrees * rotations.to_rpy(self.vehicle.vehicle_from_body)[1:]
            sigmas = degrees * kalman.sigma(layout.MOUNT_PITCH, 2)
            for axis, angle, sigma in zip(("pitch", "yaw"), angles, sigmas, strict=True):
                found[f"imu_mounting_{axis}_deg"] = {"value": float(angle), "sigma": float(sigma)}
        return found

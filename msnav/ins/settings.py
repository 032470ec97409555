"""The IMU's errors, and a given start."""

import math

import numpy as np
from pydantic import Field

from msnav.core.measurements import InitialState
from msnav.core.schema import Section, Vector
from msnav.geometry import rotations
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame


class ImuSettings(Section):
    """One-sigma errors, as a data sheet gives them. The defaults suit a consumer MEMS device."""

    gyro_noise_deg_rt_h: float = Field(0.5, gt=0, le=1e3, description="Angle random walk.")
    gyro_bias_deg_h: float = Field(1000.0, gt=0, le=1e5, description="Gyro bias at switch-on.")
    gyro_bias_stability_deg_h: float = Field(20.0, ge=0, le=1e4, description="Gyro bias wander in a run.")
    gyro_scale_ppm: float = Field(10000.0, ge=0, le=2e5, description="Gyro scale factor error.")
    accel_noise_ug_rt_hz: float = Field(200.0, gt=0, le=1e6, description="Velocity random walk.")
    accel_bias_ug: float = Field(15000.0, gt=0, le=2e5, description="Accelerometer bias at switch-on.")
    accel_bias_stability_ug: float = Field(300.0, ge=0, le=1e5, description="Its wander in a run.")
    accel_scale_ppm: float = Field(5000.0, ge=0, le=2e5, description="Accelerometer scale factor error.")
    gyro_cross_axis_deg: float | None = Field(
        None,
        ge=0,
        le=10,
        description="Each gyro's skew. Unset: as its scale error, up to 0.3 degrees.",
    )
    accel_cross_axis_deg: float | None = Field(
        None, ge=0, le=10, description="The same for each accelerometer."
    )
    bias_correlation_s: float = Field(300.0, ge=1, description="The time over which the biases wander.")
    clock_sigma_s: float = Field(
        0.05, ge=0, le=0.5, description="How far the IMU's clock may be off the other sensors'. Estimated."
    )


class StartState(Section):
    """The body's state at the start, for runs with no GNSS to find it from."""

    latitude_deg: float = Field(ge=-89.9, le=89.9, description="WGS84 latitude.")
    longitude_deg: float = Field(ge=-180, le=180, description="WGS84 longitude.")
    height_m: float = Field(0.0, ge=-1e4, le=1e5, description="Height above the ellipsoid.")
    rpy_deg: Vector = Field((0.0, 0.0, 0.0), description="Attitude; yaw is 0 at east and 90 at north.")
    velocity_m_s: Vector = Field((0.0, 0.0, 0.0), description="Velocity east, north and up.")
    time_s: float | None = Field(
        None, ge=0, le=9e9, description="Unix time of this state. Unset: the first IMU sample."
    )

    def at(self, first_sample: int) -> InitialState:
        frame = LocalFrame(math.radians(self.latitude_deg), math.radians(self.longitude_deg), self.height_m)
        stamp = first_sample if self.time_s is None else round(self.time_s * SECOND)
        attitude = rotations.from_rpy(*np.radians(self.rpy_deg))
        return InitialState(stamp, frame, attitude, np.array(self.velocity_m_s))

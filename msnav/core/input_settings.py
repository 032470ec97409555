"""Settings that say how to read the input."""

import re
from datetime import date
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from msnav.core.schema import Section
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND

_DIRECTIONS = {
    "f": (1, 0, 0),
    "b": (-1, 0, 0),
    "l": (0, 1, 0),
    "r": (0, -1, 0),
    "u": (0, 0, 1),
    "d": (0, 0, -1),
}


def _axes_matrix(letters: str) -> Array:
    return np.array([_DIRECTIONS[letter] for letter in letters], float).T


def _topic(what: str) -> Any:
    return Field(
        None,
        max_length=256,
        description=f"Topic of {what}. Unset: found in a bag; live, its usual name. Empty: not used.",
    )


def _offset(what: str) -> Any:
    return Field(0.0, ge=-4e9, le=4e9, description=f"Added to the stamps of {what}.")


class Topics(Section):
    """Where each kind of message is."""

    imu: str | None = _topic("the IMU, without which the LiDAR runs alone")
    points: str | None = _topic("the LiDAR's clouds")
    gnss_fix: str | None = _topic("the first antenna's fixes")
    gnss_velocity: str | None = _topic("the first antenna's east-north-up velocity")
    gnss2_fix: str | None = _topic("the second antenna's fixes")
    wheel_odometry: str | None = _topic("the wheel speed")
    left_image: str | None = _topic("the left images")
    right_image: str | None = _topic("the right images")
    left_camera_info: str | None = _topic("the left camera's calibration")
    right_camera_info: str | None = _topic("the right camera's calibration")
    stereo_pose: str | None = _topic("an outside stereo SLAM's poses")
    lidar_pose: str | None = _topic("an outside LiDAR odometry's poses")
    initial_state: str | None = _topic("a given start")
    reference: str | None = _topic("the trajectory to score against")


class TimeOffsets(Section):
    """Constant corrections for sensors whose clocks are apart."""

    imu: float = _offset("the IMU")
    lidar: float = _offset("scans and LiDAR poses")
    stereo: float = _offset("images and stereo poses")
    gnss: float = _offset("GNSS")
    odometer: float = _offset("the wheel speed")

    def nanoseconds(self, sensor: str) -> int:
        return round(getattr(self, sensor) * SECOND)


class InputSettings(Section):
    """Topics, units, axes and time conventions of the recording or of the live sensors."""

    topics: Topics = Field(default_factory=Topics)
    time_offset_s: TimeOffsets = Field(default_factory=TimeOffsets)
    imu_accel_unit: Literal["m/s^2", "g"] | None = Field(
        None, description="Unit of the IMU's acceleration. Unset: from a CSV header, else m/s^2."
    )
    imu_gyro_unit: Literal["rad/s", "deg/s"] | None = Field(
        None, description="Unit of the IMU's angular rate. Unset: from a CSV header, else rad/s."
    )
    imu_axes: str = Field(
        "flu",
        description="Where the IMU's x, y and z point: forward, back, left, right, up or down. "
        "A NED device is frd.",
    )
    imu_time_scale: Literal["utc", "gps"] | None = Field(
        None,
        description="Time in an IMU CSV file: Unix UTC, or GPS time since 1980 or of the week. "
        "Unset: from the header, else utc.",
    )
    day: date | None = Field(
        None,
        description="The UTC day on which the recording starts, for files with only a time of day or of "
        "week, and for receivers whose week number has rolled over.",
    )
    scan_rate_hz: float | None = Field(
        None,
        ge=0.1,
        le=500,
        description="Sweeps a second, for a folder of scans. Unset: timed by times.txt, or by their names.",
    )
    point_time_field: str | None = Field(
        None,
        max_length=256,
        description="The cloud's field of point times; azimuth to derive them; none to turn deskew off. "
        "Unset: found.",
    )
    point_time_unit: Literal["s", "ms", "us", "ns"] | None = Field(
        None, description="Unit of the point times. Unset: found from the length of a sweep."
    )
    point_time_origin: Literal["stamp", "absolute", "first_point", "last_point"] | None = Field(
        None,
        description="Point times count from the cloud's stamp; are absolute, on the stamp's clock; or are "
        "on another clock, and the stamp is that of the first or the last point. Unset: found.",
    )

    @field_validator("imu_axes")
    @classmethod
    def _right_handed(cls, letters: str) -> str:
        letters = letters.strip().lower()
        if not re.fullmatch("[fblrud]{3}", letters) or np.linalg.det(_axes_matrix(letters)) < 0.5:
            raise ValueError(
                "give three of f, b, l, r, u and d that are right-handed, such as flu, frd or rfu"
            )
        return letters

    @property
    def has_imu(self) -> bool:
        return self.topics.imu != ""

    @property
    def body_from_device(self) -> Array:
        """The rotation from the IMU's own axes to the body's."""
        return _axes_matrix(self.imu_axes)

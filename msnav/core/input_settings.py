"""Settings that say how to read the input."""

import re
from datetime import date
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator

from msnav.core.schema import Section
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND

_ByHand = dict[str, Annotated[int, Field(ge=1, strict=True)] | str]
_DIRECTIONS = {
    "f": (1, 0, 0),
    "b": (-1, 0, 0),
    "l": (0, 1, 0),
    "r": (0, -1, 0),
    "u": (0, 0, 1),
    "d": (0, 0, -1),
}
_COMPASS = str.maketrans("ewns", "fblr")


def axes_matrix(letters: str) -> Array:
    """The directions as columns, in forward-left-up or in east-north-up axes."""
    return np.array([_DIRECTIONS[letter] for letter in letters.translate(_COMPASS)], float).T


def remap_matrix(remap: str) -> Array:
    """The signed permutation that a text such as "y,x,-z" stands for."""
    return np.array([np.eye(3)["xyz".index(name[-1])] * (-1) ** ("-" in name) for name in remap.split(",")])


def _topic(what: str) -> Any:
    return Field(
        None,
        max_length=256,
        description=f"Topic of {what}. Unset: found in a bag; live, its usual name. Empty: not used.",
    )


def _offset(what: str) -> Any:
    return Field(0.0, ge=-4e9, le=4e9, description=f"Added to the stamps of {what}.")


def _columns(what: str, example: str) -> Any:
    return Field(
        default_factory=dict,
        description=f"For {what}: msnav's name for a column, then its number from 1 or its title, "
        f"as in {{{example}}}.",
    )


class Topics(Section):
    """Where each kind of message is."""

    imu: str | None = _topic("the IMU, without which the LiDAR runs alone")
    points: str | None = _topic("the LiDAR's clouds")
    gnss_fix: str | None = _topic("the first antenna's fixes")
    gnss_velocity: str | None = _topic("the first antenna's east-north-up velocity")
    gnss_heading: str | None = _topic("a two-antenna receiver's heading")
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


class Columns(Section):
    """Names for the columns of a table whose header is missing or not understood."""

    imu: _ByHand = _columns("the --imu file", "time_ms: 1, ax_g: Beschl X")
    gnss: _ByHand = _columns("the --gnss file", "tow: 1, latitude: 2")
    wheels: _ByHand = _columns("the --wheels file", "time: 1, speed_kmh: 3")
    poses: _ByHand = _columns("the pose files", "qw: 5, qx: 6")


class InputSettings(Section):
    """Topics, units, axes and time conventions of the recording or of the live sensors."""

    topics: Topics = Field(default_factory=Topics)
    time_offset_s: TimeOffsets = Field(default_factory=TimeOffsets)
    columns: Columns = Field(default_factory=Columns)
    imu_accel_unit: Literal["m/s^2", "g"] | None = Field(
        None, description="Unit of the IMU's acceleration. Unset: from a CSV header, else m/s^2."
    )
    imu_gyro_unit: Literal["rad/s", "deg/s"] | None = Field(
        None, description="Unit of the IMU's angular rate. Unset: from a CSV header, else rad/s."
    )
    imu_axes: str = Field(
        "flu",
        description="Where the IMU's x, y and z point: forward, back, left, right, up or down. "
        "A NED device is frd, as are by default the tables of PX4, ArduPilot and MicroStrain.",
    )
    imu_gyro_remap: str = Field(
        "x,y,z",
        description="The gyro's readings that are its true x, y and z, for a driver that swaps or negates "
        "some. A yaw rate counted clockwise is x,y,-z.",
    )
    imu_accel_remap: str = Field(
        "x,y,z", description="The same for the accelerometer. As iOS logs it, it is -x,-y,-z."
    )
    imu_time_scale: Literal["utc", "gps"] | None = Field(
        None,
        description="Time in an IMU CSV file: Unix UTC, or GPS time since 1980 or of the week. "
        "Unset: from the header, else utc.",
    )
    gnss_velocity_axes: str = Field(
        "enu",
        description="Where the GNSS velocity's x, y and z point: east, west, north or south, then up or "
        "down, such as ned. With none, it is not used.",
    )
    gnss_velocity_scale: float = Field(
        1.0, ge=1e-6, le=1e6, description="Turns the GNSS velocity into m/s: 0.5144 for knots."
    )
    gnss_heading_axes: Literal["enu", "ned"] = Field(
        "enu",
        description="The yaw on the heading's topic: enu is counterclockwise from east; ned is clockwise "
        "from north, as nmea_navsat_driver sends it.",
    )
    wheel_speed_from: Literal["twist", "pose"] = Field(
        "twist", description="The part of the wheels' Odometry that gives their speed."
    )
    wheel_speed_scale: float = Field(
        1.0,
        ge=-1e6,
        le=1e6,
        description="Turns the wheel speed into m/s forward: 0.2778 for km/h, -1 if it has the wrong sign.",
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

    setup_check: Literal["mend", "warn", "none"] = Field(
        "mend",
        description="What run and live do about a set-up mistake that the recording shows beyond doubt: "
        "mend it and warn, only warn, or not look for any.",
    )

    @field_validator("imu_gyro_remap", "imu_accel_remap")
    @classmethod
    def _each_axis_once(cls, remap: str) -> str:
        remap = re.sub(r"[\s+]", "", remap.lower())
        if not re.fullmatch("(-?[xyz],){2}-?[xyz]", remap) or not {*"xyz"} <= {*remap}:
            raise ValueError("name x, y and z once each, with commas and any minus signs, such as y,x,-z")
        return remap

    @field_validator("gnss_velocity_axes")
    @classmethod
    def _compass_points(cls, letters: str) -> str:
        letters = letters.strip().lower()
        if not re.fullmatch("([ew][ns]|[ns][ew])[ud]|none", letters):
            raise ValueError("give two of e, w, n and s at a right angle, then u or d, such as ned; or none")
        return letters

    @field_validator("wheel_speed_scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if abs(scale) < 1e-6:
            raise ValueError('it cannot be zero; to go without wheels, set input.topics.wheel_odometry: ""')
        return scale

    @field_validator("imu_axes")
    @classmethod
    def _right_handed(cls, letters: str) -> str:
        letters = letters.strip().lower()
        if not re.fullmatch("[fblrud]{3}", letters) or np.linalg.det(axes_matrix(letters)) < 0.5:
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
        return axes_matrix(self.imu_axes)

    @property
    def body_from_gyro(self) -> Array:
        return self.body_from_device @ remap_matrix(self.imu_gyro_remap)

    @property
    def body_from_accelerometer(self) -> Array:
        return self.body_from_device @ remap_matrix(self.imu_accel_remap)

"""What flows from the sensors to the estimators.

Units are SI and radians. Stamps are integer nanoseconds of Unix UTC. The body is the IMU's frame,
forward-left-up. Arrays are float64 unless they say otherwise.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np

from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.wgs84 import LocalFrame

SENSORS = ("imu", "lidar", "stereo", "gnss", "odometer")
Source = Literal["lidar", "stereo"]


@dataclass(slots=True, eq=False)
class ImuSample:
    """Instantaneous rates in body axes, finite, and already converted from the device's units and axes."""

    stamp: int
    angular_rate: Array
    specific_force: Array  # +9.8 on z at rest


@dataclass(slots=True, eq=False)
class Scan:
    """One sweep in the LiDAR's frame, not compensated for motion. It may hold NaN or zero points."""

    stamp: int
    points: Array  # (n, 3) float32, C-contiguous
    times: Array | None  # (n,) float32 seconds from `stamp`, of either sign; None turns deskew off
    intensities: Array | None = None  # (n,) float32
    rings: Array | None = None  # (n,) uint16 beam numbers, in any order of elevation


@dataclass(frozen=True, slots=True, eq=False)
class Camera:
    """One camera of a stereo pair, with the fields of a CameraInfo message."""

    width: int
    height: int
    intrinsics: Array  # (3, 3) K
    distortion: Array  # D; all zero, with an identity `rectification`, for rectified images
    rectification: Array  # (3, 3) R
    projection: Array  # (3, 4) P; the right camera's [0, 3] is -focal length x baseline
    distortion_model: str = "plumb_bob"


@dataclass(slots=True, eq=False)
class StereoPair:
    stamp: int
    left: Array  # (height, width) uint8
    right: Array
    left_camera: Camera
    right_camera: Camera


@dataclass(slots=True, eq=False)
class SlamPose:
    """A sensor's pose in a SLAM or odometry system's own frame, as that system gave it."""

    source: Source
    stamp: int
    pose: Pose
    twist_covariance: Array | None = None  # (6, 6) as in OdometryUpdate, in the sensor's axes


@dataclass(slots=True, eq=False)
class OdometryUpdate:
    """The body's motion since the same source's previous update."""

    source: Source
    stamp: int
    pose: Pose  # of the body in the source's own frame; it drifts, and never jumps
    velocity: Array  # displacement / dt, in the body's axes half-way through the step
    angular_rate: Array
    covariance: Array | None  # (6, 6) of velocity, then angular rate; None where the source gives none
    valid: bool  # False for a first pose and for a step that must not be fused

    @staticmethod
    def from_step(
        source: Source, stamp: int, before: Pose, pose: Pose, dt: float, covariance: Array | None
    ) -> OdometryUpdate:
        """A valid update. ``covariance`` is that of the displacement and the turn, not of their rates."""
        turn = rotations.to_rotvec(before.rotation.T.dot(pose.rotation))
        halfway = before.rotation.dot(rotations.from_rotvec(0.5 * turn))
        velocity = (pose.translation - before.translation).dot(halfway) / dt
        scaled = None if covariance is None else covariance / dt**2
        return OdometryUpdate(source, stamp, pose, velocity, turn / dt, scaled, True)

    @staticmethod
    def invalid(source: Source, stamp: int, pose: Pose) -> OdometryUpdate:
        return OdometryUpdate(source, stamp, pose, np.zeros(3), np.zeros(3), None, False)

    @property
    def protection_level(self) -> Array:
        """The 3-sigma bound on each axis of the velocity; infinite where nothing can be promised."""
        if not self.valid or self.covariance is None:
            return np.full(3, np.inf)
        return 3.0 * np.sqrt(np.diag(self.covariance)[:3])


@dataclass(slots=True, eq=False)
class ScanSurfaces:
    """The flat pieces of a scan that cannot have moved, deskewed, in the body frame at its update's stamp."""

    update: OdometryUpdate
    up: Array  # (3,) the body's z where there is no IMU
    points: Array  # (n, 3); none where the update is invalid
    normals: Array  # (n, 3) unit


class MatchStatus(IntEnum):
    SEARCHING = 0  # the place is not known, and nothing in the map fits
    AMBIGUOUS = 1  # the place is not known, and several fit
    LOST = 2  # the odometry broke off, and the map contradicts it: the body may have been carried away
    NO_FIT = 3  # off the map, or the place has changed, or the scan was bad
    FOUND = 4  # the first match after a search
    TRACKING = 5


@dataclass(slots=True, eq=False)
class MapMatch:
    """The body's pose in a map that was made before, from one scan. Only a valid one says anything."""

    stamp: int
    status: MatchStatus
    frame: LocalFrame | None  # the map's place on Earth
    pose: Pose
    covariance: Array  # (6, 6) position and attitude, in the map's axes; huge along what the scan cannot see
    velocity: Array  # the odometry's, in the map's axes
    up: Array  # in the map's axes, as the odometry's IMU has it

    @staticmethod
    def invalid(stamp: int, status: MatchStatus, frame: LocalFrame | None) -> MapMatch:
        return MapMatch(stamp, status, frame, Pose.identity(), np.eye(6), np.zeros(3), np.zeros(3))

    @property
    def valid(self) -> bool:
        return self.status >= MatchStatus.FOUND


@dataclass(slots=True, eq=False)
class GnssFix:
    """A usable position of one antenna. Covariances are east-north-up; None means unknown."""

    stamp: int
    latitude: float
    longitude: float
    height: float  # above the ellipsoid
    covariance: Array | None
    antenna: int = 0  # 1 for the second antenna


@dataclass(slots=True, eq=False)
class GnssVelocity:
    """The first antenna's velocity, east-north-up. The up component is NaN where the receiver gives none."""

    stamp: int
    velocity: Array
    covariance: Array | None


@dataclass(slots=True, eq=False)
class GnssHeading:
    """The direction that a receiver measures between its two antennas."""

    stamp: int
    yaw: float  # counterclockwise from east
    variance: float = 0.0  # as the receiver states it


GnssReading = GnssFix | GnssVelocity | GnssHeading


@dataclass(slots=True, eq=False)
class WheelSpeed:
    """Speed along the vehicle's forward axis; negative in reverse."""

    stamp: int
    speed: float
    variance: float | None = None
    sideways: float | None = None  # to the left; None where it is not measured. Most drivers send zero


@dataclass(slots=True, eq=False)
class InitialState:
    """A given start. Its place becomes the origin of ``map``."""

    stamp: int
    frame: LocalFrame
    attitude: Array  # (3, 3) east-north-up from body
    velocity: Array  # east-north-up
    position_sigma: float | None = None  # where the source says how good its place is


Measurement = (
    ImuSample | Scan | StereoPair | SlamPose | OdometryUpdate | GnssReading | WheelSpeed | InitialState
)

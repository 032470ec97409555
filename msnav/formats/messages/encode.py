"""Measurements to ROS messages. The functions fill rclpy's messages and a bag's alike."""

from __future__ import annotations

import array
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from msnav.core.estimates import Reference
from msnav.core.measurements import (
    Camera,
    GnssFix,
    GnssHeading,
    GnssVelocity,
    ImuSample,
    InitialState,
    Measurement,
    Scan,
    SlamPose,
    StereoPair,
    WheelSpeed,
)
from msnav.formats.messages.clouds import FIELD_TYPES
from msnav.formats.messages.transforms import (
    ANTENNA_FRAMES,
    CAMERA_FRAME,
    EARTH_FRAME,
    IMU_FRAME,
    LIDAR_FRAME,
    imu_frame,
    static_links,
)
from msnav.formats.topics import ROLES, TRANSFORMS
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings

# A reference's child frame says what kind it is, so that this survives copying and filtering the bag.
SIMULATED_MARK, DEPENDENT_MARK = "_simulated", "_used_as_gnss"
_NOT_MEASURED = 1e6  # a variance that any filter gives no weight
_DATATYPES = {np.dtype("<" + code): number for number, code in FIELD_TYPES.items()}


def _set_bytes(message: Any, data: Array) -> None:
    flat = np.ascontiguousarray(data).reshape(-1).view(np.uint8)
    if isinstance(message.data, np.ndarray):
        message.data = flat
    else:  # rclpy checks anything but an array.array element by element
        message.data = array.array("B")
        message.data.frombytes(flat.data)


def _flat(matrix: Array | None, size: int) -> Array:
    """A covariance padded to size x size; zero means unknown."""
    padded = np.zeros((size, size))
    if matrix is not None:
        padded[: len(matrix), : len(matrix)] = matrix
    return padded.ravel()


def fill_header(header: Any, stamp: int, frame: str) -> None:
    header.stamp.sec, header.stamp.nanosec = divmod(int(stamp), SECOND)
    header.frame_id = frame


def fill_vector(vector: Any, values: Any) -> None:
    vector.x, vector.y, vector.z = np.asarray(values, float).tolist()


def _fill_quaternion(quaternion: Any, values: Array) -> None:
    quaternion.x, quaternion.y, quaternion.z, quaternion.w = values.tolist()


def fill_pose(message: Any, pose: Pose) -> None:
    fill_vector(message.position, pose.translation)
    _fill_quaternion(message.orientation, pose.quaternion)


def fill_transform(message: Any, stamp: int, parent: str, child: str, parent_from_child: Pose) -> None:
    fill_header(message.header, stamp, parent)
    message.child_frame_id = child
    fill_vector(message.transform.translation, parent_from_child.translation)
    _fill_quaternion(message.transform.rotation, parent_from_child.quaternion)


def fill_imu(message: Any, sample: ImuSample, frame: str = IMU_FRAME) -> None:
    fill_header(message.header, sample.stamp, frame)
    message.orientation.w, message.orientation_covariance[0] = 1.0, -1.0
    fill_vector(message.angular_velocity, sample.angular_rate)
    fill_vector(message.linear_acceleration, sample.specific_force)


def fill_fix(message: Any, fix: GnssFix, frame: str | None = None) -> None:
    fill_header(message.header, fix.stamp, frame or ANTENNA_FRAMES[fix.antenna])
    message.status.status, message.status.service = 0, 1
    message.latitude, message.longitude = math.degrees(fix.latitude), math.degrees(fix.longitude)
    message.altitude = float(fix.height)
    message.position_covariance = _flat(fix.covariance, 3)
    message.position_covariance_type = 0 if fix.covariance is None else 3


def fill_cloud(message: Any, points: Array, new_field: Callable[[], Any]) -> None:
    """From a structured array. ``new_field`` makes an empty PointField; the header is left as it is."""
    fields = []
    for name, (kind, offset, *_) in (points.dtype.fields or {}).items():
        field = new_field()
        field.name, field.offset, field.datatype, field.count = name, offset, _DATATYPES[kind], 1
        fields.append(field)
    message.fields, message.height, message.width = fields, 1, len(points)
    message.point_step, message.row_step = points.itemsize, points.nbytes
    message.is_bigendian = message.is_dense = False
    _set_bytes(message, points)


def fill_scan(message: Any, scan: Scan, new_field: Callable[[], Any]) -> None:
    optional = (
        ("intensity", "<f4", scan.intensities),
        ("time", "<f4", scan.times),
        ("ring", "<u2", scan.rings),
    )
    columns = [(axis, "<f4", scan.points[:, i]) for i, axis in enumerate("xyz")]
    columns += [(name, kind, values) for name, kind, values in optional if values is not None]
    points = np.zeros(len(scan.points), np.dtype([column[:2] for column in columns], align=True))
    for name, _, values in columns:
        points[name] = values
    fill_header(message.header, scan.stamp, LIDAR_FRAME)
    fill_cloud(message, points, new_field)


def fill_odometry(message: Any, pose: SlamPose) -> None:
    fill_header(message.header, pose.stamp, f"{pose.source}_origin")
    message.child_frame_id = LIDAR_FRAME if pose.source == "lidar" else CAMERA_FRAME
    fill_pose(message.pose.pose, pose.pose)
    message.twist.covariance = _flat(pose.twist_covariance, 6)


def _fill_image(message: Any, stamp: int, pixels: Array) -> None:
    fill_header(message.header, stamp, CAMERA_FRAME)
    message.height, message.width = pixels.shape
    message.encoding, message.step = "mono8", pixels.shape[1]
    _set_bytes(message, pixels)


def _fill_camera(message: Any, stamp: int, camera: Camera) -> None:
    fill_header(message.header, stamp, CAMERA_FRAME)
    message.width, message.height, message.distortion_model = (
        camera.width,
        camera.height,
        camera.distortion_model,
    )
    distortion = np.array(camera.distortion, float).ravel()
    message.d = distortion if isinstance(message.d, np.ndarray) else distortion.tolist()
    matrices = (camera.intrinsics, camera.rectification, camera.projection)
    message.k, message.r, message.p = (np.array(matrix, float).ravel() for matrix in matrices)


class Encoder:
    """Gives each measurement as (role, message), for the default topics.

    Messages are reused, so send each at once. ``new`` makes an empty one from a name such as
    "sensor_msgs/msg/Imu".
    """

    def __init__(self, settings: Settings, new: Callable[[str], Any]) -> None:
        self._settings, self._new = settings, new
        self._body = imu_frame(settings)
        self._messages: dict[str, Any] = {}

    def _message(self, role: str) -> Any:
        if role not in self._messages:
            self._messages[role] = self._new(ROLES[role].types[0])
        return self._messages[role]

    def static_transforms(self, stamp: int) -> Any:
        """The message for /tf_static."""
        message, links = self._new(TRANSFORMS), []
        for link in static_links(self._settings):
            links.append(self._new("geometry_msgs/msg/TransformStamped"))
            fill_transform(links[-1], stamp, *link)
        message.transforms = links
        return message

    def encode(self, item: Measurement) -> list[tuple[str, Any]]:
        if isinstance(item, StereoPair):
            _fill_camera(self._message("left_camera_info"), item.stamp, item.left_camera)
            _fill_camera(self._message("right_camera_info"), item.stamp, item.right_camera)
            _fill_image(self._message("left_image"), item.stamp, item.left)
            _fill_image(self._message("right_image"), item.stamp, item.right)
            roles = ["left_camera_info", "right_camera_info", "left_image", "right_image"]
        else:
            roles = [self._fill(item)]
        return [(role, self._messages[role]) for role in roles]

    def _fill(self, item: Measurement) -> str:
        if isinstance(item, ImuSample):
            fill_imu(self._message(role := "imu"), item, self._body)
        elif isinstance(item, Scan):
            fill_scan(self._message(role := "points"), item, lambda: self._new("sensor_msgs/msg/PointField"))
        elif isinstance(item, SlamPose):
            fill_odometry(self._message(role := f"{item.source}_pose"), item)
        elif isinstance(item, GnssFix):
            fill_fix(self._message(role := ("gnss_fix", "gnss2_fix")[item.antenna]), item)
        elif isinstance(item, GnssVelocity):
            message = self._message(role := "gnss_velocity")
            fill_header(message.header, item.stamp, ANTENNA_FRAMES[0])
            fill_vector(message.twist.twist.linear, item.velocity)
            message.twist.covariance = _flat(item.covariance, 6)
        elif isinstance(item, GnssHeading):
            message = self._message(role := "gnss_heading")
            fill_header(message.header, item.stamp, ANTENNA_FRAMES[0])
            message.orientation.z, message.orientation.w = math.sin(item.yaw / 2), math.cos(item.yaw / 2)
            message.orientation_covariance = np.diag((0.0, 0.0, item.variance)).ravel()
            message.angular_velocity_covariance[0] = message.linear_acceleration_covariance[0] = -1.0
        elif isinstance(item, WheelSpeed):
            message = self._message(role := "wheel_odometry")
            fill_header(message.header, item.stamp, "wheel_origin")
            message.child_frame_id, message.pose.pose.orientation.w = self._settings.frames.base, 1.0
            fill_vector(message.twist.twist.linear, (item.speed, item.sideways or 0.0, 0.0))
            sideways_variance = _NOT_MEASURED if item.sideways is None else item.variance or 0.0
            message.twist.covariance = _flat(np.diag((item.variance or 0.0, sideways_variance)), 6)
        elif isinstance(item, InitialState):
            message = self._message(role := "initial_state")
            fill_header(message.header, item.stamp, EARTH_FRAME)
            message.child_frame_id = self._body
            fill_pose(message.pose.pose, item.frame.ecef_from_local @ Pose(item.attitude, np.zeros(3)))
            fill_vector(message.twist.twist.linear, item.attitude.T @ item.velocity)
            message.pose.covariance = _flat((item.position_sigma or 0.0) ** 2 * np.eye(3), 6)
        else:
            raise TypeError(f"{type(item).__name__} is no sensor's measurement")
        return role

    def reference(self, reference: Reference) -> Iterator[tuple[int, Any]]:
        """Each pose's stamp and message."""
        message, poses = self._message("reference"), reference.trajectory
        if reference.frame:
            poses = poses.transformed(reference.frame.ecef_from_local)
        marks = SIMULATED_MARK * reference.simulated + DEPENDENT_MARK * (not reference.independent)
        message.child_frame_id = "reference" + marks
        for stamp, position, quaternion in zip(
            poses.stamps.tolist(), poses.positions, poses.quaternions, strict=True
        ):
            fill_header(message.header, stamp, EARTH_FRAME if reference.frame else self._settings.frames.map)
            fill_vector(message.pose.pose.position, position)
            _fill_quaternion(message.pose.pose.orientation, quaternion)
            yield stamp, message

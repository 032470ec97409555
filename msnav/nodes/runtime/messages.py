"""msnav's own results as standard ROS messages, and back. Sensor messages are the business of ``formats``."""

from __future__ import annotations

import array
from typing import Any

import numpy as np

from msnav.core.estimates import DeskewedScan, Estimate
from msnav.core.measurements import OdometryUpdate, Source
from msnav.formats.messages.decode import pose_of
from msnav.formats.messages.encode import fill_pose, fill_vector
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame

INVALID_VARIANCE = 1e6  # marks an invalid update; any other filter gives it no weight, and RViz refuses inf
STATE_TOPIC, STATE_TYPE = "_state", "std_msgs/msg/Float64MultiArray"  # hidden: from fusion_node to ins_node
SCAN_TOPIC, SCAN_TYPE = "_scan", "std_msgs/msg/UInt8MultiArray"  # hidden: from lidar_node to mapping_node
_SCAN_HEAD = np.dtype(
    [
        ("stamp", "i8"),
        ("valid", "i8"),
        ("poses", "f8", (2, 4, 4)),
        ("rates", "f8", (2, 3)),
        ("covariance", "f8", (6, 6)),
    ]
).newbyteorder("<")
_POSE_STATES = np.r_[0:3, 6:9]  # of Estimate.covariance
STATE_SIZE = 5 + 12 + 18 + 15 * 15 + 9 + 3


def fill_estimate(odometry: Any, estimate: Estimate, body_from_base: Pose) -> None:
    """Fill an Odometry's pose in ``map`` and its twist in the base's axes, both with covariance."""
    pose = estimate.pose @ body_from_base
    base_from_map, base_from_body = pose.rotation.T, body_from_base.rotation.T
    turning = rotations.skew(estimate.angular_rate).dot(body_from_base.translation)
    fill_pose(odometry.pose.pose, pose)
    fill_vector(
        odometry.twist.twist.linear, base_from_map.dot(estimate.velocity) + base_from_body.dot(turning)
    )
    fill_vector(odometry.twist.twist.angular, base_from_body.dot(estimate.angular_rate))

    jacobian = np.zeros((12, 15))
    jacobian[np.arange(6), _POSE_STATES] = 1.0
    jacobian[0:3, 6:9] = rotations.skew(estimate.pose.translation - pose.translation)
    jacobian[6:9, 3:6] = base_from_map
    jacobian[6:9, 6:9] = base_from_map.dot(rotations.skew(estimate.velocity))
    jacobian[6:9, 12:15] = base_from_body.dot(rotations.skew(body_from_base.translation))
    jacobian[9:12, 12:15] = -base_from_body
    covariance = jacobian.dot(estimate.covariance).dot(jacobian.T)
    odometry.pose.covariance = covariance[:6, :6].ravel()
    odometry.twist.covariance = covariance[6:, 6:].ravel()


def fill_fix(fix: Any, frame: LocalFrame, position: Array, covariance: Array | None) -> None:
    """Fill a NavSatFix from a position and covariance in ``map``."""
    latitude, longitude, height = frame.to_geodetic(position)
    fix.latitude, fix.longitude, fix.altitude = np.array(
        (*np.degrees((latitude, longitude)), height)
    ).tolist()
    fix.status.status = fix.status.STATUS_FIX
    if covariance is not None:
        map_from_level = frame.from_level(latitude, longitude)
        fix.position_covariance = (map_from_level.T @ covariance @ map_from_level).ravel()
        fix.position_covariance_type = fix.COVARIANCE_TYPE_KNOWN


def fill_update(odometry: Any, update: OdometryUpdate) -> None:
    """A twist covariance of zeros means unknown, and one of INVALID_VARIANCE means invalid."""
    fill_pose(odometry.pose.pose, update.pose)
    fill_vector(odometry.twist.twist.linear, update.velocity)
    fill_vector(odometry.twist.twist.angular, update.angular_rate)
    covariance = update.covariance if update.valid else INVALID_VARIANCE * np.eye(6)
    odometry.twist.covariance = np.zeros(36) if covariance is None else covariance.ravel().astype(float)


def read_update(odometry: Any, source: Source, stamp: int) -> OdometryUpdate | None:
    """The inverse of ``fill_update``; None where the pose is unusable."""
    pose = pose_of(odometry.pose.pose)
    if pose is None:
        return None
    v, w = odometry.twist.twist.linear, odometry.twist.twist.angular
    rates = np.array((v.x, v.y, v.z, w.x, w.y, w.z))
    covariance = np.array(odometry.twist.covariance).reshape(6, 6)
    if (
        not (np.isfinite(rates).all() and np.isfinite(covariance).all())
        or covariance[0, 0] == INVALID_VARIANCE
    ):
        return OdometryUpdate.invalid(source, stamp, pose)
    known = covariance if covariance.any() else None
    return OdometryUpdate(source, stamp, pose, rates[:3], rates[3:], known, True)


def pack_state(estimate: Estimate, frame: LocalFrame | None) -> array.array[float]:
    """The filter's whole state as doubles, since no standard message holds biases and their covariance."""
    origin = (frame.latitude, frame.longitude, frame.height) if frame else (np.nan,) * 3
    e = estimate
    vectors = (e.velocity, e.angular_rate, e.accel_bias, e.gyro_bias, e.accel_scale, e.gyro_scale)
    parts = (divmod(e.stamp, SECOND), origin, e.pose.rotation, e.pose.translation, *vectors, e.covariance)
    up = np.zeros(3) if e.up is None else e.up
    return array.array("d", np.concatenate((*parts, e.cross_axis, up), axis=None, dtype=float).tobytes())


def unpack_state(packed: Any) -> tuple[Estimate, LocalFrame | None] | None:
    """The inverse of ``pack_state``; None for anything else."""
    values = np.array(packed, float)
    if len(values) != STATE_SIZE or not (np.isfinite(values[:2]).all() and np.isfinite(values[5:]).all()):
        return None
    stamp = int(values[0]) * SECOND + int(values[1])
    frame = LocalFrame(*values[2:5].tolist()) if np.isfinite(values[2:5]).all() else None
    pose = Pose(values[5:14].reshape(3, 3), values[14:17])
    velocity, rate, accel_bias, gyro_bias, accel_scale, gyro_scale = values[17:35].reshape(6, 3)
    covariance = values[35:-12].reshape(15, 15)
    cross_axis, up = values[-12:-3], values[-3:] if values[-3:].any() else None
    return Estimate(
        stamp,
        pose,
        velocity,
        rate,
        accel_bias,
        gyro_bias,
        accel_scale,
        gyro_scale,
        covariance,
        cross_axis,
        up,
    ), frame


def pack_scan(scan: DeskewedScan, body_from_lidar: Pose) -> array.array[int]:
    """A scan and its update in one message, so that neither is lost without the other."""
    u = scan.update
    poses, covariance = (u.pose.matrix, body_from_lidar.matrix), 0.0 if u.covariance is None else u.covariance
    head = np.array((u.stamp, u.valid, poses, (u.velocity, u.angular_rate), covariance), _SCAN_HEAD)
    return array.array(
        "B", head.tobytes() + np.concatenate((scan.points, scan.intensities), None, dtype="<f4").tobytes()
    )


def unpack_scan(packed: Any) -> tuple[DeskewedScan, Pose] | None:
    """The inverse of ``pack_scan``; None for anything else."""
    count, rest = divmod(len(packed) - _SCAN_HEAD.itemsize, 16)
    if count < 0 or rest:
        return None
    head = np.frombuffer(packed, _SCAN_HEAD, 1)[0].copy()
    values = np.frombuffer(packed, "<f4", offset=_SCAN_HEAD.itemsize).copy()
    if not all(np.isfinite(part).all() for part in (head["poses"], head["covariance"], values[: 3 * count])):
        return None
    (pose, body_from_lidar), valid = map(Pose.from_matrix, head["poses"]), bool(head["valid"])
    velocity, rate = head["rates"]
    update = OdometryUpdate(
        "lidar", int(head["stamp"]), pose, velocity, rate, head["covariance"] if valid else None, valid
    )
    return DeskewedScan(update, values[: 3 * count].reshape(-1, 3), values[3 * count :]), body_from_lidar

"""Messages to bytes and back, with no ROS installed."""

from __future__ import annotations

import struct
from functools import cache
from typing import Any

import numpy as np
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from msnav.formats.messages import gps_fix, livox
from msnav.formats.messages.clouds import FIELD_TYPES
from msnav.formats.messages.encode import fill_header
from msnav.formats.topics import CLOUD, CONVERTED, FIX, GPS_FIX, LIVOX, TRANSFORMS
from msnav.geometry.arrays import Array

Bytes = bytes | memoryview

_STAMP_AND_NAME = struct.Struct("<4xiII")  # the 4 bytes are CDR's encapsulation, or ROS 1's sequence number
_IMU_BODY = struct.Struct("<104x3d72s3d72s")  # skips the orientation and its covariance
_DAMAGE = (SerdeError, struct.error, ValueError, IndexError, AssertionError, OverflowError)
_DATATYPES = {code: number for number, code in FIELD_TYPES.items()}
_ARRAY_TYPES = {"byte": "int8", "char": "uint8"}


@cache
def typestore(encoding: str = "cdr") -> Any:
    """The standard messages that msnav reads are the same in every ROS 2 release."""
    store = get_typestore(Stores.ROS1_NOETIC if encoding == "ros1" else Stores.ROS2_HUMBLE)
    if TRANSFORMS not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TRANSFORMS))
    return store


@cache
def _gps_fix_store(kind: str, encoding: str) -> Any:
    store = typestore(encoding)
    for name, fields in gps_fix.definitions(kind).items():
        store.register(get_types_from_msg(fields, name))
    return store


def _blank_field(description: Any) -> Any:
    kind, detail = description[0].name, description[1]
    if kind == "NAME":
        return blank(detail)
    if kind == "BASE":
        return {"string": "", "bool": False, "float32": 0.0, "float64": 0.0}.get(detail[0], 0)
    element, length = detail
    if element[0].name == "BASE" and element[1][0] != "string":
        return np.zeros(length if kind == "ARRAY" else 0, _ARRAY_TYPES.get(element[1][0], element[1][0]))
    return []


def blank(message_type: str) -> Any:
    """An empty ROS 2 message, as rclpy's constructors give."""
    store = typestore()
    fields = store.fielddefs[message_type][1]
    return store.types[message_type](**{name: _blank_field(description) for name, description in fields})


def as_cloud(stamp: int, frame: str, points: Array) -> Any:
    """A PointCloud2 around a structured array. Fields of several values, such as padding, are not named."""
    cloud, new_field = blank(CLOUD), typestore().types["sensor_msgs/msg/PointField"]
    fill_header(cloud.header, stamp, frame)
    for name, (kind, offset, *_) in (points.dtype.fields or {}).items():
        if kind.str[1:] in _DATATYPES:
            cloud.fields.append(new_field(name, offset, _DATATYPES[kind.str[1:]], 1))
            cloud.is_bigendian |= kind.str[0] == ">"
    cloud.height, cloud.width, cloud.point_step, cloud.row_step = (
        1,
        len(points),
        points.itemsize,
        points.nbytes,
    )
    cloud.data = points.view(np.uint8)
    return cloud


def deserialize(data: Bytes, message_type: str, encoding: str) -> Any | None:
    """None if the bytes are not such a message. One of the CONVERTED types becomes its standard one."""
    store = _gps_fix_store(message_type, encoding) if message_type in GPS_FIX else typestore(encoding)
    try:
        if message_type in LIVOX:
            return as_cloud(*livox.unpack(data, encoding == "cdr"))
        read = store.deserialize_ros1 if encoding == "ros1" else store.deserialize_cdr
        message = read(data, message_type)
    except _DAMAGE:
        return None
    if message_type in GPS_FIX:
        gps_fix.fill_nav_sat_fix(fix := blank(FIX), message)
        return fix
    return message


def as_cdr(data: Bytes, message_type: str, encoding: str) -> bytes | None:
    """A message as ROS 2 sends it; None if ROS 1's bytes are not such a message."""
    if message_type in CONVERTED:  # so that a replay needs no vendor's package
        message = deserialize(data, message_type, encoding)
        return message and bytes(typestore().serialize_cdr(message, CONVERTED[message_type]))
    if encoding == "cdr":
        return bytes(data)
    try:
        return bytes(typestore().ros1_to_cdr(data, message_type))
    except _DAMAGE:
        return None


def header_stamp(data: Bytes, encoding: str) -> int:
    """The stamp of a message that starts with a header, without unpacking the rest; 0 if it is too short."""
    if len(data) < _STAMP_AND_NAME.size:
        return 0
    seconds, nanoseconds = struct.unpack_from(
        ">iI" if encoding == "cdr" and not data[1] & 1 else "<iI", data, 4
    )
    return seconds * 1_000_000_000 + nanoseconds


def unpack_imu(data: Bytes, cdr: bool) -> tuple[int, tuple[Any, ...]] | None:
    """The stamp, then rate, its covariance's bytes, force and its covariance's bytes.

    Several times faster than ``deserialize``, which has to take over where this gives None.
    """
    try:
        seconds, nanoseconds, length = _STAMP_AND_NAME.unpack_from(data)
        if cdr and data[1] != 1:
            return None
        start = 4 + (12 + length + 7) // 8 * 8 if cdr else 16 + length
        return seconds * 1_000_000_000 + nanoseconds, _IMU_BODY.unpack_from(data, start)
    except struct.error:
        return None

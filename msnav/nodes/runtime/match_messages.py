"""What localization passes between nodes, as doubles on hidden topics: no standard message holds all of it.

Each array begins with its stamp's seconds and nanoseconds.
"""

from __future__ import annotations

import array
from typing import Any

import numpy as np

from msnav.core.measurements import MapMatch, MatchStatus, OdometryUpdate, ScanSurfaces
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame

SURFACES_TOPIC = "_surfaces"  # from lidar_node to localization_node
MATCH_TOPIC = "_match"  # and from there to fusion_node
_HEAD = 2 + 1 + 12 + 36 + 9  # the stamp, a flag, a pose, a covariance and three vectors


def packed_stamp(message: Any) -> int:
    """Zero where there is none."""
    data = message.data
    return int(data[0]) * SECOND + int(data[1]) if len(data) >= 2 and abs(data[0] + data[1]) < 1e12 else 0


def _pack(stamp: int, flag: int, pose: Pose, *rest: Any) -> array.array[float]:
    parts: tuple[Any, ...] = (divmod(stamp, SECOND), flag, pose.matrix[:3], *rest)
    return array.array("d", np.concatenate(parts, axis=None, dtype=float).tobytes())


def _unpack(message: Any) -> tuple[int, Pose, Array, Array, Array] | None:
    """The flag, the pose, the covariance, the (3, 3) vectors and the rest."""
    values = np.array(message.data, float)
    if len(values) < _HEAD or not np.isfinite(values).all():
        return None
    pose = Pose.from_matrix(values[3:15].reshape(3, 4))
    return int(values[2]), pose, values[15:51].reshape(6, 6), values[51:_HEAD].reshape(3, 3), values[_HEAD:]


def pack_surfaces(scan: ScanSurfaces) -> array.array[float]:
    update = scan.update
    covariance = np.zeros(36) if update.covariance is None else update.covariance
    vectors = (update.velocity, update.angular_rate, scan.up)
    return _pack(update.stamp, update.valid, update.pose, covariance, vectors, scan.points, scan.normals)


def unpack_surfaces(message: Any) -> ScanSurfaces | None:
    if not (parts := _unpack(message)) or len(parts[-1]) % 6:
        return None
    valid, pose, covariance, (velocity, rate, up), rest = parts
    known = covariance if covariance.any() else None
    update = OdometryUpdate("lidar", packed_stamp(message), pose, velocity, rate, known, bool(valid))
    return ScanSurfaces(update, up, *rest.reshape(2, len(rest) // 6, 3))


def pack_match(match: MapMatch) -> array.array[float]:
    frame = match.frame
    origin = (frame.latitude, frame.longitude, frame.height) if frame else (0.0, 0.0, 0.0)
    vectors = (match.velocity, match.up, origin)
    return _pack(match.stamp, match.status, match.pose, match.covariance, vectors, frame is not None)


def unpack_match(message: Any) -> MapMatch | None:
    if not (parts := _unpack(message)) or len(parts[-1]) != 1 or parts[0] not in list(MatchStatus):
        return None
    status, pose, covariance, (velocity, up, origin), has_origin = parts
    frame = LocalFrame(*origin.tolist()) if has_origin[0] else None
    return MapMatch(packed_stamp(message), MatchStatus(status), frame, pose, covariance, velocity, up)

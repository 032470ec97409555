"""The trajectory in a bag that a run is scored against."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from msnav.core.estimates import Reference
from msnav.formats.messages.decode import stamp_of
from msnav.formats.messages.encode import DEPENDENT_MARK, SIMULATED_MARK
from msnav.formats.messages.transforms import EARTH_FRAME, frame_name
from msnav.geometry import wgs84
from msnav.geometry.trajectory import Trajectory


def read_reference(messages: Iterable[Any], gnss_used: bool) -> Reference | None:
    """Poses in ECEF come back in the east-north-up frame at the first of them; others stay as they are."""
    stamps, rows, frame_id, child = [], [], "", ""
    for message in messages:
        pose = getattr(message.pose, "pose", message.pose)
        p, q = pose.position, pose.orientation
        stamps.append(stamp_of(message))
        rows.append((p.x, p.y, p.z, q.x, q.y, q.z, q.w))
        frame_id, child = message.header.frame_id, getattr(message, "child_frame_id", "")
    times, order = np.unique(np.array(stamps, np.int64), return_index=True)
    values = np.array(rows).reshape(-1, 7)[order]
    lengths = np.linalg.norm(values[:, 3:].clip(-2, 2), axis=1)
    good = (np.abs(values[:, :3]) < 1e8).all(axis=1) & (np.abs(lengths - 1) < 0.1)
    if good.sum() < 2:
        return None
    trajectory = Trajectory(times[good], values[good, :3], values[good, 3:] / lengths[good, None])
    frame = None
    if frame_name(frame_id) == EARTH_FRAME:
        frame = wgs84.LocalFrame(*map(float, wgs84.from_ecef(*trajectory.positions[0])))
        trajectory = trajectory.transformed(frame.ecef_from_local.inverse())
    return Reference(trajectory, frame, SIMULATED_MARK in child, not (gnss_used and DEPENDENT_MARK in child))

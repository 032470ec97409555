"""Livox's CustomMsg, unpacked from its bytes. All its drivers share one layout, so no definition is needed.

header, uint64 timebase, uint32 point_num, uint8 lidar_id, uint8[3] rsvd, CustomPoint[] points
"""

from __future__ import annotations

import struct

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND

_POINT = np.dtype(
    [("offset_time", "<u4"), *((axis, "<f4") for axis in "xyz")]
    + [(name, "u1") for name in ("reflectivity", "tag", "line")]
)


def unpack(data: bytes | memoryview, cdr: bool) -> tuple[int, str, Array]:
    """The stamp, the frame id and the points. Raises struct.error or ValueError for other bytes."""
    order = ">" if cdr and data[:2] == b"\0\0" else "<"
    seconds, nanoseconds, length = struct.unpack_from(f"{order}4xiII", data)
    frame = bytes(data[16 : 16 + length]).rstrip(b"\0").decode(errors="replace")
    timebase_at = 4 + (12 + length + 7) // 8 * 8 if cdr else 16 + length  # CDR aligns it, and each point
    (count,) = struct.unpack_from(f"{order}I", data, timebase_at + 16)
    start, stride = timebase_at + 20, _POINT.itemsize + cdr
    if start + (count - 1) * stride + _POINT.itemsize > len(data):
        raise ValueError("fewer points than it says")
    packed = np.ndarray(count, f"V{_POINT.itemsize}", data, start, (stride,)).copy()
    return (
        seconds * SECOND + nanoseconds,
        frame,
        packed.view(_POINT.newbyteorder(">") if order == ">" else _POINT),
    )

"""PointCloud2 messages as NumPy arrays, whatever their layout."""

from __future__ import annotations

from typing import Any

import numpy as np

from msnav.core.limits import MAX_POINTS_PER_SCAN
from msnav.errors import InputError, quoted
from msnav.geometry.arrays import Array

FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}


class CloudFields:
    """Reads single fields in place: rows may be padded, and fields unaligned or big-endian."""

    def __init__(self, message: Any, origin: str) -> None:
        self.height, self.width = int(message.height), int(message.width)
        self.size = self.height * self.width
        if self.size > MAX_POINTS_PER_SCAN:
            raise InputError(
                f"{origin}: a cloud of {self.size} points is past the limit of {MAX_POINTS_PER_SCAN}. "
                "Use a topic of single sweeps, not of a map."
            )
        self._data = message.data
        step, order = int(message.point_step), ">" if message.is_bigendian else "<"
        # row_step is often zero, or stale after filtering, so it counts only if the data agrees.
        padded = message.row_step > self.width * step and len(self._data) >= message.row_step * self.height
        self._strides = (int(message.row_step) if padded else self.width * step, step)
        self.fields: dict[str, tuple[np.dtype[Any], int]] = {}
        for field in message.fields:
            if field.datatype in FIELD_TYPES:
                kind = np.dtype(order + FIELD_TYPES[field.datatype])
                if field.offset + kind.itemsize <= step:
                    self.fields[field.name.lower()] = kind, int(field.offset)
        if self.size and not {"x", "y", "z"} <= self.fields.keys():
            raise InputError(
                f"{origin}: the cloud has no x, y and z fields, only {quoted(' '.join(self.fields))}. "
                "Choose another topic with input.topics.points."
            )
        self.whole = len(self._data) >= self.size * step

    def _view(self, kind: Any, offset: int) -> Array:
        return np.ndarray((self.height, self.width), kind, self._data, offset, self._strides)

    def column(self, name: str, kind: Any = None) -> Array:
        """A copy of one field, flat and in this machine's byte order."""
        stored, offset = self.fields[name]
        with np.errstate(all="ignore"):
            return self._view(stored, offset).astype(kind or stored.newbyteorder("="), order="C").ravel()

    def first_of(self, names: tuple[str, ...], kind: Any) -> Array | None:
        return next((self.column(name, kind) for name in names if name in self.fields), None)

    def points(self) -> Array:
        """(n, 3) float32."""
        start = self.fields["x"][1]
        if all(self.fields[axis] == (np.dtype("=f4"), start + 4 * i) for i, axis in enumerate("xyz")):
            return self._view("V12", start).copy().view(np.float32).reshape(-1, 3)  # one pass, not three
        return np.column_stack([self.column(axis, np.float32) for axis in "xyz"])

"""An IMU whose readings stick at the end of its range."""

from __future__ import annotations

import math
from itertools import islice

import numpy as np

from msnav.core.measurements import ImuSample
from msnav.formats.recording import Recording
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import STANDARD_GRAVITY

_BLOCK = 20_000
_FLAT = 1e-4  # readings this near the largest one, as a share of it, are the same reading
_LEAST_RUN = 3  # the top of a smooth peak is flat for less long, beside any real device's noise
# The device, its columns, its unit in SI and by name, and a little under the smallest range on sale.
_DEVICES = (
    ("gyro", slice(0, 3), math.radians(1.0), "deg/s", 95.0),
    ("accelerometer", slice(3, 6), STANDARD_GRAVITY, "g", 1.6),
)


def warnings(recording: Recording) -> list[str]:
    """Reads the whole recording, which should be opened with the IMU alone."""
    samples = (item for item in recording.measurements() if isinstance(item, ImuSample))
    limits, counts, firsts = np.zeros(6), np.zeros(6, int), np.zeros(6, np.int64)
    while block := list(islice(samples, _BLOCK)):
        sizes = np.abs(np.hstack(([s.angular_rate for s in block], [s.specific_force for s in block])))
        counts[sizes.max(axis=0) > limits * (1 + _FLAT)] = 0
        limits = np.maximum(limits, sizes.max(axis=0))
        at_limit = np.pad(sizes >= limits * (1 - _FLAT), ((0, _LEAST_RUN), (0, 0)))
        stuck = np.lib.stride_tricks.sliding_window_view(at_limit, _LEAST_RUN, axis=0).all(axis=2)
        firsts = np.where(counts > 0, firsts, [block[index].stamp for index in stuck.argmax(axis=0)])
        counts += at_limit.sum(axis=0) * stuck.any(axis=0)
    lines = []
    for device, columns, unit, unit_name, smallest in _DEVICES:
        ranges = limits[columns] / unit
        if (hit := (counts[columns] > 0) & (ranges > smallest)).any():
            when = (firsts[columns][hit].min() - recording.span[0]) / SECOND
            lines.append(
                f"The {device} saturates at {ranges[hit].min():.4g} {unit_name} on "
                f"{' and '.join(np.array([*'xyz'])[hit])}, in {counts[columns][hit].sum()} samples from "
                f"{when:.1f} s on. Choose a wider range in its driver. A run widens its sigmas there."
            )
    return lines

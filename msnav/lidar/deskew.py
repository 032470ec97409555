"""Motion compensation: every point of a sweep is moved to where the body saw it from at one instant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.pose import Pose
from msnav.lidar.scalar import f32

_SHARES = np.arange(16)[:, None, None] / 16  # with 33 knots, the nearest sample is within 3 mm at 30 m/s


@dataclass(frozen=True, slots=True, eq=False)
class Sweep:
    """The LiDAR's path during a scan, sampled so finely that the nearest sample serves."""

    start: float  # seconds from the scan's stamp
    end: float
    body_from_lidar: Array  # (k, 3, 4) float32 at even steps, into the body frame of the reference instant

    @staticmethod
    def at_rest(body_from_lidar: Pose) -> Sweep:
        return Sweep(0.0, 0.0, body_from_lidar.matrix[None, :3].astype(f32))

    @staticmethod
    def through(start: float, end: float, knots: Array) -> Sweep:
        """From (n, 3, 4) poses at even steps, which lie so close that straight lines join them."""
        between = knots[:-1, None] + _SHARES * np.diff(knots, axis=0)[:, None]
        return Sweep(start, end, np.concatenate((between.reshape(-1, 3, 4), knots[-1:]), dtype=f32))

    @property
    def axes(self) -> Array:
        """Rows: the LiDAR's axes at mid-sweep, as float32."""
        return self.body_from_lidar[len(self.body_from_lidar) // 2, :, :3].T

    @property
    def origin(self) -> Array:
        """Where the LiDAR is at mid-sweep."""
        return self.body_from_lidar[len(self.body_from_lidar) // 2, :, 3].astype(float)


def deskew(points: Array, times: Array | None, sweep: Sweep) -> Array:
    """Carry (n, 3) float32 LiDAR points, with float32 times from the scan's stamp, into the body frame."""
    steps = len(sweep.body_from_lidar) - 1
    if times is None:
        times = np.full(len(points), 0.5 * (sweep.start + sweep.end), f32)
    rate = steps / (sweep.end - sweep.start) if sweep.end > sweep.start else 0.0
    out = np.empty_like(points)
    _deskew(points.reshape(-1), times, f32(sweep.start), f32(rate), sweep.body_from_lidar.reshape(-1), out)
    return out


@kernel
def _deskew(flat: Array, times: Array, start: np.float32, rate: np.float32, poses: Array, out: Array) -> None:
    last = f32(len(poses) // 12 - 1)
    for i in range(len(times)):
        step = (times[i] - start) * rate + f32(0.5)
        at = 12 * np.int64(np.uint32(min(step, last) if step > 0 else f32(0.0)))  # NaN goes to the start
        x, y, z = flat[3 * i], flat[3 * i + 1], flat[3 * i + 2]
        for axis in range(3):
            k = at + 4 * axis
            out[i, axis] = poses[k] * x + poses[k + 1] * y + poses[k + 2] * z + poses[k + 3]

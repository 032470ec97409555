"""Direct georeferencing: point = position(t) + attitude(t) (boresight x scanner point + lever arm)."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from msnav.core.measurements import Scan
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory

PLACED, OUTSIDE, IN_GAP, NO_RETURN = range(4)
COUNTED_AS = ("points.placed", "points.outside_trajectory", "points.in_gap", "points.no_return")
GAP_STEPS = 5.0  # a step of the trajectory this many times its usual one is a gap,
SHORTEST_GAP_S = 0.11  # unless it is as short as a step at 10 Hz
_SLERP_BELOW = 1.0 - 1e-5  # cosine of half the turn; above it a straight line errs by under 1e-8 rad


@kernel
def _place(
    seconds: Array,
    points: Array,
    knots: Array,
    poses: Array,
    mount: Array,
    longest_step: float,
    sense: float,
    out: Array,
    status: Array,
) -> None:
    """``poses`` has rows of x, y, z and a quaternion. A ``sense`` of -1 goes back to the scanner."""
    i, last = 0, len(knots) - 1
    for n in range(len(seconds)):
        t, a, b, c = seconds[n], points[n, 0], points[n, 1], points[n, 2]
        out[n, 0] = out[n, 1] = out[n, 2] = np.nan
        if not math.isfinite(a + b + c + t) or (sense > 0 and a == 0 and b == 0 and c == 0):
            status[n] = NO_RETURN
            continue
        if last < 1 or t < knots[0] or t > knots[last]:
            status[n] = OUTSIDE
            continue
        if not knots[i] <= t < knots[i + 1]:
            i = min(np.searchsorted(knots, t, "right"), last) - 1
        step = knots[i + 1] - knots[i]
        if step > longest_step and knots[i] < t < knots[i + 1]:
            status[n] = IN_GAP
            continue
        p, q, share = poses[i], poses[i + 1], (t - knots[i]) / step
        cosine, u, v = p[3] * q[3] + p[4] * q[4] + p[5] * q[5] + p[6] * q[6], 1.0 - share, share
        px, py, pz = u * p[0] + v * q[0], u * p[1] + v * q[1], u * p[2] + v * q[2]
        if abs(cosine) < _SLERP_BELOW:
            angle = math.acos(abs(cosine))
            u, v = math.sin(u * angle), math.sin(v * angle)
        v = math.copysign(v, cosine)
        x, y, z = u * p[3] + v * q[3], u * p[4] + v * q[4], u * p[5] + v * q[5]
        w = sense * (u * p[6] + v * q[6])
        a, b, c = _apply(mount, a, b, c) if sense > 0 else (a - px, b - py, c - pz)
        twice = 2.0 / (x * x + y * y + z * z + w * w)
        d, e, f = twice * (y * c - z * b), twice * (z * a - x * c), twice * (x * b - y * a)
        a, b, c = a + w * d + y * f - z * e, b + w * e + z * d - x * f, c + w * f + x * e - y * d
        out[n, 0], out[n, 1], out[n, 2] = (a + px, b + py, c + pz) if sense > 0 else _apply(mount, a, b, c)
        status[n] = PLACED


@kernel
def _apply(m: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3],
        m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3],
        m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3],
    )


class Georeferencer:
    """Places each point by the pose at its own time. Never extrapolates, and never bridges a gap.

    The methods give (n, 3) float64 and a mask of the points that could be placed; the others are NaN.
    """

    def __init__(
        self, trajectory: Trajectory, body_from_scanner: Pose, longest_step_s: float | None = None
    ) -> None:
        self.start = int(trajectory.stamps[0])
        self.counts: Counter[str] = Counter()
        self._knots = (trajectory.stamps - self.start) / SECOND
        self._poses = np.column_stack([trajectory.positions, trajectory.quaternions])
        self._mounts = {1.0: body_from_scanner.matrix, -1.0: body_from_scanner.inverse().matrix}
        usual = float(np.median(np.diff(self._knots))) if len(trajectory) > 1 else 0.0
        self.longest_step_s = longest_step_s or max(GAP_STEPS * usual, SHORTEST_GAP_S)

    def seconds(self, scan: Scan) -> Array:
        """Each point's time since the trajectory's start."""
        times = np.zeros(len(scan.points)) if scan.times is None else scan.times.astype(np.float64)
        return times + (scan.stamp - self.start) / SECOND

    def place_scan(self, scan: Scan) -> tuple[Array, Array]:
        return self.place(self.seconds(scan), scan.points)

    def place(self, seconds: Array, points: Array) -> tuple[Array, Array]:
        """From the scanner's frame to the trajectory's, at ``seconds`` since the trajectory's start."""
        return self._run(seconds, points, 1.0)

    def to_scanner(self, seconds: Array, positions: Array) -> tuple[Array, Array]:
        """The inverse of ``place``."""
        return self._run(seconds, positions, -1.0)

    def _run(self, seconds: Array, points: Array, sense: float) -> tuple[Array, Array]:
        out, status = np.empty((len(points), 3)), np.empty(len(points), np.uint8)
        seconds, points = np.ascontiguousarray(seconds, float), np.ascontiguousarray(points, float)
        longest = float(self.longest_step_s)
        _place(seconds, points, self._knots, self._poses, self._mounts[sense], longest, sense, out, status)
        found = np.bincount(status, minlength=len(COUNTED_AS)).tolist()
        self.counts.update({key: count for key, count in zip(COUNTED_AS, found, strict=True) if count})
        return out, status == PLACED

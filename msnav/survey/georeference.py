"""Direct georeferencing, as in the thesis on RILA (docs/references.md):

point = position(t) + attitude(t) (boresight x scanner point + lever arm)
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from msnav.core.measurements import Scan
from msnav.geometry.algebra import Quat, Vec, dot, plus, rotate, take, times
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
def _place(seconds: Array, points: Array, track: tuple, mount: Array, inverse: bool) -> tuple[Array, Array]:
    """The (n, 3) placed points and their status. With ``inverse``, they go back to the scanner.

    ``track`` is the poses' (k,) seconds, (k, 7) positions and quaternions, and the longest step in seconds
    that is no gap. ``mount`` (16,) has the rows of body_from_scanner, or its inverse.
    """
    knots, poses, longest_step = track
    i, last = 0, len(knots) - 1
    out, status = np.empty((len(points), 3)), np.empty(len(points), np.uint8)
    for n in range(len(seconds)):
        t, point = seconds[n], (points[n, 0], points[n, 1], points[n, 2])
        out[n, 0] = out[n, 1] = out[n, 2] = np.nan
        if not math.isfinite(point[0] + point[1] + point[2] + t) or (not inverse and dot(point, point) == 0):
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
        share, a, b = (t - knots[i]) / step, poses[i], poses[i + 1]
        position = plus(times(take(a, 0), 1.0 - share), take(b, 0), share)
        x, y, z, w = _slerp((a[3], a[4], a[5], a[6]), (b[3], b[4], b[5], b[6]), share)
        if inverse:
            point = _transform(mount, rotate((x, y, z, -w), plus(point, position, -1.0)))
        else:
            point = plus(position, rotate((x, y, z, w), _transform(mount, point)), 1.0)
        (out[n, 0], out[n, 1], out[n, 2]), status[n] = point, PLACED
    return out, status


@kernel
def _slerp(p: Quat, q: Quat, share: float) -> Quat:
    """(sin((1 - share) a) p + sin(share a) q) / sin a, for unit quaternions with cos a = |p . q|."""
    cosine, u, v = dot(p[:3], q[:3]) + p[3] * q[3], 1.0 - share, share
    if abs(cosine) < _SLERP_BELOW:
        angle = math.acos(abs(cosine))
        u, v = math.sin(u * angle) / math.sin(angle), math.sin(v * angle) / math.sin(angle)
    v = math.copysign(v, cosine)
    axis, w = plus(times(p[:3], u), q[:3], v), u * p[3] + v * q[3]
    scale = 1.5 - 0.5 * (dot(axis, axis) + w * w)  # 1 / length, to 1e-10 this near to one
    return (*times(axis, scale), w * scale)


@kernel
def _transform(m: Array, p: Vec) -> Vec:
    return dot(take(m, 0), p) + m[3], dot(take(m, 4), p) + m[7], dot(take(m, 8), p) + m[11]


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
        lengths = np.linalg.norm(trajectory.quaternions, axis=1, keepdims=True)
        self._poses = np.column_stack([trajectory.positions, trajectory.quaternions / lengths])
        self._mounts = body_from_scanner.matrix.ravel(), body_from_scanner.inverse().matrix.ravel()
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
        return self._run(seconds, points, inverse=False)

    def to_scanner(self, seconds: Array, positions: Array) -> tuple[Array, Array]:
        """The inverse of ``place``."""
        return self._run(seconds, positions, inverse=True)

    def _run(self, seconds: Array, points: Array, inverse: bool) -> tuple[Array, Array]:
        seconds, points = np.ascontiguousarray(seconds, float), np.ascontiguousarray(points, float)
        track = (self._knots, self._poses, float(self.longest_step_s))
        out, status = _place(seconds, points, track, self._mounts[inverse], inverse)
        found = np.bincount(status, minlength=len(COUNTED_AS)).tolist()
        self.counts.update({key: count for key, count in zip(COUNTED_AS, found, strict=True) if count})
        return out, status == PLACED

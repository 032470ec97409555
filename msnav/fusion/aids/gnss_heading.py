"""A two-antenna receiver's heading as an aid.

    angle = atan2(north, east) of R b      b: the unit vector, in the body, along which the receiver measures

Most of its error is how b was mounted, which no number of readings averages out. So a reading brings the
variance P of the predicted angle down to its own variance s^2, and no further: it is fused with the noise
1 / (1 / s^2 - 1 / P), and only checked where P is smaller already.
"""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from msnav.core.measurements import GnssHeading
from msnav.fusion.aids import gnss_models
from msnav.fusion.filter.inertial import InertialFilter
from msnav.fusion.filter.kalman import Gate, Observation
from msnav.fusion.settings import GnssSettings
from msnav.geometry.arrays import Array

_GATE = Gate(soft=16.0, hard=16.0)  # four sigmas
_LEAST_REACH = 0.3  # of b in the horizontal plane
_MANY, _LARGE_SHARE = 10, 0.1  # of one kind of GNSS measurement, rejected
_WORTH_FUSING = 1.01  # P / s^2


class Bearing(NamedTuple):
    stamp: int
    angle: float  # counterclockwise from the x axis of ``map``
    sigma: float
    in_body: Array  # b

    @classmethod
    def of(cls, measured: GnssHeading, map_from_level: Array, settings: GnssSettings) -> "Bearing":
        x, y, _ = map_from_level.dot((math.cos(measured.yaw), math.sin(measured.yaw), 0.0))
        offset = math.radians(settings.heading_offset_deg or 0.0)
        sigma = math.sqrt(math.radians(settings.heading_sigma_deg) ** 2 + measured.variance)
        return cls(
            measured.stamp, math.atan2(y, x), sigma, np.array((math.cos(offset), math.sin(offset), 0.0))
        )

    def miss(self, ins: InertialFilter) -> tuple[float, Array] | None:
        """The residual and its (1, n) Jacobian; None while b points nearly up or down."""
        (x, y, _), jacobian = gnss_models.baseline(ins.kalman.x, ins.recent, self.in_body, 0.0, np.zeros(3))
        if math.hypot(x, y) < _LEAST_REACH:
            return None
        across = np.array([(-y, x, 0.0)]) / (x * x + y * y)
        return math.remainder(self.angle - math.atan2(y, x), math.tau), across.dot(jacobian)


def fuse_bearing(ins: InertialFilter, measured: Bearing) -> bool | None:
    """True if it agrees with the filter, False if it is rejected, None if it cannot be used."""
    if not (miss := measured.miss(ins)):
        return None
    (residual, H), kalman = miss, ins.kalman
    P, own = float(H[0] @ kalman.P @ H[0]), measured.sigma**2
    if residual**2 > _GATE.hard * (P + own):
        return False
    if _WORTH_FUSING * own < P:
        score = kalman.log_likelihood  # that noise is no model of the reading, so it must not rank hypotheses
        noise = np.full((1, 1), math.sqrt(own * P / (P - own)))
        kalman.update(Observation(np.array([residual]), H, noise), np.zeros(1, int), _GATE, relative=False)
        kalman.log_likelihood = score
    return True


def is_contradicted(counts: Counter[str]) -> bool:
    """A filter that started on a wrong heading goes on agreeing with it, and rejects the fixes instead."""
    return any(
        counts[f"{name}.rejected"] >= max(_MANY, _LARGE_SHARE * counts[f"{name}.fused"])
        for name in ("gnss", "gnss_velocity", "gnss_heading")
    )

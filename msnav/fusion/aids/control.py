"""Control points: surveyed targets that a scanner on the vehicle has seen."""

from dataclasses import dataclass

import numpy as np

from msnav.fusion.aids import gnss_models
from msnav.fusion.filter import layout
from msnav.fusion.filter.inertial import InertialFilter
from msnav.fusion.filter.kalman import Gate, Observation
from msnav.geometry.arrays import Array

# Control is scarce and seldom wrong, so the gate stops only blunders, such as two names swapped.
GATE = Gate(soft=25.0, hard=150.0)

_GROUPS = np.full(3, layout.FIXED)


@dataclass(slots=True, eq=False)
class ControlPoint:
    stamp: int  # when it was seen
    in_body: Array  # where it was seen
    geodetic: tuple[float, float, float]  # where it was surveyed
    sigma: float  # of the two together, on each axis


def fuse_control(ins: InertialFilter, point: ControlPoint) -> bool | None:
    """True if fused, False if rejected, None while the filter has no place on Earth or no heading."""
    if ins.frame is None or not ins.heading_known:
        return None
    # A target is an antenna on a long arm, with no error that lasts.
    predicted, jacobian = gnss_models.antenna_position(
        ins.kalman.x, ins.recent, point.in_body, np.zeros((3, 3))
    )
    miss = ins.frame.from_geodetic(*point.geodetic) - predicted
    return ins.kalman.update(
        Observation(miss, jacobian, point.sigma * np.eye(3)), _GROUPS, GATE, relative=False
    )

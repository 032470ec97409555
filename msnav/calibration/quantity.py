"""What to save of an estimate: the directions that the motion showed, and the given value in all others."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry import rotations
from msnav.geometry.arrays import Array

# A direction is shown if its sigma is within this: rad, m, s, and a ratio.
LIMITS = {"rotation": math.radians(0.5), "lever": 0.05, "offset": 0.005, "scale": 0.01}

_REFUTED = 4.0  # sigmas from a given value, at which even a rough estimate is the better of the two
_NOT_ZERO = 2.0  # the same for a lever arm of zero that only stands in for one not given
_ROUGHEST = {"rotation": math.radians(10.0), "lever": 0.25, "offset": 0.05, "scale": 0.2}  # beyond is noise


@dataclass(frozen=True, eq=False)
class Spread:
    """The principal directions of an estimate's error, worst last. An unseen one has an infinite sigma."""

    axes: Array  # (k, k), a direction in each row; in the body's axes
    sigmas: Array


@dataclass(frozen=True, eq=False)
class Quantity:
    """A rotation (3, 3), a lever arm (3,), or a clock offset or a scale (1,)."""

    value: Array | None  # None for a rotation that was neither given nor found
    given: Array | None
    spread: Spread
    found: Array  # (k,) bool for each of the spread's directions; in the others the value is the given one

    @staticmethod
    def unseen(kind: str, given: Array | None) -> Quantity:
        size = 3 if kind in ("rotation", "lever") else 1
        value = np.zeros(3) if given is None and kind == "lever" else given
        return Quantity(value, given, Spread(np.eye(size), np.full(size, np.inf)), np.zeros(size, bool))

    @staticmethod
    def of_vector(kind: str, estimate: Array, spread: Spread, given: Array | None) -> Quantity:
        """A lever arm that is not given counts as zero."""
        base = np.zeros(len(estimate)) if given is None else given
        changes = spread.axes @ (estimate - base)
        found = _is_found(kind, changes, spread.sigmas, _NOT_ZERO if given is None else _REFUTED)
        return Quantity(base + (changes * found) @ spread.axes, given, spread, found)

    @staticmethod
    def of_rotation(estimate: Array, spread: Spread, given: Array | None) -> Quantity:
        if given is None:
            found = spread.sigmas <= _ROUGHEST["rotation"]
            return Quantity(estimate if found.all() else None, None, spread, found & found.all())
        # The turn about the worst axis that comes nearest to the given rotation, and what is left then.
        apart = rotations.to_quaternion(estimate @ given.T)
        twist = 2.0 * math.atan2(apart[:3] @ spread.axes[2], apart[3])
        untwisted = rotations.from_rotvec(-twist * spread.axes[2]) @ estimate
        changes = np.r_[spread.axes[:2] @ rotations.to_rotvec(untwisted @ given.T), twist]
        found = _is_found("rotation", changes, spread.sigmas, _REFUTED)
        swing, twist = (changes * found)[:2] @ spread.axes[:2], twist * found[2]
        value = rotations.from_rotvec(twist * spread.axes[2]) @ rotations.from_rotvec(swing) @ given
        return Quantity(value, given, spread, found)


def _is_found(kind: str, changes: Array, sigmas: Array, gate: float) -> Array:
    refuted = (np.abs(changes) > gate * sigmas) & (sigmas <= _ROUGHEST[kind])
    return (sigmas <= LIMITS[kind]) | refuted

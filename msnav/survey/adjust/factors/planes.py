"""Planar features, the object planes that they lie in, and the three constraints that each feature gives.

The constraints are those of Pöppl et al. (docs/references.md). A plane has an offset d in metres and two
tilts, which give its normal n. With p and R the body's pose, B the boresight and o the scanner's origin,

    r[0]    = n . (p + R (B centre + o) - anchor) - d                            metres
    r[1, 2] = n . (R B step + pace d/dt (p + R (B centre + o)))                  slopes

for the centre of a feature and its two steps, as ``Features`` holds them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.residuals import Jacobian, Residuals, by_attitude, by_clock, by_position
from msnav.survey.adjust.state import BORESIGHT, SCANNER_ORIGIN, State

_IS_CENTRE = np.array((1.0, 0.0, 0.0))[:, None]


@dataclass(frozen=True, eq=False)
class Features:
    """Patches of surface, each in the scanner's frame at its own time.

    A patch's normal is held as two unit steps within it. Each step is partly the beam's doing and partly
    the vehicle's, and only the first part turns with the boresight. A profiler's patch, taken as rigid,
    would claim to know angles that it cannot see.
    """

    times: Array
    vectors: Array  # (n, 3, 3) rows: the centre, then the beam's part of each step
    paces: Array  # (n, 3) zero, then the seconds that pass in each step
    sigmas: Array  # (n, 3) of the centre along the normal, and of the slope of each step

    def __len__(self) -> int:
        return len(self.times)

    def select(self, which: Array) -> Features:
        return Features(self.times[which], self.vectors[which], self.paces[which], self.sigmas[which])


@dataclass(frozen=True, eq=False)
class Ties:
    """Features matched into object planes. A plane's unknowns count from its anchor and its axes."""

    features: Features
    planes: Array  # (n,) the plane of each feature
    anchors: Array  # (planes, 3) in `map`
    axes: Array  # (planes, 3, 3) rows in `map`: the normal, then the directions of its two tilts
    fixed: Array  # (planes,) bool

    def select(self, which: Array) -> tuple[Ties, Array]:
        """Some features, and the numbers that their planes have here."""
        used, planes = np.unique(self.planes[which], return_inverse=True)
        features = self.features.select(which)
        return Ties(features, planes, self.anchors[used], self.axes[used], self.fixed[used]), used


@dataclass(frozen=True, eq=False)
class Planes:
    """The centre lies in the plane, and both steps are square to its normal."""

    ties: Ties
    body_from_scanner: Array  # (3, 3) as given, before the boresight correction

    def rows(self, state: State) -> Iterator[Residuals]:
        ties, features, boresight = self.ties, self.ties.features, state.constants[BORESIGHT]
        basis = state.basis(features.times)
        attitude = state.spline.attitude(basis)
        positions, velocities, accelerations = state.spline.translation(basis)[:, :, None]
        to_map, paces = so3.transposed(attitude.rotations), features.paces[..., None]  # for vectors in rows
        rates = attitude.rates[:, None]

        beams = features.vectors @ (so3.exp(boresight) @ self.body_from_scanner).T
        reach = beams[:, :1] + state.constants[SCANNER_ORIGIN]
        arms = beams + _IS_CENTRE * state.constants[SCANNER_ORIGIN] + paces * np.cross(rates, reach)
        origins = _IS_CENTRE * (positions - ties.anchors[ties.planes, None])
        placed = arms @ to_map + origins + paces * velocities
        arms_change = np.cross(rates, arms) + paces * np.cross(attitude.accelerations[:, None], reach)
        change = arms_change @ to_map + _IS_CENTRE * velocities + paces * accelerations

        axes, plane = ties.axes[ties.planes], state.planes[ties.planes]
        normals = axes[:, 0] + so3.unrotate(axes[:, 1:], plane[:, 1:])
        in_map, in_body = normals[:, None], so3.rotate(to_map, normals)[:, None]
        by_reach = paces * np.cross(in_body, rates)
        by_boresight = np.cross(beams, in_body) + np.cross(beams[:, :1], by_reach)
        by_plane = placed @ so3.transposed(axes)
        by_plane[:, :, :1] = -_IS_CENTRE
        shift = by_position(basis, _IS_CENTRE * in_map)
        turn = by_attitude(basis, np.cross(arms @ to_map, in_map), attitude.turn_jacobians)
        spin = by_attitude(basis, paces * np.cross(reach, in_body), attitude.rate_jacobians)
        blocks = [
            Jacobian(shift.columns, shift.values + by_position(basis, paces * in_map, derivative=1).values),
            Jacobian(turn.columns, turn.values + spin.values),
            Jacobian(state.columns(BORESIGHT), by_boresight @ so3.right_jacobian(-boresight)),
            Jacobian(state.columns(SCANNER_ORIGIN), _IS_CENTRE * in_body + by_reach),
            by_clock(state.nodes(features.times), so3.rotate(change, normals)),
            Jacobian(state.first_plane + 3 * ties.planes[:, None, None] + np.arange(3), by_plane),
        ]
        residuals = so3.rotate(placed, normals) - _IS_CENTRE.T * plane[:, :1]
        yield Residuals("planes", residuals, blocks, features.sigmas, robust=True, times=features.times)

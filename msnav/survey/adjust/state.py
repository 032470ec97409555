"""The unknowns, and their places in one vector: spline, drifts, constants, planes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from msnav.geometry.arrays import Array
from msnav.survey.adjust.spline import KNOT_SIZE, Basis, Spline

# Drifts are linear between nodes. The first four are Gauss-Markov processes of unit variance.
NODE_SPACING_S = 1.0
GYRO_DRIFT, ACCEL_DRIFT, SHARED_GNSS_DRIFT, OWN_GNSS_DRIFT = 0, 3, 6, 9  # the last for each antenna
CLOCK = 15  # seconds by which the IMU's stamps are late; the spline runs on the IMU's clock
NODE_SIZE = 16

GYRO_BIAS, ACCEL_BIAS, GYRO_SCALE, ACCEL_SCALE = slice(0, 3), slice(3, 6), slice(6, 9), slice(9, 12)
SLIP = slice(12, 20)  # how the vehicle's motion strays from its forward axis: four terms sideways, four up
BORESIGHT = slice(20, 23)  # a turn of the given rotation about the body's axes
SCANNER_ORIGIN = slice(23, 26)
LEVER_ARMS = slice(26, 32)
CALIBRATION = slice(20, 32)
CONSTANTS = 32


class Nodes(NamedTuple):
    values: Array  # (n, NODE_SIZE) the drifts at some instants
    columns: Array  # (n, 2) where the nodes before and after begin among the unknowns
    weights: Array  # (n, 2)


@dataclass(frozen=True, eq=False)
class State:
    spline: Spline
    drifts: Array  # (nodes, NODE_SIZE)
    constants: Array
    planes: Array = field(default_factory=lambda: np.zeros((0, 3)))  # an offset and two tilts each

    @property
    def first_drift(self) -> int:
        return KNOT_SIZE * len(self.spline)

    @property
    def first_constant(self) -> int:
        return self.first_drift + self.drifts.size

    @property
    def first_plane(self) -> int:
        return self.first_constant + CONSTANTS

    @property
    def size(self) -> int:
        return self.first_plane + self.planes.size

    def columns(self, constants: slice) -> Array:
        return self.first_constant + np.arange(CONSTANTS, dtype=np.int32)[constants]

    def nodes(self, times: Array) -> Nodes:
        places = (times - self.spline.start) / NODE_SPACING_S
        pairs = np.clip(np.floor(places), 0, len(self.drifts) - 2).astype(np.int32)[:, None] + np.arange(2)
        weights = np.column_stack((pairs[:, 1] - places, places - pairs[:, 0]))
        values = np.einsum("nk,nkx->nx", weights, self.drifts[pairs])
        return Nodes(values, (self.first_drift + NODE_SIZE * pairs).astype(np.int32), weights)

    def basis(self, times: Array) -> Basis:
        """Of the spline, at times on the clock of GNSS and the scanner."""
        nodes = self.spline.start + NODE_SPACING_S * np.arange(len(self.drifts))
        return self.spline.basis(times + np.interp(times, nodes, self.drifts[:, CLOCK]))

    def moved(self, step: Array) -> State:
        edges = self.first_drift, self.first_constant, self.first_plane
        knots, drifts, constants, planes = np.split(step, edges)
        return State(
            self.spline.moved(knots),
            self.drifts + drifts.reshape(self.drifts.shape),
            self.constants + constants,
            self.planes + planes.reshape(-1, 3),
        )

    def calibrated(self, calibration: Array) -> State:
        constants = self.constants.copy()
        constants[CALIBRATION] = calibration
        return replace(self, constants=constants)

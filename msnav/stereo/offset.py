"""The disparity error of a rig that has shifted since it was calibrated.

A hundredth of a degree between the cameras is a tenth of a pixel, and that is a percent of scale at 40 m.
Motion shows it: image flow is proportional to true disparity, so whatever is left at no flow is the offset.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.stereo.rectify import Rig

TERMS = 2  # a constant, from a turn between the cameras, and a slope along the row, from their focal lengths
PRIOR_INFORMATION = 10.0  # the calibration counts as this many direct measurements of each term
MEMORY = 300  # pairs


@dataclass(frozen=True, eq=False)
class Offset:
    terms: Array  # px
    information: Array  # in units of one pixel measurement's

    @staticmethod
    def unknown() -> Offset:
        return Offset(np.zeros(TERMS), PRIOR_INFORMATION * np.eye(TERMS))

    @staticmethod
    def basis(rig: Rig, views: Array) -> Array:
        """What each term adds to each view's disparity."""
        x = (views[..., 0] - rig.centre_x) / rig.focal
        return np.stack([np.ones_like(x), x], axis=-1)

    def corrected(self, rig: Rig, views: Array) -> Array:
        views = views.copy()
        views[..., 2] += self.basis(rig, views) @ self.terms
        return views

    def updated(self, terms: Array, covariance: Array) -> Offset:
        """Old evidence fades, so that the estimate follows a rig that warms up."""
        learned = np.linalg.inv(0.5 * (covariance + covariance.T))
        return Offset(terms, learned + (PRIOR_INFORMATION * np.eye(TERMS) - learned) / MEMORY)

"""How far each piece of ground is believed. Grass, crops, leaves and snow lie on it, and differ between days.

Upright faces, ceilings and the way under the vehicle are stable. The other level surfaces are open ground,
which is cut into plots: a stretch of sections long, and a band of distances from the way wide. Growth only
adds height, so it does not average out over a plot's matches, but is an error c that they share. With W the
sum of their weights, each weight is therefore divided by 1 + W c^2, where

    c^2 = doubt^2 + (the plot's mean offset)^2 + (growth that its roughness shows)^2

The doubt is large at first, so that stable surfaces place the run, and unchanged plots join in afterwards.
The last term also holds for the way, which may be overgrown too.
"""

from __future__ import annotations

import numpy as np

from msnav.geometry.arrays import Array

_LEVEL = 0.7  # the least z of a level surface's normal
_WAY_M = 2.2  # to each side of the vehicle
_HEADROOM_M, _DEEPEST_WAY_M = 2.0, 5.0  # a ceiling is higher above the vehicle; an aircraft has no way
_BANDS_M = np.array([-32.0, -16.0, -8.0, -4.0, 0.0, 4.0, 8.0, 16.0, 32.0])
_WAY, _PLOTS = len(_BANDS_M) + 1, len(_BANDS_M) + 2  # of a stretch: the bands, and then the way
_LARGEST_OFFSET_M = 0.3
# Roughness is the RMS height within a fine neighbourhood. It is compared where one cloud is smoother than the
# first figure, and two scanners or directions may differ by the second. Growth shows in most of a plot.
_SMOOTH_M, _USUAL_ROUGHENING_M, _LARGEST_ROUGHENING_M = 0.03, 0.015, 0.1
_GROWTH_IN_ROUGHNESS = 3.0
_CHANCE = 3.0  # sigmas of such a vote
_FINEST_RADIUS_M = 0.5


class Plots:
    """Those of one tile. Its levels must come finest first, as only the fine ones show roughness."""

    def __init__(self, stretches: int, doubt_m: float) -> None:
        self._doubt, self._roughening = doubt_m, np.zeros(stretches * _PLOTS)

    @staticmethod
    def numbers(arms: Array, travel: Array, stretches: Array, radius: float) -> Array:
        """The plot of each neighbourhood, from its (n, 3) arm and the vehicle's travel in a second."""
        speeds = np.hypot(travel[:, 0], travel[:, 1])
        left = (travel[:, 0] * arms[:, 1] - travel[:, 1] * arms[:, 0]) / np.maximum(speeds, 1e-9)
        left = np.where(speeds > 0.1, left, np.hypot(arms[:, 0], arms[:, 1]))
        way = (np.abs(left) + 0.5 * radius < _WAY_M) & (arms[:, 2] > -_DEEPEST_WAY_M)
        return _PLOTS * stretches + np.where(way, _WAY, np.searchsorted(_BANDS_M, left))

    def compare_roughness(self, plots: Array, sources: Array, references: Array, radius: float) -> None:
        if radius <= _FINEST_RADIUS_M:
            ours, theirs = sources["covariance"][:, 2, 2], references["covariance"][:, 2, 2]
            most = _LARGEST_ROUGHENING_M**2
            smooth, count = np.minimum(ours, theirs) < _SMOOTH_M**2, len(self._roughening)
            plots, added = plots[smooth], np.clip((theirs - ours)[smooth], -most, most)
            members, total = np.bincount(plots, minlength=count), np.bincount(plots, added, count)
            rougher = np.bincount(plots, np.sign(added) * (np.abs(added) > _USUAL_ROUGHENING_M**2), count)
            grown = np.abs(rougher) > 0.5 * members + _CHANCE * np.sqrt(members)
            self._roughening = np.maximum(self._roughening, grown * np.abs(total) / np.maximum(members, 1))

    def overgrown(self, plots: Array) -> Array:
        """A vote for each neighbourhood: 1 where the way is overgrown, -1 where it is not, and else 0."""
        return (plots % _PLOTS == _WAY) * np.where(self._roughening[plots] > 0.0, 1.0, -1.0)

    def trust(
        self, plots: Array, arms: Array, normals: Array, offsets: Array, weights: Array
    ) -> tuple[Array, Array]:
        """For each match, the factor on its weight, and whether its surface is stable."""
        ceiling = (arms[:, 2] > _HEADROOM_M) & (np.sum(normals * arms, axis=1) * normals[:, 2] > 0.0)
        level, count = (np.abs(normals[:, 2]) > _LEVEL) & ~ceiling, len(self._roughening)
        rises = np.clip(offsets * np.sign(normals[:, 2]), -_LARGEST_OFFSET_M, _LARGEST_OFFSET_M)
        total = np.bincount(plots, weights * level, count)
        mean = np.bincount(plots, weights * level * rises, count) / np.maximum(total, 1e-9)
        is_open = np.arange(count) % _PLOTS != _WAY
        shared = is_open * (self._doubt**2 + mean**2) + _GROWTH_IN_ROUGHNESS**2 * self._roughening
        stable = ~level | (shared == 0.0)[plots]
        return np.where(level, 1.0 / (1.0 + total * shared)[plots], 1.0), stable

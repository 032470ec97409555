"""Planar patches in the points of one pass, from an octree walked from coarse to fine, after Pöppl et al."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from msnav.cloud.moments import Fits, fit_planes
from msnav.cloud.voxels import by_voxel, rows_of, runs
from msnav.geometry import rotations, so3
from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.planes import Features
from msnav.survey.georeference import Georeferencer

FINEST_M = 0.5
LEVELS = 3  # above the finest, so the coarsest cells are 4 m wide
# The octree is tilted. A road along a level face would have its noise cut in two, and each half be biased.
GRID_FROM_MAP = rotations.from_rpy(0.35, 0.25, 0.45)
_FEWEST_POINTS = 15
_REFITS = 2
_INLIER_SHARE = 0.9
_LEAST_SPREAD = 0.12  # of the cell's width, both ways: a line of points fixes no plane
_THICKEST = 3.5  # times a good plane's thickness; that is a road's, which slanting beams make thin
_GOOD_PLANES = 30  # the percentile of thickness that is taken for a good plane's
_THICKNESS_M = (0.001, 0.02)  # the bounds on that
_LEAST_COSINE = 0.12  # of the incidence. One profile is a perfect plane too, seen edge-on
_FOOTPRINT_RAD = 5e-4  # a beam's divergence
_FOOTPRINT_BIAS = 0.1  # of the footprint's depth, which all points of a patch may share
_ROUGHNESS_BIAS = 0.1  # of the thickness, likewise
_VELOCITY_STEP_S = 0.005


@dataclass(frozen=True, eq=False)
class MapPatches:
    """In ``map``."""

    times: Array
    centres: Array  # (n, 3)
    axes: Array  # (n, 3, 3) rows: the normal, then the narrow and the wide direction
    paces: Array  # (n, 3) zero, then the seconds that pass in a metre along those directions
    spreads: Array  # (n, 2) RMS along those directions
    sigmas: Array  # (n,) of the centre, along the normal
    ranges: Array  # (n,) from the scanner; zero in a control cloud

    def __len__(self) -> int:
        return len(self.times)

    def select(self, which: Array) -> MapPatches:
        return MapPatches(*(column[which] for column in vars(self).values()))

    @staticmethod
    def joined(parts: Sequence[MapPatches]) -> MapPatches:
        none = [np.zeros((0, *shape)) for shape in ((), (3,), (3, 3), (3,), (2,), (), ())]
        columns = zip(none, *(vars(part).values() for part in parts), strict=True)
        return MapPatches(*map(np.concatenate, columns))

    def seen_from(self, scanner: Georeferencer) -> MapPatches:
        """Turn the normals to the scanner, widen the sigmas by the footprint, and drop grazed patches."""
        beams = scanner.place(self.times, np.full((len(self), 3), 1e-9))[0] - self.centres
        ranges = np.linalg.norm(beams, axis=1)
        cosines = np.sum(beams * self.axes[:, 0], axis=1) / ranges
        depths = _FOOTPRINT_RAD * ranges * np.sqrt(1.0 / np.clip(cosines**2, _LEAST_COSINE**2, 1.0) - 1.0)
        axes, sigmas = self.axes.copy(), np.hypot(self.sigmas, _FOOTPRINT_BIAS * depths)
        axes[:, 0] *= np.sign(cosines)[:, None]
        inside = scanner.place(self.times - _VELOCITY_STEP_S, beams)[1]
        inside &= scanner.place(self.times + _VELOCITY_STEP_S, beams)[1]
        seen = inside & (abs(cosines) > _LEAST_COSINE)
        return replace(self, axes=axes, sigmas=sigmas, ranges=ranges).select(seen)

    def in_scanner(self, scanner: Georeferencer) -> Features:
        centres = scanner.to_scanner(self.times, self.centres)[0]
        before, after = (scanner.place(self.times + side * _VELOCITY_STEP_S, centres)[0] for side in (-1, 1))
        steps = self.axes - self.paces[..., None] * (after - before)[:, None] / (2.0 * _VELOCITY_STEP_S)
        beams = [scanner.to_scanner(self.times, self.centres + steps[:, i])[0] - centres for i in (1, 2)]
        sigmas = self.sigmas[:, None] * np.column_stack((np.ones(len(self)), 1.0 / self.spreads))
        return Features(self.times, np.stack((centres, *beams), axis=1), self.paces, sigmas)


def good_thickness(clouds: Sequence[Array]) -> float:
    """The RMS that a real plane shows in these clouds of one pass each: mostly the scanner's noise."""
    found = [np.zeros(0)]
    for positions in clouds:
        points, keys = _sorted(positions, np.zeros(len(positions)))
        spreads = fit_planes(points, runs(keys >> 3, _FEWEST_POINTS)).spreads
        found.append(spreads[spreads[:, 1] > _LEAST_SPREAD * 2.0 * FINEST_M, 0])
    thicknesses = np.concatenate(found)
    thicknesses = thicknesses[thicknesses > 0.1 * _THICKNESS_M[0]]  # not single profiles, taken at rest
    good = np.percentile(thicknesses, _GOOD_PLANES) if len(thicknesses) else 0.0
    return float(np.clip(good, *_THICKNESS_M))


def find_patches(positions: Array, times: Array, thickness: float) -> MapPatches:
    """A cell whose points make a plane gives a patch, and any other is split."""
    points, keys = _sorted(positions, times)
    limit, found = _THICKEST * thickness, []
    for level in range(LEVELS, -1, -1):
        spans = runs(keys >> (3 * level), _FEWEST_POINTS)
        fits = fit_planes(points, spans)
        for _ in range(_REFITS):
            fits = fit_planes(points, spans, fits, 2.0 * np.maximum(fits.spreads[:, 0], limit))
        planar = (fits.spreads[:, 0] < limit) & (fits.spreads[:, 1] > _LEAST_SPREAD * FINEST_M * 2**level)
        planar &= fits.counts >= _INLIER_SHARE * (spans[:, 1] - spans[:, 0])
        found.append(_patches(Fits(*(column[planar] for column in fits)), thickness))
        rest = rows_of(spans[~planar])[0]
        points, keys = points[rest], keys[rest]
    return MapPatches.joined(found)


def _sorted(positions: Array, times: Array) -> tuple[Array, Array]:
    order, keys = by_voxel(positions @ GRID_FROM_MAP.T, FINEST_M, LEVELS, stable=False)
    return np.column_stack((positions, times)).take(order, axis=0), keys


def _patches(fits: Fits, thickness: float) -> MapPatches:
    spreads, paces = fits.spreads[:, 1:], np.zeros((len(fits.counts), 3))
    paces[:, 1:] = so3.rotate(fits.axes[:, 1:], fits.covariances[:, 3, :3]) / spreads**2
    scatter = np.maximum(fits.spreads[:, 0], thickness)
    sigmas = scatter * np.sqrt(1.0 / fits.counts + _ROUGHNESS_BIAS**2)
    return MapPatches(fits.means[:, 3], fits.means[:, :3], fits.axes, paces, spreads, sigmas, 0.0 * sigmas)

"""Things indoors. One that stands by a wall starts at x = 0 along it, with y away from it and z up."""

from __future__ import annotations

import numpy as np

from msnav.simulation.scenes import materials
from msnav.simulation.scenes.shapes import Shape, box, column

WIDEST_M = 1.3  # of what stands by a wall; it is at most 0.5 m deep
RADIUS_M = 0.7  # of what stands free, around its origin


def by_a_wall(rng: np.random.Generator) -> Shape:
    return (_cupboard, _shelves, _desk, _sofa, radiator)[rng.integers(5)](rng)


def free_standing(rng: np.random.Generator) -> Shape:
    if rng.random() < 0.25:
        return column(rng.uniform(0.15, 0.3), (0.0, rng.uniform(0.6, 2.0)), materials.FURNITURE.shaded(rng))
    return by_a_wall(rng).copies(-WIDEST_M / 2, -0.25)


def door(rng: np.random.Generator) -> Shape:
    """Closed, in a frame that stands proud of the wall."""
    paint, depth = materials.DOOR.shaded(rng), (0.0, rng.uniform(0.06, 0.12))
    jambs = box((0.0, 0.08), depth, (0.0, 2.05), paint).copies(x=np.array((0.0, 0.92)))
    return (
        jambs
        + box((0.0, 1.0), depth, (2.05, 2.13), paint)
        + box((0.08, 0.92), (0.0, 0.01), (0.0, 2.05), paint)
    )


def radiator(rng: np.random.Generator) -> Shape:
    return box((0.0, rng.uniform(0.6, WIDEST_M)), (0.03, 0.15), (0.15, 0.85), materials.FURNITURE.shaded(rng))


def lamp() -> Shape:
    """It hangs from a ceiling at z = 0."""
    return box((-0.3, 0.3), (-0.15, 0.15), (-0.1, 0.0), materials.CEILING)


def _cupboard(rng: np.random.Generator) -> Shape:
    width, depth, height = rng.uniform((0.5, 0.35, 0.9), (WIDEST_M, 0.5, 2.1))
    return box((0.0, width), (0.0, depth), (0.0, height), materials.FURNITURE.shaded(rng))


def _shelves(rng: np.random.Generator) -> Shape:
    width, wood = rng.uniform(0.6, 1.0), materials.FURNITURE.shaded(rng)
    sides = box((0.0, 0.03), (0.0, 0.32), (0.0, 1.93), wood).copies(x=np.array((0.0, width - 0.03)))
    return sides + box((0.0, width), (0.0, 0.32), (0.0, 0.03), wood).copies(z=np.linspace(0.1, 1.9, 6))


def _desk(rng: np.random.Generator) -> Shape:
    width, wood = rng.uniform(0.9, WIDEST_M), materials.FURNITURE.shaded(rng)
    legs = box((0.0, 0.05), (0.0, 0.05), (0.0, 0.72), wood).copies(
        np.array((0.0, width - 0.05)), np.array((0.0, 0.45))
    )
    screen = box((0.2, 0.75), (0.1, 0.15), (0.76, 1.2), wood)
    return legs + box((0.0, width), (0.0, 0.5), (0.72, 0.76), wood) + screen


def _sofa(rng: np.random.Generator) -> Shape:
    width, cloth = (0.0, rng.uniform(0.6, WIDEST_M)), materials.FURNITURE.shaded(rng)
    return box(width, (0.0, 0.5), (0.0, 0.45), cloth) + box(width, (0.0, 0.15), (0.45, 0.95), cloth)

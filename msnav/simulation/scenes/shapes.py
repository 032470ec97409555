"""Triangle shapes. An object's own frame has x along the road, y away from it and z up."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.simulation.scenes import materials
from msnav.simulation.scenes.materials import Material

Range = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Shape:
    triangles: Array  # (n, 3, 3), seen from both sides
    surfaces: Array  # (n, 3) float32: the fields of each triangle's Material

    @staticmethod
    def of(triangles: Array, material: Material) -> Shape:
        triangles = triangles.reshape(-1, 3, 3)
        return Shape(triangles, np.full((len(triangles), 3), material, np.float32))

    @staticmethod
    def joined(parts: Iterable[Shape]) -> Shape:
        shapes = [Shape.of(np.empty(0), materials.MESH), *parts]
        return Shape(
            np.concatenate([s.triangles for s in shapes]), np.concatenate([s.surfaces for s in shapes])
        )

    def __add__(self, other: Shape) -> Shape:
        return Shape.joined((self, other))

    def copies(self, x: Array | float = 0.0, y: Array | float = 0.0, z: Array | float = 0.0) -> Shape:
        """One copy for each combination of the shifts."""
        shifts = np.stack(np.meshgrid(x, y, z), axis=-1).reshape(-1, 1, 1, 3)
        return Shape((self.triangles + shifts).reshape(-1, 3, 3), np.tile(self.surfaces, (len(shifts), 1)))

    def turned(self, yaw: float) -> Shape:
        cos, sin = np.cos(yaw), np.sin(yaw)
        return Shape(self.triangles @ np.array(((cos, sin, 0), (-sin, cos, 0), (0, 0, 1))), self.surfaces)


def sheet(grid: Array) -> Array:
    """The triangles (rows - 1, columns - 1, 2, 3, 3) over a grid of points (rows, columns, 3)."""
    a, b, c, d = grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:]
    return np.stack((a, b, c, a, c, d), axis=2).reshape(*a.shape[:2], 2, 3, 3)


def _unit_cube() -> Array:
    face = sheet(np.array([[(0, y, z) for z in (0, 1)] for y in (0, 1)], float)).reshape(2, 3, 3)
    pair = np.concatenate((face, face + np.array((1, 0, 0))))
    return np.concatenate([np.roll(pair, axis, axis=2) for axis in range(3)])


_CUBE = _unit_cube()


def box(x: Range, y: Range, z: Range, material: Material) -> Shape:
    low, high = np.array((x, y, z)).T
    return Shape.of(low + _CUBE * (high - low), material)


def column(radius: float, z: Range, material: Material, sides: int = 10) -> Shape:
    angles = 2 * np.pi * (np.arange(sides + 1) % sides) / sides
    ring = np.column_stack((np.cos(angles), np.sin(angles), np.zeros(sides + 1)))
    rings = [r * ring + (0, 0, height) for r, height in ((radius, z[0]), (radius, z[1]), (0.0, z[1]))]
    return Shape.of(sheet(np.array(rings)), material)


def foliage(rng: np.random.Generator, radius: float, height: float, leaves: int) -> Shape:
    """A crown of loose triangles, through which some rays pass."""
    centres = rng.standard_normal((leaves, 1, 3))
    centres *= radius * rng.uniform(0.5, 1.0, (leaves, 1, 1)) / np.linalg.norm(centres, axis=2, keepdims=True)
    corners = centres + rng.uniform(-0.35, 0.35, (leaves, 3, 3)) * radius + (0.0, 0.0, height)
    return Shape.of(corners, materials.LEAVES.shaded(rng))


def tree(rng: np.random.Generator) -> Shape:
    radius, stem = rng.uniform(1.3, 2.4), rng.uniform(2.8, 4.5)
    trunk = column(rng.uniform(0.12, 0.3), (-0.5, stem + radius), materials.BARK, 8)
    return trunk + foliage(rng, radius, stem + radius, 90)


def bush(rng: np.random.Generator) -> Shape:
    radius = rng.uniform(0.5, 1.2)
    return foliage(rng, radius, 0.7 * radius, 50)


def lamp(height: float) -> Shape:
    arm = box((-0.1, 0.1), (-1.6, 0.0), (height - 0.12, height), materials.POLE)
    return column(0.09, (-0.5, height), materials.POLE) + arm


def sign(width: float, height: float) -> Shape:
    plate = box((-0.07, -0.05), (-width / 2, width / 2), (height - width, height), materials.SIGN)
    return column(0.05, (-0.5, height), materials.POLE) + plate


def car(rng: np.random.Generator) -> Shape:
    """A side view drawn out across the width, on four wheels."""
    paint = materials.PARKED.shaded(rng)
    side = ((-2.1, 0.25), (-2.15, 0.9), (-1.6, 1.45), (0.3, 1.47), (1.1, 0.95), (2.15, 0.75), (2.1, 0.25))
    outline = np.array([(x, 0.0, z) for x, z in (*side, side[0])]) * rng.uniform(0.9, 1.15, 3)
    hub = np.full_like(outline, (0.0, 0.0, 0.7))
    skin = np.array((hub, outline, outline, hub))
    skin[..., 1] = np.array((-0.9, -0.85, 0.85, 0.9))[:, None]
    wheel = box((-0.3, 0.3), (-0.1, 0.1), (0.0, 0.5), paint._replace(reflectivity=0.05))
    return Shape.of(sheet(skin), paint) + wheel.copies(np.array((-1.3, 1.3)), np.array((-0.75, 0.75)))


def person(rng: np.random.Generator) -> Shape:
    height, coat = rng.uniform(1.55, 1.9), materials.PERSON.shaded(rng)
    return column(0.22, (0.0, height - 0.25), coat, 8) + column(0.1, (height - 0.25, height), coat, 8)

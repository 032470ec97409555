"""One short stretch of the scene, built in the road's own coordinates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from msnav.geometry.arrays import Array
from msnav.simulation.noise import generator, within
from msnav.simulation.scenario import SceneSpec
from msnav.simulation.scenes.land import Land
from msnav.simulation.scenes.materials import Material
from msnav.simulation.scenes.shapes import Range, Shape, sheet

TILE_M = 50.0
LEFT, RIGHT = 1, -1
SIDES = (LEFT, RIGHT)
_FOOTPRINT = np.stack(np.meshgrid(np.linspace(0, 1, 5), np.linspace(0, 1, 3)), axis=-1).reshape(-1, 2)


class Tile:
    """Places are distances along the road, and offsets from it to one side."""

    def __init__(self, spec: SceneSpec, land: Land, index: int) -> None:
        self.spec, self._land, self._road = spec, land, land.road
        self.start, self.end = index * TILE_M, (index + 1) * TILE_M
        self.rng = generator(spec.seed, "fixed", index)
        self.today = generator(spec.seed, "movable", index, spec.day)
        self.parts: list[Shape] = []

    def every(self, spacing: float, phase: float = 0.0) -> Array:
        """The places in this tile of something that repeats evenly along the whole road."""
        first, last = (math.ceil((place - phase) / spacing) for place in (self.start, self.end))
        return phase + spacing * np.arange(first, last)

    def scattered(self, spacing: float) -> Array:
        return self.rng.uniform(self.start, self.end, self.rng.poisson(TILE_M / spacing))

    def outdoors(self) -> list[Range]:
        """The stretches that are not in a tunnel."""
        edges = [-math.inf, *(edge for span in self.spec.tunnels for edge in span), math.inf]
        return list(zip(edges[::2], edges[1::2], strict=True))

    def strip(
        self,
        profile: Sequence[tuple[float, float]] | Array,
        material: Material,
        side: int = LEFT,
        spans: Sequence[Range] = ((-math.inf, math.inf),),
        step: float = 2.0,
    ) -> None:
        """Draw a cross-section of (offset, height) points along the road."""
        section = np.column_stack((np.zeros(len(profile)), np.asarray(profile) * (side, 1.0)))
        for first, last in spans:
            first, last = max(first, self.start), min(last, self.end)
            if last <= first:
                continue
            places = np.linspace(first, last, math.ceil((last - first) / step) + 1)
            origins, axes = self._road.frames(places)
            grid = origins[:, None] + section @ axes.transpose(0, 2, 1)
            middles, offsets = (grid[:-1, :-1] + grid[1:, 1:]) / 2, (section[:-1, 1] + section[1:, 1]) / 2
            new = self._land.is_new(places)
            keep = self._land.has_room(middles, offsets) & (new[:-1] | new[1:])[:, None]
            self.parts.append(Shape.of(sheet(grid)[keep], material))

    def put(
        self,
        shape: Shape,
        place: float,
        offset: float,
        side: int,
        *,
        height: float | None = 0.0,
        upright: bool = True,
    ) -> None:
        """Stand an object in the open, if there is room. With no ``height`` it stands on the land."""
        corners = shape.triangles.reshape(-1, 3)[:, :2]
        low, high = corners.min(axis=0), corners.max(axis=0)
        ends = place + np.array((low[0], 0.0, high[0]))
        if within(ends, self.spec.tunnels).any() or not self._land.is_new(ends[1]):
            return
        origin, axes = self._road.frames(np.array(place), upright)
        axes = axes * (1.0, side, 1.0)
        origin = origin + axes @ (0.0, offset, height or 0.0)
        footprint = low + _FOOTPRINT * (high - low)
        if self._land.has_room(origin + footprint @ axes[:, :2].T, offset + footprint[:, 1]).all():
            if height is None:
                origin[2] = self._land.height(origin[:2])
            self.parts.append(Shape(origin + shape.triangles @ axes.T, shape.surfaces))

    def lay(self, shape: Shape, places: Array) -> None:
        """Lay copies of an object on the road itself, with y to the left, in a tunnel or out of it."""
        places = places[(places >= self.start) & (places < self.end)]
        places = places[self._land.is_new(places)]
        if len(places):
            origins, axes = self._road.frames(places)
            corners = origins[:, None] + shape.triangles.reshape(-1, 3) @ axes.transpose(0, 2, 1)
            self.parts.append(Shape(corners.reshape(-1, 3, 3), np.tile(shape.surfaces, (len(places), 1))))

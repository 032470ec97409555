"""The part of the scene that a sensor can see, built as the vehicle comes to it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from msnav.geometry.arrays import Array
from msnav.simulation.road import Road
from msnav.simulation.scenario import SceneSpec
from msnav.simulation.scenes import indoors, materials, railway, roads, traffic
from msnav.simulation.scenes.casting import Builder, best_builder
from msnav.simulation.scenes.land import CELL_M, Land
from msnav.simulation.scenes.mesh import read_mesh
from msnav.simulation.scenes.shapes import Shape
from msnav.simulation.scenes.texture import Texture
from msnav.simulation.scenes.tile import TILE_M, Tile

_VIEW_STEP_M = 100.0  # the vehicle moves this far on one set of triangles
_OVERHANG_M = 35.0  # how far from a tile's middle its dense parts reach


@dataclass(frozen=True)
class _Kind:
    build: Callable[[Tile], None]
    lanes: Sequence[traffic.Lane]
    depth_m: float  # of the land below the road
    relief_m: float
    centre_m: float = 0.0  # of a tunnel


_KINDS = {
    "street": _Kind(roads.street, traffic.STREET, 0.08, 0.3),
    "highway": _Kind(roads.highway, traffic.HIGHWAY, 0.15, 1.5),
    "tunnel": _Kind(roads.highway, traffic.HIGHWAY, 0.15, 1.5),
    "field": _Kind(roads.field, traffic.FIELD, 0.1, 0.15),
    "railway": _Kind(railway.railway, traffic.RAILWAY, railway.BED_DEPTH_M, 0.5, railway.TRACKS_M[1] / 2),
}


class View:
    """Triangles that are ready for rays. Coordinates count from ``centre``, to suit single precision."""

    def __init__(self, build: Builder, shape: Shape, centre: Array, textures: Sequence[Texture] = ()) -> None:
        self.centre, self._textures = centre, textures
        self.surfaces = np.vstack((shape.surfaces, np.array(materials.TRAFFIC, np.float32)))
        self.traffic_face = len(shape.surfaces)
        self._cast = build((shape.triangles - centre).astype(np.float32))

    def cast(self, origins: Array, directions: Array) -> tuple[Array, Array, Array]:
        """For each ray the range, the triangle (-1 for none), and that triangle's normal at any length."""
        ranges, faces, normals = self._cast(origins, directions)
        for texture in self._textures:
            ground = np.flatnonzero((faces >= 0) & texture.covers(self.surfaces[faces, 0], normals))
            ranges[ground] = texture.ranges(
                origins[ground] + self.centre, directions[ground], ranges[ground], normals[ground]
            )
        return ranges, faces, normals


class Scene:
    def __init__(self, spec: SceneSpec, road: Road, own_offset_m: float, reach_m: float) -> None:
        self._spec, self._road = spec, road
        self._reach = reach_m + _VIEW_STEP_M / 2
        self._builder = best_builder()
        self._parts: dict[tuple[int, ...], Shape] = {}
        self._step: int | None = None
        self._view: View
        self.movers: traffic.Traffic | traffic.Walkers
        if spec.mesh:
            self.movers = traffic.Traffic(spec, (), road, own_offset_m)
            self._view = View(self._builder, read_mesh(spec.mesh), road.points.mean(axis=0))
        elif spec.indoors:
            plan = indoors.FloorPlan(road.corners)
            self.movers = traffic.Walkers(spec, plan.footpaths())
            self._view = View(self._builder, indoors.build(spec, plan), road.corners.mean(axis=0))
        else:
            self._kind = _KINDS[spec.kind]
            self.movers = traffic.Traffic(spec, self._kind.lanes, road, own_offset_m)
            sizes = {"ground": spec.ground_texture_m, "ballast": spec.ballast_texture_m}
            self._textures = [Texture(spec.seed, size, kind) for kind, size in sizes.items() if size]
            self._land = Land(road, spec.seed, self._kind.depth_m, self._kind.relief_m)
            tiles = np.arange(math.ceil(road.stations[0] / TILE_M), math.floor(road.stations[-1] / TILE_M))
            self._tiles, self._middles = tiles, road.spline((tiles + 0.5) * TILE_M)[:, :2]

    def view(self, place: float) -> View:
        step = math.floor(place / _VIEW_STEP_M)
        if step != self._step and not (self._spec.mesh or self._spec.indoors):
            centre = self._road.spline((step + 0.5) * _VIEW_STEP_M)
            wanted = self._around(centre[:2])
            self._parts = {key: self._parts.get(key) or self._build(key) for key in wanted}
            self._step = step
            self._view = View(self._builder, Shape.joined(self._parts.values()), centre, self._textures)
        return self._view

    def _around(self, centre: Array) -> list[tuple[int, ...]]:
        """The tiles (one index) and the cells of land (two) in reach."""
        near = np.linalg.norm(self._middles - centre, axis=1) < self._reach + _OVERHANG_M
        spans = (
            range(int((x - self._reach) // CELL_M), int((x + self._reach) // CELL_M) + 1) for x in centre
        )
        cells = [
            c for c in product(*spans) if math.dist(np.add(c, 0.5) * CELL_M, centre) < self._reach + CELL_M
        ]
        return [*((int(index),) for index in self._tiles[near]), *cells]

    def _build(self, key: tuple[int, ...]) -> Shape:
        if len(key) == 2:
            return self._land.cell(*key)
        tile = Tile(self._spec, self._land, key[0])
        if self._land.is_new(np.linspace(tile.start, tile.end, int(TILE_M) + 1)).any():
            self._kind.build(tile)
            roads.tunnel(tile, self._kind.centre_m)
        return Shape.joined(tile.parts)

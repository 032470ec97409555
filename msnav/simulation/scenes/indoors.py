"""A room, a corridor or a stairwell, built in one piece around the straight legs between the waypoints."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.spatial import cKDTree

from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.simulation.noise import generator
from msnav.simulation.road import unit
from msnav.simulation.scenario import SceneSpec
from msnav.simulation.scenes import furniture, materials
from msnav.simulation.scenes.shapes import Shape, box

_MAX_EXTENT_M = 300.0  # floors are flat, and the ellipsoid falls by 7 mm over this distance
_CEILING_M = 2.7
_WALL_M = 0.1
_ROOM_MARGIN_M, _SMALLEST_ROOM_M = 1.3, 4.0
_CORRIDOR_HALF_M = 1.2
_STAIRS_HALF_M, _RISER_M, _SLAB_M = 0.8, 0.17, 0.2
_FOOTPATH_M = 0.5  # from the route to where other people walk
_GANGWAY_M = 0.75  # from the route to the furniture
_FLOOR_A_PIECE_M2 = 4.0
_SAMPLE_M = 0.05
_TOLERANCE_M = 1e-3


class FloorPlan:
    """The route's distinct ``legs`` (n, 2, 3), each from its lower end. A second lap adds none."""

    def __init__(self, corners: Array) -> None:
        self.low, self.high = corners.min(axis=0), corners.max(axis=0)
        if (extent := (self.high - self.low).max()) > _MAX_EXTENT_M:
            raise InputError(
                f"scene.kind: the building would be {extent:.0f} m across, and the limit is "
                f"{_MAX_EXTENT_M:.0f} m. Shorten the route or duration_s, or close the route into a loop."
            )
        ends = map(tuple, corners.round(6).tolist())
        self.legs = np.array(sorted({tuple(sorted(leg, key=lambda p: p[::-1])) for leg in pairwise(ends)}))
        self._route = cKDTree(np.vstack([_samples(*leg) for leg in self.legs]))

    def clearance(self, points: Array) -> Array:
        """How far points on the floor are from the route."""
        return self._route.query(points)[0]

    def footpaths(self) -> Array:
        """The ends (n, 2, 3) of lines beside the legs that keep off the route and its rounded corners."""
        found = []
        for start, end in self.legs:
            for side in (1, -1):
                points = _samples(start, end) + side * _FOOTPATH_M * _axes(start, end)[1]
                around = points + np.multiply.outer((-1, 0, 1), _FOOTPATH_M * unit(end - start))[:, None]
                free = np.flatnonzero(self.clearance(around).min(axis=0) > _FOOTPATH_M - _SAMPLE_M)
                runs = np.split(free, np.flatnonzero(np.diff(free) > 1) + 1)
                found += [points[run[[0, -1]]] for run in runs if len(run) * _SAMPLE_M > 1.0]
        return np.reshape(found, (-1, 2, 3))


def build(spec: SceneSpec, plan: FloorPlan) -> Shape:
    builder = {"room": _room, "corridor": _corridor, "stairwell": _stairwell}[spec.kind]
    return Shape.joined(builder(plan, generator(spec.seed, "indoors")))


def _room(plan: FloorPlan, rng: np.random.Generator) -> Iterator[Shape]:
    margin = np.maximum(_ROOM_MARGIN_M, (_SMALLEST_ROOM_M - (plan.high - plan.low)) / 2) * (1, 1, 0)
    low, high = plan.low - margin, plan.high + margin
    yield from _shell(low, high)
    for number, (start, end) in enumerate(_sides(low, high)):
        place, length = rng.uniform(0.5, 0.9), math.dist(start, end)
        pieces = [furniture.door(rng)] if number == 0 else []
        while True:
            piece = pieces.pop() if pieces else furniture.by_a_wall(rng)
            width = piece.triangles[..., 0].max()
            if place + width > length:
                break
            yield _along(piece.copies(x=place), start, end)
            place += width + rng.uniform(0.1, 0.8)
    taken = np.full((1, 3), np.inf)
    for centre in rng.uniform(low, high, (int(np.prod((high - low)[:2]) / _FLOOR_A_PIECE_M2), 3)):
        room = min(
            (centre - low)[:2].min() - 0.5,
            (high - centre)[:2].min() - 0.5,
            plan.clearance(centre) - _GANGWAY_M,
        )
        if (
            room > furniture.RADIUS_M
            and np.linalg.norm(taken - centre, axis=1).min() > 2 * furniture.RADIUS_M
        ):
            taken = np.vstack((taken, centre))
            yield furniture.free_standing(rng).turned(rng.uniform(0, 2 * np.pi)).copies(*centre)
    lamps = (np.arange(a + 2.0, b - 1.0, 3.0) for a, b in zip(low[:2], high[:2], strict=True))
    yield furniture.lamp().copies(next(lamps), next(lamps), low[2] + _CEILING_M)


def _corridor(plan: FloorPlan, rng: np.random.Generator) -> Iterator[Shape]:
    """Each leg has a rectangle of floor, with walls wherever its edge lies in no other leg's rectangle."""
    half = _CORRIDOR_HALF_M
    yield from _floor_and_ceiling(
        plan.low - (2 * half, 2 * half, 0), plan.high + np.array((2 * half, 2 * half, 0))
    )
    for start, end in plan.legs:
        length = math.dist(start, end)
        yield _along(furniture.lamp().copies(x=np.arange(1.0, length, 4.0), z=_CEILING_M), start, end)
        for side in _sides(np.array((-half, -half, 0.0)), np.array((length + half, half, 0.0))):
            for first, last in _outside(start + np.array(side) @ _axes(start, end), plan.legs, half):
                yield _wall(first, last, _CEILING_M)
                place = rng.uniform(0.3, 2.5)
                while place + furniture.WIDEST_M < math.dist(first, last):
                    piece = furniture.door(rng) if rng.random() < 0.7 else furniture.radiator(rng)
                    yield _along(piece.copies(x=place), first, last)
                    place += rng.uniform(2.0, 5.0)


def _stairwell(plan: FloorPlan, rng: np.random.Generator) -> Iterator[Shape]:
    """A shaft around the route, with stairs on each leg that climbs and a landing on the others."""
    half = _STAIRS_HALF_M
    low, high = plan.low - (half, half, 0), plan.high + np.array((half, half, 0))
    yield from _shell(low, high)
    climbs = plan.legs[:, 1, 2] - plan.legs[:, 0, 2] > _TOLERANCE_M
    for start, end in plan.legs[climbs]:
        yield _along(_flight(math.dist(start[:2], end[:2]), end[2] - start[2]), start, end)
    stair_ends = set(map(tuple, plan.legs[climbs].reshape(-1, 3)))
    for start, end in plan.legs[~climbs]:
        before, after = (0.0 if tuple(point) in stair_ends else half for point in (start, end))
        x = (-before, math.dist(start, end) + after)
        yield _along(box(x, (-half, half), (-_SLAB_M, 0.001), materials.FLOOR), start, end)
        for first, last in _sides(low, high):  # a door where the landing runs along a wall
            along, off, up = _axes(first, last) @ (np.array((start, end)) - first).T
            if off.max() < half + _TOLERANCE_M and np.ptp(along) > 1.0 and rng.random() < 0.7:
                place = along.min() + rng.uniform(0.0, np.ptp(along) - 1.0)
                yield _along(furniture.door(rng).copies(x=place, z=up[0]), first, last)


def _flight(run: float, rise: float) -> Shape:
    """Steps up the x axis whose treads' middles lie on the slope, with a baluster on each side of each."""
    count, half = max(1, round(rise / _RISER_M)), _STAIRS_HALF_M
    tread, riser = run / count, rise / count
    step = box((-tread / 2, tread / 2), (-half, half), (-riser - 0.1, 0.0), materials.STAIRS)
    step += box((-0.02, 0.02), (-0.02, 0.02), (0.0, 0.95), materials.STEEL).copies(
        y=np.array((-1, 1)) * (half - 0.03)
    )
    return Shape.joined(step.copies(x=i * tread, z=i * riser) for i in range(count + 1))


def _shell(low: Array, high: Array) -> Iterator[Shape]:
    """Four walls, a floor at ``low`` and a ceiling over ``high``."""
    yield from _floor_and_ceiling(low, high)
    yield from (_wall(*side, high[2] - low[2] + _CEILING_M) for side in _sides(low, high))


def _floor_and_ceiling(low: Array, high: Array) -> Iterator[Shape]:
    x, y = ((low[axis] - _WALL_M, high[axis] + _WALL_M) for axis in range(2))
    yield box(x, y, (low[2] - _WALL_M, low[2]), materials.FLOOR)
    yield box(x, y, (high[2] + _CEILING_M, high[2] + _CEILING_M + _WALL_M), materials.CEILING)


def _wall(start: Array, end: Array, height: float) -> Shape:
    x = (-2 * _TOLERANCE_M, math.dist(start, end) + 2 * _TOLERANCE_M)
    return _along(box(x, (-_WALL_M, 0.0), (0.0, height), materials.WALL), start, end)


def _sides(low: Array, high: Array) -> list[tuple[Array, Array]]:
    """A rectangle's sides at the height of ``low``, each with the inside to its left."""
    ring = ((low, low), (high, low), (high, high), (low, high), (low, low))
    return list(pairwise(np.array((x[0], y[1], low[2])) for x, y in ring))


def _outside(line: Array, legs: Array, half: float) -> Iterator[Array]:
    """The parts of a line (2, 3) that lie outside the rectangles that reach ``half`` beyond each leg."""
    length, inside = math.dist(*line), [(1.0, 1.0)]
    for start, end in legs:
        first, last = ((line - (start + end) / 2) @ _axes(start, end).T)[:, :2]
        reach = np.array((math.dist(start, end) / 2, 0.0)) + half - _TOLERANCE_M
        slope = np.where(last == first, 1e-12, last - first)
        enter, leave = np.sort(((-reach - first) / slope, (reach - first) / slope), axis=0)
        if enter.max() < min(leave.min(), 1.0):
            inside.append((enter.max(), leave.min()))
    done = 0.0
    for begin, finish in sorted(inside):
        if (begin - done) * length > 3 * _TOLERANCE_M:
            yield line[0] + np.outer((done, begin), line[1] - line[0])
        done = max(done, finish)


def _axes(start: Array, end: Array) -> Array:
    """Level forward, left and up, as rows."""
    x, y = unit((end - start)[:2])
    return np.array(((x, y, 0.0), (-y, x, 0.0), (0.0, 0.0, 1.0)))


def _along(shape: Shape, start: Array, end: Array) -> Shape:
    return Shape(start + shape.triangles @ _axes(start, end), shape.surfaces)


def _samples(start: Array, end: Array) -> Array:
    return np.linspace(start, end, math.ceil(math.dist(start, end) / _SAMPLE_M) + 1)

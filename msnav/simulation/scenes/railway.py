"""A double-track railway. Heights count from the top of the rails of the track that is driven."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.simulation.noise import generator, within
from msnav.simulation.scenario import SceneSpec
from msnav.simulation.scenes import materials, shapes
from msnav.simulation.scenes.roads import greenery
from msnav.simulation.scenes.shapes import Shape, box, sheet
from msnav.simulation.scenes.tile import LEFT, RIGHT, SIDES, Tile

TRACKS_M = (0.0, 4.5)
BED_DEPTH_M = 0.7
RAIL_OFFSET_M = 0.7535  # standard gauge, 1435 mm, and half a rail head
_RAIL = ((0.075, -0.172), (0.075, -0.16), (0.009, -0.14), (0.009, -0.05), (0.036, -0.04), (0.036, 0.0))
_SLEEPER_TOP_M = -0.175
_BALLAST_M = -0.21
_PLATFORM_EDGE_M, _PLATFORM_WIDTH_M, _PLATFORM_HEIGHT_M = 1.7, 5.0, 0.76
_ROOF_M = 7.0
_BATCH = 256  # sleepers that are drawn together


@dataclass(frozen=True, eq=False)
class Sleepers:
    distances: Array  # along the road, of each sleeper and its four fasteners
    hidden: Array  # under ballast


def sleepers(spec: SceneSpec, first_m: float, last_m: float, track: int = 0) -> Sleepers:
    """The true sleepers between two distances along the road."""
    batch_m = _BATCH * spec.sleeper_spacing_m
    distances, hidden = [], []
    for batch in range(math.floor(first_m / batch_m) - 1, math.floor(last_m / batch_m) + 2):
        rng = generator(spec.seed, "sleepers", track, batch)
        nominal = (batch * _BATCH + np.arange(_BATCH) + 0.5) * spec.sleeper_spacing_m
        if spec.sleeper_walk_m:
            nominal += spec.sleeper_walk_m * _walk(spec.seed, track, batch)
        distances.append(nominal + spec.sleeper_scatter_m * rng.standard_normal(_BATCH))
        hidden.append(rng.random(_BATCH) < spec.hidden_share)
    places = np.concatenate(distances)
    inside = within(places, [(first_m, last_m)])
    return Sleepers(places[inside], np.concatenate(hidden)[inside])


def _walk(seed: int, track: int, batch: int) -> Array:
    """A batch's part of a random walk with unit steps, which is zero at the start of the road."""
    ends = generator(seed, "sleeper batches", track, int(batch < 0)).standard_normal(abs(batch) + 1)
    ends = math.sqrt(_BATCH) * np.r_[0.0, np.cumsum(ends)]
    first, last = ends[abs(batch)], ends[abs(batch + 1)]
    steps = generator(seed, "sleeper gaps", track, batch).standard_normal(_BATCH)
    return first + np.cumsum(steps - steps.mean() + (last - first) / _BATCH)


def railway(tile: Tile) -> None:
    foot = -BED_DEPTH_M - 0.1
    tile.strip([(-3.2, foot), (-2.0, _BALLAST_M), (6.5, _BALLAST_M), (7.7, foot)], materials.BALLAST)
    for number, centre in enumerate(TRACKS_M):
        _track(tile, number, centre)
    for side, track in ((RIGHT, TRACKS_M[0]), (LEFT, TRACKS_M[1])):
        _lineside(tile, side, track)
        _platform(tile, side, track + _PLATFORM_EDGE_M)
    _roof(tile)
    if tile.spec.parked_train:
        _train(tile)


def _track(tile: Tile, number: int, centre: float) -> None:
    rail = np.array((*_RAIL, *((-y, z) for y, z in reversed(_RAIL))))
    rails = np.array([centre + side * RAIL_OFFSET_M for side in SIDES])
    for offset in rails:
        tile.strip(rail + np.array((offset, 0.0)), materials.RAIL)
    tile.strip([(centre - 0.006, 5.51), (centre, 5.5), (centre + 0.006, 5.51)], materials.WIRE)

    clip = box((-0.055, 0.055), (-0.05, 0.05), (_SLEEPER_TOP_M, -0.135), materials.FASTENER)
    clip += box((-0.018, 0.018), (-0.018, 0.018), (-0.135, -0.105), materials.FASTENER)
    sleeper = box((-0.13, 0.13), (centre - 1.3, centre + 1.3), (-0.3, _SLEEPER_TOP_M), materials.SLEEPER)
    rim = [(-1.5, _BALLAST_M), (-1.3, -0.085), (1.3, -0.085), (1.5, _BALLAST_M)]
    rows = ((-0.3, 0.0), (-0.14, 1.0), (0.14, 1.0), (0.3, 0.0))
    heap = np.array([[(x, centre + y, z if raised else _BALLAST_M) for y, z in rim] for x, raised in rows])
    laid = sleepers(tile.spec, tile.start, tile.end, number)
    tile.lay(
        sleeper + clip.copies(y=np.add.outer(rails, (-0.11, 0.11)).ravel()), laid.distances[~laid.hidden]
    )
    tile.lay(Shape.of(sheet(heap), materials.BALLAST), laid.distances[laid.hidden])


def _lineside(tile: Tile, side: int, track: float) -> None:
    mast = box((-0.12, 0.12), (-0.12, 0.12), (-1.0, 8.0), materials.POLE)
    mast += box((-0.03, 0.03), (-3.3, 0.0), (0.0, 0.06), materials.POLE).copies(z=np.array((5.7, 6.9)))
    places = tile.every(48.0, 10.0)
    for place in places[~within(places, tile.spec.roofs)]:
        tile.put(mast, place, track + 3.2, side)
    cabinet = box((-0.5, 0.5), (0.0, 0.5), (-0.3, 1.5), materials.WALL)
    places = tile.scattered(90.0)
    for place in places[~within(places, tile.spec.roofs)]:
        item = cabinet if tile.rng.random() < 0.5 else shapes.sign(0.6, 3.0)
        tile.put(item, place, track + 4.2, side, height=None)
    greenery(tile, side, 14.0, (track + 10.5, track + 30.0))


def _platform(tile: Tile, side: int, edge: float) -> None:
    back, top = edge + _PLATFORM_WIDTH_M, _PLATFORM_HEIGHT_M
    tile.strip(
        [(edge, -1.0), (edge, top), (back, top), (back, -1.0)], materials.PLATFORM, side, tile.spec.roofs
    )
    end_wall = box((-0.01, 0.01), (side * edge, side * back), (-1.0, top), materials.PLATFORM)
    tile.lay(end_wall, np.ravel(tile.spec.roofs))
    bench = box((-0.9, 0.9), (0.0, 0.5), (0.0, 0.45), materials.WALL)
    kiosk = box((-1.5, 1.5), (0.0, 1.0), (0.0, 2.4), materials.WALL).turned(0.3)
    for first, last in tile.spec.roofs:
        for shape, places, offset in (
            (
                shapes.column(0.18, (0.0, _ROOF_M - top), materials.POLE, 16),
                tile.every(10.0, 5.0),
                edge + 3.0,
            ),
            (bench, tile.scattered(20.0), edge + 2.2),
            (kiosk, tile.scattered(45.0), edge + 3.6),
        ):
            for place in places[within(places, [(first + 1.5, last - 1.5)])]:
                tile.put(shape, place, offset, side, height=top)
        crowd = generator(tile.spec.seed, "people", side, tile.spec.day)
        count = (tile.spec.people + (side == RIGHT)) // 2
        for place, offset in crowd.uniform((first, edge + 0.7), (last, back - 0.5), (count, 2)):
            if tile.start <= place < tile.end:
                tile.put(shapes.person(tile.today), place, offset, side, height=top)


def _roof(tile: Tile) -> None:
    reach = _PLATFORM_EDGE_M + _PLATFORM_WIDTH_M
    right, left = TRACKS_M[0] - reach, TRACKS_M[1] + reach
    pitch = [(right, _ROOF_M), ((right + left) / 2, _ROOF_M + 1.5), (left, _ROOF_M)]
    tile.strip(pitch, materials.ROOF, spans=tile.spec.roofs)
    beams = tile.every(10.0, 5.0)
    beam = box((-0.15, 0.15), (right, left), (_ROOF_M - 0.5, _ROOF_M), materials.ROOF)
    tile.lay(beam, beams[within(beams, tile.spec.roofs)])


def _train(tile: Tile) -> None:
    """Three coaches on the other track, at the platform if there is one."""
    centre, spec = TRACKS_M[1], tile.spec
    coach = box((-12.5, 12.5), (centre - 1.42, centre + 1.42), (0.8, 3.9), materials.PARKED)
    bogie = box((-1.5, 1.5), (centre - 1.1, centre + 1.1), (0.0, 0.8), materials.PARKED)
    middle = np.mean(spec.station_m or (0.0, 200.0)) + generator(spec.seed, "train", spec.day).uniform(
        -30, 30
    )
    tile.lay(coach + bogie.copies(x=np.array((-9.0, 9.0))), middle + 26.0 * np.arange(-1, 2))

"""The street, the highway, the field and the tunnel. The vehicle drives in the middle lane."""

from __future__ import annotations

import numpy as np

from msnav.simulation.scenes import materials, shapes
from msnav.simulation.scenes.shapes import Shape, box, sheet
from msnav.simulation.scenes.tile import LEFT, SIDES, TILE_M, Tile

LANE_M = 3.3
KERB_M = 7.0
KERB_HEIGHT_M = 0.13
_BUILDING_LINE_M = 10.5
_PAINT_M = 0.003
_STOREY_M = 3.0
_TUNNEL_HALF_WIDTH_M = 6.8


def street(tile: Tile) -> None:
    _carriageway(tile, KERB_M)
    for side in SIDES:
        kerb = [(KERB_M, 0.0), (KERB_M, KERB_HEIGHT_M), (_BUILDING_LINE_M, KERB_HEIGHT_M), (10.7, -0.2)]
        tile.strip(kerb, materials.PAVING, side)
        _houses(tile, side)
        for place in tile.every(31.0, 8.0 * side):
            tile.put(shapes.lamp(7.0), place, KERB_M + 0.5, side)
        for place in tile.scattered(22.0):
            tile.put(shapes.tree(tile.rng), place, KERB_M + 1.1, side)
        for place in tile.scattered(45.0):
            tile.put(shapes.sign(0.6, 2.8), place, KERB_M + 0.6, side)
        for place in tile.every(6.25, 3.0):
            if tile.today.random() < 0.45:
                car = shapes.car(tile.today).turned(tile.today.normal(np.pi * (side == LEFT), 0.02))
                tile.put(car, place + tile.today.uniform(-0.5, 0.5), KERB_M - 1.05, side, upright=False)


def highway(tile: Tile) -> None:
    edge = 1.5 * LANE_M + 1.5
    _carriageway(tile, edge + 0.5)
    for side in SIDES:
        rail = [(edge, 0.45), (edge - 0.08, 0.52), (edge, 0.6), (edge - 0.08, 0.68), (edge, 0.75)]
        tile.strip(rail, materials.STEEL, side, tile.outdoors())
        post = box((-0.04, 0.04), (0.0, 0.12), (-0.3, 0.7), materials.STEEL)
        for place in tile.every(4.0):
            tile.put(post, place, edge, side)
        for place in tile.every(55.0, 14.0 * side):
            tile.put(shapes.lamp(11.0), place, edge + 1.5, side)
        for place in tile.scattered(250.0):
            tile.put(shapes.sign(2.0, 4.0), place, edge + 2.5, side)
        greenery(tile, side, 12.0, (13.0, 45.0))
    legs = box((-0.2, 0.2), (-0.2, 0.2), (-0.5, 7.0), materials.POLE).copies(y=np.array((-1, 1)) * (edge + 1))
    gantry = legs + box((-0.3, 0.3), (-edge - 1, edge + 1), (5.8, 7.4), materials.SIGN)
    for place in tile.every(600.0, 120.0):
        tile.put(gantry, place, 0.0, LEFT)


def field(tile: Tile) -> None:
    tile.strip([(-2.6, -0.15), (-1.8, 0.0), (1.8, 0.0), (2.6, -0.15)], materials.DIRT)
    for side in SIDES:
        greenery(tile, side, 300.0, (25.0, 90.0))


def greenery(tile: Tile, side: int, spacing: float, offsets: tuple[float, float]) -> None:
    for place in tile.scattered(spacing):
        plant = shapes.tree if tile.rng.random() < 0.6 else shapes.bush
        tile.put(plant(tile.rng), place, tile.rng.uniform(*offsets), side, height=None)


def tunnel(tile: Tile, centre: float = 0.0) -> None:
    """A bare lining with nothing to mark a place along it, and a wall around each portal."""
    angles = np.linspace(0.0, np.pi, 17)
    arch = np.column_stack((_TUNNEL_HALF_WIDTH_M * np.cos(angles), 3.0 + 4.0 * np.sin(angles)))
    arch = np.vstack(((_TUNNEL_HALF_WIDTH_M, -1.0), arch, (-_TUNNEL_HALF_WIDTH_M, -1.0)))
    rim = np.clip(4.0 * arch, (-16.0, -1.0), (16.0, 11.0))
    face = np.insert(np.array((arch, rim)) + np.array((centre, 0.0)), 0, 0.0, axis=2)
    tile.strip(face[0, :, 1:], materials.LINING, spans=tile.spec.tunnels)
    tile.lay(Shape.of(sheet(face), materials.LINING), np.ravel(tile.spec.tunnels))


def _carriageway(tile: Tile, half_width: float) -> None:
    tile.strip(
        [(-half_width - 0.3, -0.2), (-half_width, 0.0), (half_width, 0.0), (half_width + 0.3, -0.2)],
        materials.ASPHALT,
    )
    dashes = [(place, place + 4.0) for place in tile.every(10.0)]  # they share their corners with the asphalt
    for side in SIDES:
        for offset, spans in ((0.5 * LANE_M, dashes), (1.5 * LANE_M, [(tile.start, tile.end)])):
            tile.strip([(offset - 0.06, _PAINT_M), (offset + 0.06, _PAINT_M)], materials.MARKING, side, spans)


def _houses(tile: Tile, side: int) -> None:
    rng = tile.rng
    widths = rng.uniform(1.0, 2.0, rng.integers(3, 6))
    widths *= TILE_M / widths.sum()
    for width, place in zip(widths, tile.start + np.cumsum(widths) - widths / 2, strict=True):
        setback = rng.choice((0.6, 1.0, 2.0, 4.5))
        if rng.random() < 0.12:
            tile.put(shapes.tree(rng), place, _BUILDING_LINE_M + 4.0, side, height=None)
            continue
        house = _house(rng, width - rng.choice((0.0, 0.0, 2.5))).turned(rng.normal(0.0, 0.02))
        tile.put(house, place, _BUILDING_LINE_M + setback, side)
        if setback > 3.0:
            tile.put(shapes.bush(rng), place + rng.uniform(-3, 3), _BUILDING_LINE_M + 1.8, side, height=None)


def _house(rng: np.random.Generator, width: float) -> Shape:
    """Piers and bands stand proud of the wall, which leaves the windows as recesses."""
    wall, storeys, relief = materials.WALL.shaded(rng), int(rng.integers(2, 6)), rng.uniform(0.1, 0.3)
    half, top, footing = width / 2, storeys * _STOREY_M + 0.5, -3.0
    floors = _STOREY_M * np.arange(1, storeys + 1)
    piers = np.linspace(0.5 - half, half - 0.5, max(2, round(width / rng.uniform(2.4, 3.6))))
    parts = [
        box((-half, half), (relief, rng.uniform(8.0, 13.0)), (footing, top), materials.WALL.shaded(rng)),
        box((-0.5, 0.5), (0.0, relief), (footing, top), wall).copies(x=piers),
        box((-half, half), (0.0, relief), (-0.6, 0.5), wall).copies(z=floors),
        box((-half, half), (0.0, relief), (footing, 0.8), wall),
    ]
    if rng.random() < 0.4:
        balcony = box((-1.2, 1.2), (-0.9, 0.0), (0.0, 1.0), wall)
        parts.append(balcony.copies(x=rng.uniform(1.5 - half, half - 1.5), z=floors[:-1]))
    return Shape.joined(parts)

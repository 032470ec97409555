"""An occupancy grid as Nav2's map server reads it: map.pgm and map.yaml."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import yaml

from msnav.formats.maps.saved import MAP_VERSION, Square
from msnav.geometry.arrays import Array
from msnav.mapping.tiles import CELLS

log = logging.getLogger("msnav.map")

MOST_PIXELS = 100_000_000
_SHADES = np.array((205, 254, 0), np.uint8)  # unknown, free and occupied


def write_grid(
    folder: Path, squares: Sequence[Square], grid_of: Callable[[Square], Array], cell_m: float
) -> None:
    """A row of tiles at a time. A grid too large for Nav2 gets larger cells, and keeps every obstacle."""
    low, high = np.min(squares, axis=0), np.max(squares, axis=0) + 1
    side, present = CELLS, set(squares)
    while side > 1 and np.prod(side * (high - low)) > MOST_PIXELS:
        side //= 2
    merged, (width, height) = CELLS // side, side * (high - low)
    if merged > 1:
        log.info("The map is large, so a cell of map.pgm is %g m wide.", merged * cell_m)
    with (folder / "map.pgm").open("wb") as file:
        file.write(f"P5\n{width} {height}\n255\n".encode())
        for j in range(high[1] - 1, low[1] - 1, -1):  # the first row is the northernmost
            band = np.zeros((high[0] - low[0], side, side), np.uint8)
            for i in range(low[0], high[0]):
                if (i, j) in present:
                    band[i - low[0]] = grid_of((i, j)).reshape(side, merged, side, merged).max(axis=(1, 3))
            file.write(_SHADES[band.reshape(width, side).T[::-1]].tobytes())
    origin = [round(float(index) * CELLS * cell_m, 6) for index in low]
    keys = {"image": "map.pgm", "mode": "trinary", "resolution": merged * cell_m, "origin": [*origin, 0.0]}
    keys |= {"negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196, "format_version": MAP_VERSION}
    (folder / "map.yaml").write_text(yaml.safe_dump(keys, sort_keys=False, default_flow_style=None))

"""Made-up laser pictures of track, for training.

Each has its own gauge, sleepers, fastenings, scanner and clutter. None of it comes from the ray-cast
simulator, which can therefore test the detector.
"""

import cv2
import numpy as np

from msnav.geometry.arrays import Array
from msnav.survey.fasteners.boxes import Labelled
from msnav.survey.fasteners.picture import CELL_M, COLUMNS, picture

_ROWS = 256
_FINE = 2  # the ground is drawn at this many cells a pixel
_STEP_M = CELL_M / _FINE
_WIDTH_M, _LENGTH_M = COLUMNS * CELL_M, _ROWS * CELL_M
_BOX_LENGTH_M = 0.2  # of a label, along the track


class _Ground:
    """Height, reflectivity and roughness, seen from above. Places are metres from the picture's corner."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.layers = np.zeros((_ROWS * _FINE, COLUMNS * _FINE, 3), np.float32)

    def block(self, x: float, y: float, width: float, length: float, surface: tuple[float, ...]) -> None:
        left, right, top, bottom = (
            max(round(edge / _STEP_M), 0)
            for edge in (x - width / 2, x + width / 2, y - length / 2, y + length / 2)
        )
        self.layers[top:bottom, left:right] = surface

    def bar(self, ends: Array, width: float, surface: tuple[float, ...]) -> None:
        start, end = np.round(ends / _STEP_M).astype(int).tolist()
        cv2.line(self.layers, start, end, surface, max(round(width / _STEP_M), 1))

    def heap(self, x: float, y: float, width: float, length: float, surface: tuple[float, ...]) -> None:
        """Stones or a cover, with sloping sides, over whatever is lower."""
        rows, columns = (np.arange(size) * _STEP_M for size in self.layers.shape[:2])
        inside = np.minimum((length / 2 - abs(rows - y))[:, None], width / 2 - abs(columns - x))
        top = surface[0] + np.minimum(inside, 0.0) * self.rng.uniform(0.5, 2.0)
        buried = top > self.layers[..., 0]
        self.layers[buried] = surface
        self.layers[buried, 0] = top[buried]


def synthetic_tile(rng: np.random.Generator) -> Labelled:
    ground, uniform = _Ground(rng), rng.uniform
    stones = (uniform(0.15, 0.45), uniform(0.006, 0.025) if rng.random() < 0.7 else 0.001)
    ground.layers[:] = (uniform(-0.06, 0.0), *stones)
    centre = _WIDTH_M / 2 + rng.normal(0.0, 0.08)
    rails = centre + np.array((-1, 1)) * rng.choice((0.535, 0.7535, 0.7535, 0.7535, 0.8, 0.87))
    spacing = uniform(0.5, 0.75)
    places = np.arange(-uniform(0.0, spacing), _LENGTH_M + spacing, spacing)
    fastened = rng.random((len(places), 2)) < rng.choice((1.0, 0.9, 0.0), p=(0.6, 0.32, 0.08))
    reach = _lay_sleepers(ground, rails, places, fastened)
    _lay_rails(ground, rails)
    _litter(ground, centre)
    for index in np.flatnonzero(rng.random(len(places)) < 0.15):
        sides = [[0, 1], [0, 1], [0], [1]][rng.integers(4)]
        width = uniform(2.0, 2.8) if len(sides) == 2 else uniform(0.5, 0.9)
        length = spacing * uniform(0.4, 0.9)
        ground.heap(rails[sides].mean(), places[index], width, length, (uniform(0.08, 0.15), *stones))
        fastened[index, sides] = False
    sleeper, side = np.nonzero(fastened)
    centres, half = np.column_stack((rails[side], places[sleeper])), np.array((reach, _BOX_LENGTH_M / 2))
    boxes = np.clip(np.hstack((centres - half, centres + half)) / CELL_M, 0.0, (COLUMNS, _ROWS) * 2)
    return Labelled(_scan(ground), boxes[boxes[:, 3] > boxes[:, 1]])


def _lay_sleepers(ground: _Ground, rails: Array, places: Array, fastened: Array) -> float:
    """Returns how far a fastening reaches to each side of its rail."""
    rng, uniform = ground.rng, ground.rng.uniform
    concrete, length, twin = (0.0, uniform(0.2, 0.6), 0.0), uniform(0.2, 0.32), rng.random() < 0.25
    steel, offset, size = uniform(0.05, 0.35), uniform(0.095, 0.135), uniform(0.07, 0.13, 2)
    parts = [(0.0, 0.0, *size, uniform(0.025, 0.05))]  # outward, along, width, length, height
    if rng.random() < 0.4:  # a base plate
        parts.insert(0, (0.0, 0.0, *(size + uniform(0.02, 0.06, 2)), uniform(0.01, 0.02)))
    if rng.random() < 0.4:  # the two arms of a spring
        parts += [(-0.01, side * size[1] / 3, size[0], 0.02, 0.055) for side in (-1, 1)]
    if rng.random() < 0.8:  # a bolt
        parts.append((uniform(-0.01, 0.02), 0.0, *[uniform(0.025, 0.05)] * 2, uniform(0.055, 0.075)))
    for y, present in zip(places, fastened, strict=True):
        for x, width in [(x, 0.7) for x in rails] if twin else [(rails.mean(), np.ptp(rails) + 1.05)]:
            ground.block(x, y, width, length, concrete)
        for rail in rails[present]:
            for outward, along, width, extent, height in parts:
                for side in (-1, 1):
                    x = rail + side * (offset + outward)
                    ground.block(x, y + along, width, extent, (height, steel, 0.0))
    return float(offset + size[0] / 2)


def _lay_rails(ground: _Ground, rails: Array) -> None:
    rng = ground.rng
    top, steel = rng.uniform(0.15, 0.2), rng.uniform(0.05, 0.25)
    head = steel if rng.random() < 0.5 else rng.uniform(0.02, 0.9)
    for x in rails:
        ground.block(x, _LENGTH_M / 2, 0.145, _LENGTH_M, (0.022, steel, 0.0))
        ground.block(x, _LENGTH_M / 2, 0.072, _LENGTH_M, (top, head, 0.0))
    if rng.random() < 0.15:  # a check rail, or the closure rail of a switch
        xs = rails.mean() + rng.uniform(-0.3, 0.3, 2)
        ground.bar(np.column_stack((xs, (0.0, _LENGTH_M))), 0.072, (top, head, 0.0))


def _litter(ground: _Ground, centre: float) -> None:
    """Balises, boxes and cables."""
    rng, uniform = ground.rng, ground.rng.uniform
    for _ in range(rng.poisson(1.0)):
        surface = (uniform(0.02, 0.15), uniform(0.05, 0.9), 0.0)
        x = centre + rng.choice((-1.25, 0.0, 1.25)) + uniform(-0.1, 0.1)
        ground.block(x, uniform(0.0, _LENGTH_M), uniform(0.05, 0.3), uniform(0.05, 0.5), surface)
    for _ in range(rng.poisson(0.4)):
        ys = uniform(0.0, _LENGTH_M) + uniform(-0.1, 0.1, 2)
        ground.bar(np.column_stack((uniform(0.0, _WIDTH_M, 2), ys)), 0.02, (0.02, uniform(0.05, 0.5), 0.0))


def _scan(ground: _Ground) -> Array:
    """See the ground from a profiler over its middle, at some speed, with the shadows of the rails."""
    rng = ground.rng
    gap = np.exp(rng.uniform(np.log(CELL_M / 2), np.log(0.07)))
    rows = np.arange(rng.uniform(0.0, gap), _LENGTH_M - _STEP_M, gap) / _STEP_M
    heights, reflectivity, roughness = ground.layers[rows.astype(int)].transpose(2, 0, 1).copy()
    grain = (round(_WIDTH_M / (stone := rng.uniform(0.008, 0.05))), round(_LENGTH_M / stone))
    lumps, tones = (
        cv2.resize(rng.standard_normal(grain[::-1], np.float32), heights.shape[::-1]) for _ in range(2)
    )
    heights += roughness * lumps + rng.uniform(0.0005, 0.005) * rng.standard_normal(heights.shape)
    across = (np.arange(heights.shape[1]) + 0.5) * _STEP_M - _WIDTH_M / 2
    above = rng.uniform(0.8, 2.5)
    intensities = reflectivity * (1.0 + rng.uniform(0.0, 20.0) * roughness * tones)
    intensities *= np.cos(np.arctan(across / above)) ** rng.uniform(0.0, 2.0)
    intensities += rng.uniform(0.0, 0.03) * rng.standard_normal(heights.shape)
    if rng.random() < 0.08:  # a scanner that gives no intensity
        intensities[:] = 0.0

    angles = np.abs(across) / (above - heights)
    left, right = np.hsplit(angles, 2)
    horizon = np.hstack((np.maximum.accumulate(left[:, ::-1], 1)[:, ::-1], np.maximum.accumulate(right, 1)))
    lit = np.flatnonzero(angles >= horizon - 0.004)
    heights += rng.normal(0.0, 0.008) * across
    down = (np.arange(_ROWS) + 0.5) * _FINE
    source = np.interp(down, rows + 0.5, np.arange(len(rows))).astype(np.float32)
    xs, ys = np.meshgrid(np.arange(COLUMNS, dtype=np.float32), source)
    layers = []
    for layer in (intensities, heights):
        filled = np.interp(np.arange(layer.size), lit, layer.ravel()[lit]).astype(np.float32)
        layers.append(
            cv2.remap(filled.reshape(len(rows), COLUMNS, _FINE).mean(axis=2), xs, ys, cv2.INTER_LINEAR)
        )
    return picture(*layers)

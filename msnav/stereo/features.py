"""Find corners, follow them from image to image, and match them from left to right."""

from __future__ import annotations

import math

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msnav.geometry.arrays import Array

CELLS = 400  # one corner a cell, so that no single vehicle holds the majority
TRACKS_PER_CELL = 2
MIN_CORNER = 1e-4  # smaller eigenvalue in OpenCV's scale: above that of sensor noise on a plain wall
BACKGROUND = 31  # px: the size of the blur that is subtracted
BRIGHTNESS = 90.0  # mean grey level
MAX_GAIN = 4.0
PATCH = 9  # px
TRACKING_WINDOW = (11, 11)
DISPARITY_SHARE = 1 / 8  # of the image's width: the widest disparity sought
MIN_CORRELATION = 0.7
UNIQUENESS = 1.5  # the runner-up's dissimilarity must be this many times the winner's
NEARBY = 6  # px either side of an expected disparity
MAX_REFINEMENT = 1.5  # px from the best whole-pixel match, along the row and off it
_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.02)


def detail(image: Array) -> Array:
    """The image at one brightness, less its local mean: exposure differs between cameras and over time."""
    gain = BRIGHTNESS / max(cv2.mean(image)[0], BRIGHTNESS / MAX_GAIN)
    return cv2.addWeighted(image, gain, cv2.blur(image, (BACKGROUND, BACKGROUND)), -gain, 128.0)


class Grid:
    """Spreads corners over the usable part of the image. It works at half the resolution."""

    def __init__(self, usable: Array) -> None:
        self._usable = usable
        self._side = max(round(0.5 * math.sqrt(usable.size / CELLS)), 4)
        self._half = usable[::2, ::2].astype(np.float32)
        self._rows, self._columns = (-(-length // self._side) for length in self._half.shape)

    def holds(self, pixels: Array) -> Array:
        height, width = self._usable.shape
        x, y = np.clip(np.nan_to_num(pixels), 0, (width - 1, height - 1)).astype(int).T
        return self._usable[y, x]  # false all along the edge

    def uncrowded(self, pixels: Array) -> Array:
        """A mask that keeps the first few of each cell."""
        cells = self._cells(pixels)
        order = np.argsort(cells, kind="stable")
        keep = np.ones(len(pixels), bool)
        keep[order[TRACKS_PER_CELL:]] = cells[order[TRACKS_PER_CELL:]] != cells[order[:-TRACKS_PER_CELL]]
        return keep

    def corners(self, image: Array, taken: Array) -> Array:
        """(n, 2) the best corner of each cell that has none of ``taken``."""
        side, rows, columns = self._side, self._rows, self._columns
        strength = np.zeros((rows * side, columns * side), np.float32)
        height, width = self._half.shape
        strength[:height, :width] = cv2.cornerMinEigenVal(cv2.pyrDown(image), 3) * self._half
        free = np.ones(rows * columns, bool)
        free[self._cells(taken)] = False
        row, column = np.divmod(np.flatnonzero(free), columns)
        cells = strength.reshape(rows, side, columns, side)[row, :, column].reshape(-1, side * side)
        y, x = np.divmod(cells.argmax(axis=1), side)
        return 2.0 * np.c_[column * side + x, row * side + y][cells.max(axis=1) > MIN_CORNER]

    def _cells(self, pixels: Array) -> Array:
        column, row = (pixels // (2 * self._side)).astype(int).T
        return row * self._columns + column


def follow(
    before: Array,
    after: Array,
    pixels: Array,
    guesses: Array,
    levels: int,
    window: tuple[int, int] = TRACKING_WINDOW,
) -> Array:
    """Lucas-Kanade from a guess, over ``levels`` halvings. NaN for what was not found."""
    if len(pixels) == 0:
        return np.empty((0, 2))
    found, status, _ = cv2.calcOpticalFlowPyrLK(
        before,
        after,
        pixels.astype(np.float32),
        guesses.astype(np.float32),
        winSize=window,
        maxLevel=levels,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    return np.where(status.reshape(-1, 1) == 1, found.reshape(-1, 2).astype(float), np.nan)


def disparities(left: Array, right: Array, pixels: Array, expected: Array | None = None) -> Array:
    """Search each pixel's row of the right image, then refine. NaN where no match is good and unique.

    The first pixels may come with an ``expected`` disparity, and are then sought only near it.
    """
    reach = max(int(DISPARITY_SHARE * left.shape[1]), 2 * NEARBY)
    padded = cv2.copyMakeBorder(right, 0, 0, reach, 0, cv2.BORDER_CONSTANT, value=(128,))
    whole, known = np.round(pixels).astype(int), 0 if expected is None else len(expected)
    coarse = np.full(len(pixels), np.nan)
    if expected is not None and known:
        widest = np.clip(np.round(expected).astype(int) + NEARBY, 2 * NEARBY, reach)
        coarse[:known] = widest - _search(left, padded, whole[:known], reach - widest, 2 * NEARBY)
    if known < len(pixels):
        coarse[known:] = reach - _search(left, padded, whole[known:], 0, reach)
    good = np.flatnonzero(np.isfinite(coarse))
    guesses = pixels[good] - np.outer(coarse[good], (1.0, 0.0))
    matched = follow(left, right, pixels[good], guesses, 0, (PATCH, PATCH))
    agree = (np.abs(matched - guesses) < MAX_REFINEMENT).all(axis=1)
    result = np.full(len(pixels), np.nan)
    result[good[agree]] = (pixels[good, 0] - matched[:, 0])[agree]
    return result


def _search(left: Array, right: Array, pixels: Array, start: Array | int, span: int) -> Array:
    """How many columns, up to ``span``, each pixel's match lies beyond its own column plus ``start``."""
    x, y = (pixels - PATCH // 2).T
    patches = sliding_window_view(left, (PATCH, PATCH))[y, x]
    scores = _correlations(patches, sliding_window_view(right, (PATCH, span + PATCH))[y, x + start])
    best, winner = scores.argmax(axis=1), scores.max(axis=1)
    scores[np.arange(len(pixels))[:, None], np.clip(best[:, None] + np.arange(-2, 3), 0, span)] = -1.0
    unique = 1.0 - scores.max(axis=1) > UNIQUENESS * (1.0 - winner) + 0.01
    return np.where((winner > MIN_CORRELATION) & unique, best, np.nan)


def _correlations(patches: Array, strips: Array) -> Array:
    """The zero-mean normalised correlation of each patch with every place along its strip."""
    places = strips.shape[2] - PATCH + 1
    patches = patches.astype(np.float32)
    patches -= patches.mean(axis=(1, 2), keepdims=True)
    patches /= np.sqrt(np.einsum("nij,nij->n", patches, patches) + 1e-3)[:, None, None]
    strips = np.subtract(strips, 128, dtype=np.float32)
    by_column = patches.transpose(0, 2, 1) @ strips  # every column of a patch against every one of its strip
    products = sum(by_column[:, i, i : i + places] for i in range(PATCH))
    total, squares = (
        cv2.boxFilter(sums, -1, (PATCH, 1), anchor=(0, 0), normalize=False)[:, :places]
        for sums in (np.ones(PATCH, np.float32) @ strips, np.einsum("nij,nij->nj", strips, strips))
    )
    return products / np.sqrt(np.maximum(squares - total * total / PATCH**2, 1.0))

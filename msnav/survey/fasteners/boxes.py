"""Boxes, as rows of left, top, right and bottom in pixels: overlap, suppression and scoring."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msnav.geometry.arrays import Array

MATCHING_IOU = 0.5
_SAME_OBJECT = 0.3  # of the smaller box lies in the other; fasteners never overlap


class Labelled(NamedTuple):
    image: Array  # (rows, columns, 3) uint8, red first
    boxes: Array  # (n, 4)


class Detections(NamedTuple):
    boxes: Array  # (n, 4), best first
    scores: Array


@dataclass(frozen=True)
class Score:
    right: int
    found: int
    labelled: int

    @property
    def precision(self) -> float:
        return self.right / max(self.found, 1)

    @property
    def recall(self) -> float:
        return self.right / max(self.labelled, 1)

    def __str__(self) -> str:
        return (
            f"precision {self.precision:.3f}, recall {self.recall:.3f} at IoU {MATCHING_IOU} "
            f"({self.labelled} labelled, {self.found} found)"
        )


def from_centres(rows: Array) -> Array:
    """From rows of x, y, width and height."""
    return np.hstack((rows[:, :2] - rows[:, 2:4] / 2, rows[:, :2] + rows[:, 2:4] / 2))


def centres(boxes: Array) -> Array:
    return (boxes[:, :2] + boxes[:, 2:]) / 2


def sizes(boxes: Array) -> Array:
    return boxes[:, 2:] - boxes[:, :2]


def iou(first: Array, second: Array) -> Array:
    """(n, m) intersection over union."""
    shared = _shared(first, second)
    return shared / np.maximum(sizes(first).prod(1)[:, None] + sizes(second).prod(1) - shared, 1e-9)


def suppress(boxes: Array, scores: Array) -> Detections:
    """Non-maximum suppression. A box that is kept becomes the weighted mean of those that agree with it."""
    order = np.argsort(-scores, kind="stable")
    boxes, scores = boxes[order], scores[order]
    kept, best = [], []
    while len(boxes):
        areas = sizes(boxes).prod(1)
        same = _shared(boxes[:1], boxes)[0] >= _SAME_OBJECT * np.minimum(areas, areas[0])
        weights = scores**2 * (iou(boxes[:1], boxes)[0] >= MATCHING_IOU)
        weights[0] = scores[0] ** 2
        kept.append(weights @ boxes / weights.sum())
        best.append(scores[0])
        boxes, scores = boxes[~same], scores[~same]
    return Detections(np.reshape(kept, (-1, 4)), np.array(best))


def score(images: Iterable[tuple[Array, Array]]) -> Score:
    """Score each image's found boxes, best first, against its labelled ones. A label matches once."""
    right = found = labelled = 0
    for boxes, labels in images:
        found, labelled = found + len(boxes), labelled + len(labels)
        free = np.ones(len(labels))
        for overlaps in iou(boxes, labels) if len(labels) else ():
            nearest = np.argmax(overlaps * free)
            if overlaps[nearest] * free[nearest] >= MATCHING_IOU:
                right, free[nearest] = right + 1, 0.0
    return Score(right, found, labelled)


def _shared(first: Array, second: Array) -> Array:
    low, high = np.maximum(first[:, None, :2], second[:, :2]), np.minimum(first[:, None, 2:], second[:, 2:])
    return np.maximum(high - low, 0.0).prod(axis=2)

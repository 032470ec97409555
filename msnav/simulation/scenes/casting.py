"""Cast rays at triangles: with Embree where it is installed, else with a slower tree of boxes.

Embree's Python package has no build for ARM Linux.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from msnav.geometry.algebra import cross
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

Hits = tuple[Array, Array, Array]  # each ray's range, triangle (-1 for none) and normal of any length
Caster = Callable[[Array, Array], Hits]  # from origins and directions, both (n, 3) float32
Builder = Callable[[Array], Caster]  # from triangles, (n, 3 corners, 3) float32

_MOST_IN_A_LEAF = 4
_MISS = 1e37  # the range of a ray that meets nothing, as in Embree
_MARGIN_M = 1e-4  # around each box, for rounding
_SEAM = 1e-9  # of a triangle's size, by which it overlaps its neighbours
_LOW, _HIGH = 0, 3  # the first columns of a box's two corners


def best_builder() -> Builder:
    try:
        from embreex.rtcore import EmbreeDevice
    except ImportError:
        return box_tree
    return partial(_embree, EmbreeDevice())


def _embree(device: Any, triangles: Array) -> Caster:
    from embreex.mesh_construction import TriangleMesh
    from embreex.rtcore_scene import EmbreeScene

    scene, corners = EmbreeScene(device), triangles.reshape(-1, 3)
    TriangleMesh(scene, corners, np.arange(len(corners), dtype=np.int32).reshape(-1, 3))

    def cast(origins: Array, directions: Array) -> Hits:
        hits = scene.run(origins, directions, output=1)
        return hits["tfar"], hits["primID"], hits["Ng"]

    return cast


def box_tree(triangles: Array) -> Caster:
    """A complete binary tree of bounding boxes, each split at the median of its widest axis.

    Node 1 is the root, and node k has the children 2k and 2k + 1. Some triangles are repeated to fill it.
    """
    levels = max(0, math.ceil(math.log2(len(triangles) / _MOST_IN_A_LEAF)))
    slots = math.ceil(len(triangles) / 2**levels) * 2**levels
    order, centres = np.arange(slots) * len(triangles) // slots, triangles.mean(axis=1).T
    for level in range(levels):
        order = order.reshape(2**level, -1)
        inside = centres[:, order]
        widest = inside[np.ptp(inside, axis=2).argmax(axis=0), np.arange(len(order))]
        order = np.take_along_axis(order, np.argpartition(widest, order.shape[1] // 2), axis=1)
    order = order.ravel().astype(np.int32)
    leaves = triangles[order].reshape(2**levels, -1, 3)
    layers = [np.hstack((leaves.min(axis=1) - _MARGIN_M, leaves.max(axis=1) + _MARGIN_M))]
    while len(layers[-1]) > 1:
        pairs = layers[-1].reshape(-1, 2, 6)
        layers.append(np.hstack((pairs[:, :, :_HIGH].min(axis=1), pairs[:, :, _HIGH:].max(axis=1))))
    boxes, corners = np.vstack((layers[-1], *reversed(layers))), triangles[order]
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])

    def cast(origins: Array, directions: Array) -> Hits:
        ranges, found = np.empty(len(origins), np.float32), np.empty(len(origins), np.int32)
        _descend(boxes, corners, origins, directions, ranges, found, np.empty(64, np.int64), np.empty(64))
        faces = np.where(found < 0, found, order[found])
        return ranges, faces, normals[faces]

    return cast


@kernel
def _descend(
    boxes: Array,
    corners: Array,
    origins: Array,
    directions: Array,
    ranges: Array,
    found: Array,
    nodes: Array,
    entries: Array,
) -> None:
    """Fill in each ray's nearest hit. ``nodes`` and ``entries`` are the stack of boxes yet to search."""
    first_leaf = len(boxes) // 2
    in_a_leaf = len(corners) // first_leaf
    for ray in range(len(origins)):
        origin = np.float64(origins[ray, 0]), np.float64(origins[ray, 1]), np.float64(origins[ray, 2])
        way = np.float64(directions[ray, 0]), np.float64(directions[ray, 1]), np.float64(directions[ray, 2])
        inverse = 1.0 / (way[0] or 1e-30), 1.0 / (way[1] or 1e-30), 1.0 / (way[2] or 1e-30)
        nearest, hit = _MISS, -1
        nodes[0], entries[0], top = 1, 0.0, 1
        while top:
            top -= 1
            node = nodes[top]
            if entries[top] >= nearest:
                continue
            while 0 < node < first_leaf:
                left = _enter(boxes, 2 * node, origin, inverse)
                right = _enter(boxes, 2 * node + 1, origin, inverse)
                nearer = 2 * node + (right < left)
                if max(left, right) < nearest:
                    nodes[top], entries[top] = nearer ^ 1, max(left, right)
                    top += 1
                node = nearer if min(left, right) < nearest else 0
            if node:
                for slot in range((node - first_leaf) * in_a_leaf, (node - first_leaf + 1) * in_a_leaf):
                    distance = _meet(corners, slot, origin, way)
                    if distance < nearest:
                        nearest, hit = distance, slot
        ranges[ray], found[ray] = nearest, hit


@kernel
def _enter(boxes: Array, node: int, origin: Any, inverse: Any) -> float:
    """The range at which a ray enters a box: the last of its entries between the three pairs of walls."""
    x0, x1 = (boxes[node, _LOW] - origin[0]) * inverse[0], (boxes[node, _HIGH] - origin[0]) * inverse[0]
    y0, y1 = (
        (boxes[node, _LOW + 1] - origin[1]) * inverse[1],
        (boxes[node, _HIGH + 1] - origin[1]) * inverse[1],
    )
    z0, z1 = (
        (boxes[node, _LOW + 2] - origin[2]) * inverse[2],
        (boxes[node, _HIGH + 2] - origin[2]) * inverse[2],
    )
    enter = max(max(min(x0, x1), min(y0, y1)), max(min(z0, z1), 0.0))
    return enter if enter <= min(min(max(x0, x1), max(y0, y1)), max(z0, z1)) else _MISS


@kernel
def _meet(corners: Array, slot: int, origin: Any, way: Any) -> float:
    """The range t of origin + t way = a + u (b - a) + v (c - a), by Cramer's rule (Moller and Trumbore)."""
    a = np.float64(corners[slot, 0, 0]), np.float64(corners[slot, 0, 1]), np.float64(corners[slot, 0, 2])
    ab = corners[slot, 1, 0] - a[0], corners[slot, 1, 1] - a[1], corners[slot, 1, 2] - a[2]
    ac = corners[slot, 2, 0] - a[0], corners[slot, 2, 1] - a[1], corners[slot, 2, 2] - a[2]
    ao = origin[0] - a[0], origin[1] - a[1], origin[2] - a[2]
    p, q = cross(way, ac), cross(ao, ab)
    scale = 1.0 / (p[0] * ab[0] + p[1] * ab[1] + p[2] * ab[2])
    u = scale * (p[0] * ao[0] + p[1] * ao[1] + p[2] * ao[2])
    v = scale * (q[0] * way[0] + q[1] * way[1] + q[2] * way[2])
    t = scale * (q[0] * ac[0] + q[1] * ac[1] + q[2] * ac[2])
    return t if u >= -_SEAM and v >= -_SEAM and u + v <= 1.0 + _SEAM and t > 0.0 else _MISS

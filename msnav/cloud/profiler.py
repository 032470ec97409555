"""Tell a 2D profiler from a 3D scanner."""

import numpy as np

from msnav.geometry.arrays import Array

_THICKNESS = 0.01  # rad RMS off one plane. The flattest 3D scanners, with four layers over 3 deg, have 0.015
_WIDTH = 0.35  # rad RMS within the plane: wider than one column of a 3D scanner
_FEWEST_RAYS, _ENOUGH_RAYS = 100, 3000


def is_profiler(points: Array) -> bool | None:
    """Whether the rays to (n, 3) points, in the scanner's frame, form one flat fan.

    None if they are flat, but too few or too close together to tell. With unit rays u, the two least
    eigenvalues of mean(u u^T) are the fan's squared thickness and width.
    """
    points = points[:: len(points) // _ENOUGH_RAYS | 1]  # an odd step meets every beam
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)].astype(float)
    rays = points / np.linalg.norm(points, axis=1, keepdims=True)
    thickness, width, _ = np.linalg.eigvalsh(rays.T @ rays / max(len(rays), 1))
    if thickness >= _THICKNESS**2:
        return False
    return True if width > _WIDTH**2 and len(rays) >= _FEWEST_RAYS else None

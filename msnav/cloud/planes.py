"""The plane through a set of points, from their second moments, for use inside kernels."""

import math

from msnav.geometry.algebra import Vec, dot, times
from msnav.geometry.compiled import kernel

Scatter = tuple[float, float, float, float, float, float]  # xx, xy, xz, yy, yz, zz about the mean


@kernel
def apply(scatter: Scatter, v: Vec) -> Vec:
    """The product of a symmetric matrix and a vector."""
    xx, xy, xz, yy, yz, zz = scatter
    return dot((xx, xy, xz), v), dot((xy, yy, yz), v), dot((xz, yz, zz), v)


@kernel
def plane_normal(scatter: Scatter, guess: Vec) -> Vec:
    """The unit eigenvector of the smallest eigenvalue, on the side of ``guess``.

    Three steps of inverse iteration with the adjugate, each of which shrinks the error by the ratio of the
    two smallest eigenvalues. It is exact for a flat cloud, and stays near the guess for a round one.
    """
    xx, xy, xz, yy, yz, zz = scatter
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    adjugate = (a, b, c, xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy)
    normal = apply(adjugate, apply(adjugate, apply(adjugate, guess)))
    length = math.sqrt(dot(normal, normal))
    return times(normal, 1.0 / length) if length > 0.0 else guess

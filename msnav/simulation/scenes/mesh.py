"""The user's own scene."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from msnav.errors import InputError
from msnav.simulation.scenes import materials
from msnav.simulation.scenes.shapes import Shape

_SUFFIXES = (".obj", ".ply", ".stl")
_REMEDY = "Give an OBJ, PLY or STL file of triangles, in metres east, north and up from the origin."


def read_mesh(path: Path) -> Shape:
    import trimesh

    if not path.is_file():
        raise InputError(f"scene.mesh: {path} does not exist. {_REMEDY}")
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"scene.mesh: {path} is of an unknown kind. {_REMEDY}")
    try:
        mesh = trimesh.load(path, force="mesh", process=False, skip_materials=True)
        triangles = np.array(getattr(mesh, "triangles", ()), float)
    except Exception as error:  # the parsers raise whatever their first bad byte leads to
        raise InputError(f"scene.mesh: {path} cannot be read ({error}). {_REMEDY}") from None
    if triangles.size == 0 or not np.isfinite(triangles).all():
        raise InputError(f"scene.mesh: {path} holds no faces, or faces that are not finite. {_REMEDY}")
    return Shape.of(triangles, materials.MESH)

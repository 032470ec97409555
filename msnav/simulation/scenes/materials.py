"""What surfaces are, and how they return a laser pulse."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

LABELS = (
    *("road", "pavement", "terrain", "ballast", "sleeper", "rail", "fastener"),
    *("building", "pole", "vegetation", "barrier", "tunnel", "platform", "roof", "wire"),
    *("parked", "person", "traffic", "mesh"),
    *("floor", "ceiling", "door", "stairs", "furniture"),
)


class Material(NamedTuple):
    label: int  # an index into LABELS
    reflectivity: float  # the intensity at normal incidence
    roughness_m: float  # relief too fine to model, which scatters the range

    def shaded(self, rng: np.random.Generator) -> Material:
        """The same material in another coat of paint."""
        return self._replace(reflectivity=self.reflectivity * rng.uniform(0.5, 1.5))


def _material(label: str, reflectivity: float, roughness_m: float = 0.0) -> Material:
    return Material(LABELS.index(label), reflectivity, roughness_m)


ASPHALT = _material("road", 0.12)
MARKING = _material("road", 0.8)
DIRT = _material("road", 0.25, 0.005)
PAVING = _material("pavement", 0.3)
GRASS = _material("terrain", 0.35, 0.02)
BALLAST = _material("ballast", 0.25, 0.015)
SLEEPER = _material("sleeper", 0.45)
RAIL = _material("rail", 0.1)
FASTENER = _material("fastener", 0.15)
WALL = _material("building", 0.4)
POLE = _material("pole", 0.5)
SIGN = _material("pole", 0.95)
BARK = _material("vegetation", 0.3, 0.005)
LEAVES = _material("vegetation", 0.45, 0.04)
STEEL = _material("barrier", 0.5)
LINING = _material("tunnel", 0.35)
PLATFORM = _material("platform", 0.35)
ROOF = _material("roof", 0.4)
WIRE = _material("wire", 0.2)
PARKED = _material("parked", 0.4)
PERSON = _material("person", 0.3, 0.01)
TRAFFIC = _material("traffic", 0.4)
MESH = _material("mesh", 0.5)
FLOOR = _material("floor", 0.3)
CEILING = _material("ceiling", 0.6)
DOOR = _material("door", 0.3)
STAIRS = _material("stairs", 0.35)
FURNITURE = _material("furniture", 0.35)

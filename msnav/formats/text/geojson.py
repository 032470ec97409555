"""A track as GeoJSON (RFC 7946)."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from msnav.formats.output import atomic_file
from msnav.geometry.arrays import Array


def write_geojson(path: Path, geodetic: Array, properties: dict[str, Any]) -> None:
    """One feature from (n, 3) latitudes, longitudes and heights, cut where it crosses the antimeridian."""
    points = np.c_[np.degrees(geodetic[:, [1, 0]]).round(9), geodetic[:, 2].round(4)]
    parts = np.split(points, np.flatnonzero(np.abs(np.diff(points[:, 0])) > 180.0) + 1)
    lines = [part.tolist() * (2 if len(part) == 1 else 1) for part in parts]  # a line needs two points
    kind, coordinates = ("LineString", lines[0]) if len(lines) == 1 else ("MultiLineString", lines)
    feature = {
        "type": "Feature",
        "properties": properties,
        "geometry": {"type": kind, "coordinates": coordinates},
    }
    text = json.dumps(
        {"type": "FeatureCollection", "features": [feature]}, separators=(",", ":"), allow_nan=False
    )
    with atomic_file(path) as staged:
        staged.write_text(text + "\n", encoding="utf-8")

"""Which surface a column of heights is measured from, as far as its title says."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

from msnav.formats.text.columns import Column, Header, Surface

_HEIGHT = "(?:height|hgt|ht|h|altitude|alt|elevation|elev|z)"
_SURFACES: dict[Surface, str] = {
    "ellipsoid": "ell|ellip|ellips|ellipsoid|ellipsoidal|wgs84|hae",
    "geoid": "msl|amsl|asl|ortho|orthometric|(?:mean)?sealevel|nap|navd(?:88)?|egm(?:96|2008)",
}
_OF_RECEIVER = "(?:gps|gnss|location|position|pos)?"


def of(header: Header, units: Iterable[str]) -> list[tuple[Surface, Column]]:
    """Every column of heights. Beside each other, h is above the ellipsoid and H above the geoid."""
    found: list[tuple[Surface, Column]] = []
    for named, words in _SURFACES.items():
        pattern = f"{_OF_RECEIVER}(?:{_HEIGHT}(?:above)?(?:{words})|(?:{words}){_HEIGHT}?)"
        found += [(named, column) for column in header.all(pattern, units)]
    others = header.all(f"{_OF_RECEIVER}(?:{_HEIGHT}|ele)", units)
    others = [column for column in others if column.name != "z"] or others
    paired = {"h", "H"} <= {column.title[:1] for column in others if column.name == "h"}
    for column in others:
        surface: Surface = "geoid" if column.name.startswith("ele") else "unsaid"
        if paired and column.name == "h":
            surface = "ellipsoid" if column.title[0] == "h" else "geoid"
        for named, words in _SURFACES.items():  # as in "Height (MSL)"
            if column.unit and (said := re.fullmatch(f"(m|ft)?(?:above)?(?:{words})(m|ft)?", column.unit)):
                surface, column = named, replace(column, unit=said[1] or said[2])
        found.append((surface, column))
    return [it for it in found if it[1].by_hand] or found

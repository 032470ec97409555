"""GPX tracks: the time, place and height of each track point."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

import numpy as np

from msnav.errors import InputError
from msnav.formats.drop_log import DropLog
from msnav.formats.text import times
from msnav.formats.text.files import open_text
from msnav.formats.text.fixes import FixColumns, GnssLog
from msnav.formats.text.pos import roll_over_shift
from msnav.formats.text.table import parse_number

_BLOCK_CHARACTERS = 65_536
_LONGEST_VALUE = 100
_NUMBERS = ("lat", "lon", "ele", "geoidheight")


def is_gpx(path: Path) -> bool:
    with open_text(path) as file:
        return bool(re.search(r"<(\w+:)?gpx[\s>]", file.read(_BLOCK_CHARACTERS)))


def _points(path: Path, drops: DropLog) -> Iterator[dict[str, str]]:
    """The attributes and elements of each whole track point, with its line."""
    parser, whole, open_tags = expat.ParserCreate("utf-8"), [], [""]
    point: dict[str, str] = {}

    def start(tag: str, attributes: dict[str, str]) -> None:
        open_tags.append(tag.rpartition(":")[2])
        if open_tags[-1] == "trkpt":
            point.clear()
            point.update(attributes, line=str(parser.CurrentLineNumber))

    def text(data: str) -> None:
        if open_tags[-2:-1] == ["trkpt"]:
            point[open_tags[-1]] = (point.get(open_tags[-1], "") + data).strip()[:_LONGEST_VALUE]

    def end(_: str) -> None:
        if open_tags.pop() == "trkpt":
            whole.append(dict(point))

    def entity(*_: object) -> None:
        raise InputError(f"{path} declares XML entities, which GPX has no use for. Remove its DOCTYPE.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = text, entity
    with open_text(path) as file:
        block = file.read(_BLOCK_CHARACTERS).lstrip()
        while block:
            try:
                parser.Parse(block.rstrip("\0\x1a").encode())
            except expat.ExpatError as error:
                raise InputError(
                    f"{path} is not valid XML: {error}. Correct it, or export it again."
                ) from None
            yield from whole
            whole.clear()
            block = file.read(_BLOCK_CHARACTERS)
    if len(open_tags) > 1:
        drops.drop("gnss.damaged", f"{path.name} is cut short")


def read_gpx(path: Path, drops: DropLog, near: int | None, sigma_m: float) -> GnssLog:
    stamps, rows = [], []
    for point in _points(path, drops):
        try:
            stamp = times.parse_calendar(point["time"]) if point.get("time") else 0
            numbers = [parse_number(point.get(name, "")) for name in _NUMBERS]
        except (ValueError, ArithmeticError):
            raise InputError(
                f"{path}, line {point['line']}: a time or a number is garbled. Correct it."
            ) from None
        stamps.append(min(max(stamp, 0), times.LATEST_STAMP))
        rows.append([*numbers, stamp > 0 and point.get("fix") != "none"])
    if not any(stamps):
        raise InputError(f"{path} has no track point with a time. Export the recorded track, not a route.")
    values, nothing = np.array(rows), np.full((len(rows), 3), np.nan)
    fixes = FixColumns(values[:, :3], nothing, nothing, nothing[:, 0]).above_ellipsoid(
        path, drops, "geoid", values[:, 3]
    )
    kept = fixes.usable(path, drops, values[:, 4] > 0)
    if not len(kept):
        return GnssLog([])
    dated = np.array(stamps)[kept]
    return GnssLog(fixes.epochs(path, drops, kept, dated + roll_over_shift(int(dated[0]), near), sigma_m))

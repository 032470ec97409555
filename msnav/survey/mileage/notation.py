"""Mileage as people write it: K660+0.97 is 660 km and 0.97 m."""

from __future__ import annotations

import re
import unicodedata
from typing import NamedTuple

EXAMPLE = "K660+0.97"
_WRITTEN = re.compile(r"((?:.*[^\d.,+-])?)\s*(-?)(\d{1,5})\s*\+\s*(\d{1,3}(?:[.,]\d*)?)")


class Mileage(NamedTuple):
    metres: float
    prefix: str = "K"  # all that stands before the kilometres, such as K, DK or "Line 2 ZK"

    @staticmethod
    def parse(text: str) -> Mileage:
        """Raises ValueError. A bare number is refused, as it may be metres or kilometres."""
        match = _WRITTEN.fullmatch(unicodedata.normalize("NFKC", text).strip())
        if not match:
            raise ValueError(text)
        prefix, sign, kilometres, metres = match.groups()
        size = 1000.0 * int(kilometres) + float(metres.replace(",", "."))
        return Mileage(-size if sign else size, prefix)

    def __str__(self) -> str:
        kilometres, millimetres = divmod(round(abs(self.metres) * 1000.0), 1_000_000)
        sign = "-" if self.metres < 0 and (kilometres or millimetres) else ""
        return f"{self.prefix}{sign}{kilometres}+{millimetres / 1000.0:07.3f}"

"""What was wrong and when, and the one word for the whole run."""

import logging
from dataclasses import dataclass
from typing import Any, Literal

from msnav.geometry.timescales import SECOND

Level = Literal["good", "degraded", "unreliable"]
LEVELS: tuple[Level, ...] = ("good", "degraded", "unreliable")

_PAUSE = 5 * SECOND  # a finding that comes back sooner goes on in the same span
_CURRENT = 2 * SECOND
_MOST_SPANS = 200

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Span:
    first: int
    last: int
    level: Level
    subject: str
    reason: str


class Findings:
    """Degraded: something is wrong, and the sigmas allow for it. Unreliable: they may not."""

    def __init__(self) -> None:
        self._spans: list[Span] = []
        self._latest: dict[tuple[str, str], Span] = {}

    def note(self, stamp: int, level: Level, subject: str, reason: str, since: int | None = None) -> None:
        """Each subject and reason is warned of once."""
        span, first = self._latest.get((subject, reason)), since or stamp
        if span is None:
            log.warning("%s: %s.", subject, reason)
        if span is None or (first - span.last > _PAUSE and len(self._spans) < _MOST_SPANS):
            self._spans.append(span := Span(first, stamp, level, subject, reason))
            self._latest[subject, reason] = span
        span.last = stamp

    def current(self, stamp: int) -> dict[str, str]:
        spans = [span for span in self._latest.values() if stamp - span.last < _CURRENT]
        spans.sort(key=lambda span: LEVELS.index(span.level))
        return {span.subject: span.reason for span in spans} | ({"verdict": spans[-1].level} if spans else {})

    def verdict(self, *more: Span) -> dict[str, Any]:
        """As metrics.json has it. ``more`` is what holds only for the run so far."""
        found = sorted((*self._spans, *more), key=lambda span: span.first)
        spans = [
            {
                "from_unix_s": span.first / SECOND,
                "to_unix_s": span.last / SECOND,
                "level": span.level,
                "subject": span.subject,
                "reason": span.reason,
            }
            for span in found
        ]
        return {
            "level": max((s.level for s in found), key=LEVELS.index, default="good"),
            "spans": spans,
        }

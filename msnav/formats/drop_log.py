"""Count what is dropped, and tell the user about each kind once."""

from __future__ import annotations

import logging
from collections import Counter

log = logging.getLogger("msnav.input")


class DropLog:
    def __init__(self, quiet: bool = False) -> None:
        """A ``quiet`` one is for a first look at data that is read again later."""
        self.counts: Counter[str] = Counter()
        self.first_reason = ""
        self._quiet = quiet
        self._said: set[str] = set()

    def drop(self, key: str, why: str, count: int = 1) -> None:
        """Count under a key such as ``imu.not_finite``."""
        if count:
            self.counts[key] += int(count)
            self.first_reason = self.first_reason or why
            self.say(key, f"{why}. Such data is left out, and counted as {key}.", logging.WARNING)

    def say(self, key: str, message: str, level: int = logging.INFO) -> None:
        if key not in self._said and not self._quiet:
            self._said.add(key)
            log.log(level, "%s", message)

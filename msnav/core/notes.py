"""Keep what msnav told the user, for the report."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

_MOST = 200


class _Notes(logging.Handler):
    def __init__(self, levels: dict[str, int]) -> None:
        super().__init__(logging.INFO)
        self._levels = levels
        self.notes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if getattr(record, "passing", False):
            return
        if len(self.notes) < _MOST and record.getMessage() not in self.notes:
            self.notes.append(record.getMessage())
            self._levels[record.getMessage()] = record.levelno


@contextmanager
def silenced(logger: logging.Logger) -> Iterator[None]:
    """For a first look at data, of which the second will say the same."""

    def refuse(record: logging.LogRecord) -> bool:
        return False

    logger.filters.insert(0, refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)


@contextmanager
def noted(levels: dict[str, int] | None = None) -> Iterator[list[str]]:
    """Yield a list that fills with the messages logged inside the block, but for those marked ``passing``.

    ``levels`` fills with the level of each.
    """
    handler, logger = _Notes({} if levels is None else levels), logging.getLogger("msnav")
    logger.addHandler(handler)
    try:
        yield handler.notes
    finally:
        logger.removeHandler(handler)

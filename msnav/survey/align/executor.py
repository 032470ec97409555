"""The interface through which the methods run their tasks on tiles, and report their progress."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.survey.cluster import Pool


class Executor(Protocol):
    pool: Pool

    def begin(self, share: float) -> None:
        """The next stage, which is about this share of the job."""

    def progress(self, share: float) -> None:
        """Of the present stage."""

    def summed(
        self, task: Callable[[Any], Array], items: Callable[[], Sequence[tuple[int, Any]]], total: Array
    ) -> Array:
        """One round over the tiles. Each item's rows are added to ``total`` from the row that it names."""


class CannotAlign(InputError):
    """The inputs cannot be aligned, however often that is tried."""

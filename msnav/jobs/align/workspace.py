"""The folder in which a job keeps what it has done, so that it can be stopped and started again."""

from __future__ import annotations

import hashlib
import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from msnav import __version__
from msnav.formats.output import HIDDEN, atomic_file
from msnav.geometry.arrays import Array
from msnav.survey.align.executor import CannotAlign
from msnav.survey.cluster import Pool

log = logging.getLogger("msnav.align")


class Workspace:
    """Runs the methods' rounds on a pool, and keeps each round's outcome."""

    def __init__(
        self, folder: Path, pool: Pool, progress: Callable[[float], None] = lambda share: None
    ) -> None:
        self.folder, self.pool = folder, pool
        self._progress, self._rounds = progress, 0
        self._done, self._share = 0.0, 0.0

    def begin(self, share: float) -> None:
        self._done, self._share = self._done + self._share, share

    def progress(self, share: float) -> None:
        self._progress(min(self._done + share * self._share, 1.0))

    def fresh(self, name: str) -> Path:
        """An empty folder."""
        shutil.rmtree(self.folder / name, ignore_errors=True)
        (self.folder / name).mkdir()
        return self.folder / name

    def summed(
        self, task: Callable[[Any], Array], items: Callable[[], Sequence[tuple[int, Any]]], total: Array
    ) -> Array:
        """A job makes the same rounds in the same order each time, so a number finds one again."""
        self._rounds += 1
        saved = self.folder / f"round{self._rounds}.npy"
        if saved.exists():
            return np.load(saved)
        work = items()
        outcomes = self.pool.map(task, [item for _, item in work], self.progress)
        for (first, _), rows in zip(work, outcomes, strict=True):
            total[first : first + len(rows)] += rows
        with atomic_file(saved) as staged:
            np.save(staged, total)
        return total


@contextmanager
def work_folder(out: Path, inputs: Sequence[Path], choices: object, command: str = "align") -> Iterator[Path]:
    """A hidden folder in ``out``. It outlives a job that is stopped, and is used only for the same job."""
    files = [file for path in inputs for file in (sorted(path.glob("*.tum")) if path.is_dir() else [path])]
    job = [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    fingerprint = hashlib.sha256(repr((__version__, job, choices)).encode()).hexdigest()[:16]
    prefix = f"{HIDDEN}{command}-"  # a result folder that holds nothing else counts as empty
    folder = out.resolve() / (prefix + fingerprint)
    for stale in out.glob(prefix + "*"):
        if stale.name != folder.name:
            shutil.rmtree(stale, ignore_errors=True)
    if folder.exists():
        log.info("Resuming the job that was stopped in %s.", out)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield folder
    except KeyboardInterrupt:
        log.warning("Stopped. The same command goes on from here.")
        raise
    except CannotAlign:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            out.rmdir()
        raise
    shutil.rmtree(folder, ignore_errors=True)

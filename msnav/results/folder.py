"""The one writer of results: whole or not at all, and never over an input or a file of the user's."""

import errno
import json
import logging
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from msnav import __version__
from msnav.core.notes import noted
from msnav.errors import InputError
from msnav.evaluation.metrics import Figures
from msnav.formats.output import HIDDEN, atomic_file, hidden_name
from msnav.formats.results import FORMAT_VERSION, METRICS, plain
from msnav.formats.text.tum import write_trajectory
from msnav.geometry.trajectory import Trajectory
from msnav.results.manifest import OF_FOLDER, OF_SINGLE_FILES, replace_result, unused_name

log = logging.getLogger("msnav.results")

PARTIAL_MARK = "PARTIAL"  # a file that says that a result stops short; it then replaces no earlier one
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class ResultFolder:
    """A result in the making, in the hidden folder ``path``. ``notes`` fills with what the command logs."""

    def __init__(self, path: Path, notes: list[str]) -> None:
        self.path, self.notes, self._began = path, notes, time.perf_counter()

    def write_text(self, name: str, text: str) -> None:
        with atomic_file(self.path / name) as staged:
            staged.write_text(text, encoding="utf-8")

    def write_tracks(self, tracks: Mapping[str, Trajectory]) -> None:
        for name, track in tracks.items():
            with atomic_file(self.path / f"{name}.tum") as staged:
                write_trajectory(staged, track)

    def completed(self, figures: Figures) -> Figures:
        """The figures as plain JSON, with the keys that every command has."""
        timing = {"total": 1e3 * (time.perf_counter() - self._began)} | figures.get("timing_ms", {})
        versions = {"format_version": FORMAT_VERSION, "msnav_version": __version__}
        return dict(plain(versions | figures | {"timing_ms": timing, "notes": self.notes}))

    def write_metrics(self, figures: Figures) -> Figures:
        """Write metrics.json, and return its content."""
        self.write_text(METRICS, json.dumps(metrics := self.completed(figures), indent=2) + "\n")
        return metrics


@contextmanager
def result_folder(out: Path, inputs: Iterable[Path | None], overwrite: bool) -> Iterator[ResultFolder]:
    """Yield an empty result, whose files become those of ``out`` if the block ends well.

    After Ctrl-C or a full disk they are kept as ``out.partial``; after any other error they are removed.
    """
    check_result_folder(out, inputs, overwrite)
    out = out.resolve()
    with noted() as notes, _staging(out if out.exists() else out.parent, out) as staging:
        try:
            yield (folder := ResultFolder(staging, notes))
            if not (staging / METRICS).exists():
                folder.write_metrics({})
            if (staging / PARTIAL_MARK).exists() and _is_used(out):
                log.warning("%s keeps its earlier result.%s", out, _keep_beside(staging, out))
            else:
                replace_result(staging, out, OF_FOLDER, whole=True)
        except KeyboardInterrupt:
            if kept := _keep_beside(staging, out):
                log.warning("Stopped before the result was whole.%s", kept)
            raise
        except OSError as error:
            if error.errno not in _DISK_FULL:
                raise
            kept = _keep_beside(staging, out)
            raise InputError(f"The disk is full: {out} was not written.{kept} Free some space.") from None


@contextmanager
def result_file(
    out: Path, inputs: Iterable[Path | None], overwrite: bool, manifest: str = OF_SINGLE_FILES
) -> Iterator[Path]:
    """The same for one file. With ``OF_FOLDER`` as its manifest, it joins the result that it lies in."""
    _refuse_inputs(out, inputs)
    if out.exists() and not out.is_file():
        raise InputError(f"{out} is a folder or a device. Give the path of a file.")
    if out.exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another name, or pass --overwrite.")
    with _staging(out.parent, out) as staging:
        yield staging / out.name
        replace_result(staging, out.parent.resolve(), manifest, whole=False)


def check_result_folder(out: Path, inputs: Iterable[Path | None], overwrite: bool) -> None:
    """What ``result_folder`` would refuse, for a command that has slow work to do before it."""
    _refuse_inputs(out, inputs)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give the path of a folder for the result.")
    if _is_used(out) and not overwrite:
        raise InputError(f"{out} is not empty. Choose another folder, or pass --overwrite.")


def _refuse_inputs(out: Path, inputs: Iterable[Path | None]) -> None:
    for path in inputs:
        if path is not None and Path(path).resolve().is_relative_to(out.resolve()):
            raise InputError(f"{out} is or holds the input {path}. Write the result somewhere else.")


def _is_used(folder: Path) -> bool:
    return any(not path.name.startswith(HIDDEN) for path in folder.glob("*"))


@contextmanager
def _staging(parent: Path, out: Path) -> Iterator[Path]:
    try:
        (staging := hidden_name(parent)).mkdir(parents=True)
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}. Choose another folder.") from None
    try:
        yield staging
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _keep_beside(staging: Path, out: Path) -> str:
    """Keep what was written, if anything was, and return the sentence that says where."""
    place = unused_name(out.with_name(f"{out.name}.partial"))
    return f" What was written is in {shutil.move(staging, place)}." if _is_used(staging) else ""

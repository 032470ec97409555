"""Write results whole or not at all, and never over an input."""

from __future__ import annotations

import errno
import logging
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from msnav.errors import InputError

log = logging.getLogger("msnav.output")

PARTIAL_MARK = "PARTIAL"
_STAGING_PREFIX = ".msnav-"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Not every run writes these, and one left from an earlier run would pass for part of the new result.
_OPTIONAL_RESULTS = (
    *(f"{track}.tum" for track in ("ins", "lidar", "stereo", "ins_lidar")),
    *(f"smoothed.{kind}" for kind in ("tum", "csv", "sbet", "smrmsg", "geojson")),
    PARTIAL_MARK,
)


def _refuse_inputs(out: Path, inputs: Iterable[Path | None]) -> None:
    for path in inputs:
        if path is not None and Path(path).resolve().is_relative_to(out.resolve()):
            raise InputError(f"{out} is or holds the input {path}. Write the result somewhere else.")


def _is_used(folder: Path) -> bool:
    return folder.is_dir() and any(not path.name.startswith(_STAGING_PREFIX) for path in folder.iterdir())


def _hidden_name(folder: Path, suffix: str = "") -> Path:
    return folder / f"{_STAGING_PREFIX}{uuid.uuid4().hex[:12]}{suffix}"


def mark_partial(staging: Path) -> None:
    """Say that a result stops short. It will then not replace an earlier one."""
    (staging / PARTIAL_MARK).touch()


def _keep_beside(staging: Path, out: Path) -> Path:
    place, number = out.with_name(f"{out.name}.partial"), 1
    while place.exists():
        number += 1
        place = out.with_name(f"{out.name}.partial{number}")
    shutil.move(staging, place)
    return place


def _move_into_place(staging: Path, out: Path) -> None:
    """Renames only. Files of the user's own in ``out`` stay, and ``out`` may be a mount point or a link."""
    if not out.exists():
        staging.rename(out)
        return
    new = list(staging.iterdir())
    old = {out / path.name for path in new}
    if (staging / "fused.tum").exists():
        old.update(out / name for name in _OPTIONAL_RESULTS)
    replaced = _hidden_name(out)
    replaced.mkdir()
    for path in old:
        if os.path.lexists(path):
            path.rename(replaced / path.name)
    for path in new:
        path.rename(out / path.name)
    shutil.rmtree(replaced)


def check_result_folder(out: Path, inputs: Iterable[Path | None], overwrite: bool = False) -> None:
    """What ``result_folder`` would refuse, for a command that has slow work to do before it."""
    _refuse_inputs(out, inputs)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give the path of a folder for the result.")
    if _is_used(out) and not overwrite:
        raise InputError(f"{out} is not empty. Choose another folder, or pass --overwrite.")


@contextmanager
def result_folder(out: Path, inputs: Iterable[Path | None], overwrite: bool = False) -> Iterator[Path]:
    """Yield an empty staging folder, whose files become ``out`` if the block ends well.

    After Ctrl-C or a full disk they are kept as ``out.partial``; after any other error they are removed.
    """
    check_result_folder(out, inputs, overwrite)
    out = out.resolve()
    staging = _hidden_name(out if out.exists() else out.parent)
    try:
        staging.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}. Choose another folder.") from None
    try:
        yield staging
    except (KeyboardInterrupt, OSError) as error:
        full = isinstance(error, OSError) and error.errno in _DISK_FULL
        kept = ""
        if (full or isinstance(error, KeyboardInterrupt)) and any(staging.iterdir()):
            kept = f" What was written is in {_keep_beside(staging, out)}."
        if full:
            raise InputError(f"The disk is full: {out} was not written.{kept} Free some space.") from None
        if kept:
            log.warning("Stopped before the result was whole.%s", kept)
        raise
    else:
        if (staging / PARTIAL_MARK).exists() and _is_used(out):
            log.warning(
                "%s keeps its earlier result. This partial one is in %s.", out, _keep_beside(staging, out)
            )
        else:
            _move_into_place(staging, out)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def atomic_file(path: Path, inputs: Iterable[Path | None] = (), overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path that becomes ``path`` if the block ends well."""
    _refuse_inputs(path, inputs)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder or a device. Give the path of a file.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = _hidden_name(path.parent, path.suffix)
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)

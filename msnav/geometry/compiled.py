"""The ``kernel`` decorator.

Importing this module also lets kernels call the functions of ``algebra``, ``rotations`` and ``wgs84``. Those
stay plain Python elsewhere, so that code with no kernels of its own starts without loading Numba.
"""

import atexit
import hashlib
import inspect
import logging
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from msnav.geometry import algebra, rotations, wgs84

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)

for _module in (algebra, rotations, wgs84):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__:
            register_jitable(error_model="numpy")(_function)


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's cache, with three changes.

    It notices a change to the kernels and constants that a kernel imports, not only to its own file. It
    reads what was compiled before an install became read-only. And it does not set up the whole compiler
    to load cached code; ``benchmarks/startup.py`` measures what that saves each process.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        source = Path(function.__code__.co_filename)
        name, stamp = self._impl.filename_base, _fingerprint(source)
        self._cache_file = IndexDataCacheFile(self.cache_path, name, stamp)
        beside = str(source.parent / "__pycache__")
        self._installed = None if os.access(beside, os.W_OK) else IndexDataCacheFile(beside, name, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(AttributeError, OSError):  # these are Numba's internals, so the usual way stands by
            rtsys.initialize(target_context)
            key = self._index_key(sig, target_context.codegen())
            if self._installed and (data := self._installed.load(key)):
                return self._impl.rebuild(target_context, data)
            return self._load_overload(sig, target_context)
        return super().load_overload(sig, target_context)


class _Notice(event.Listener):  # type: ignore[misc]
    """Says why the user is waiting. A kernel that is loaded from the cache raises no event."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not self.said:
            self.said = True
            log.info("Compiling, for a minute or two. Later runs start at once.", extra={"passing": True})

    def on_end(self, _: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


@cache
def _fingerprint(source: Path) -> bytes:
    """A hash of a module's text, and of everything that it imports from msnav."""
    text = source.read_text("utf-8")
    imported = {
        Path(__file__).parents[2].joinpath(*module.split("."), name).with_suffix(".py")
        for module, names in re.findall(r"^from (msnav\S*) import (.*)", text, re.M)
        for name in ("", *re.findall(r"\b[a-z]\w*", names))
    }
    parts = sorted(_fingerprint(path) for path in imported if path.exists())
    return hashlib.sha256(b"".join((text.encode(), *parts))).digest()


@cache
def _private_folder() -> Path:
    """A folder in TMPDIR that only this account can write to, since cached code is run."""
    folder = Path(tempfile.gettempdir(), f"msnav-kernels-{os.getuid()}")
    with suppress(OSError):
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o022:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="msnav-kernels-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # Numba can write neither beside the module nor in the home folder
        numba.config.CACHE_DIR = str(_private_folder())
        compiled._cache = _Cache(function)
    return cast(Function, compiled)

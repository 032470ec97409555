"""The ``kernel`` decorator.

Importing this module also lets kernels call the functions of ``algebra``, ``rotations`` and ``wgs84``. Those
stay plain Python elsewhere, so that code with no kernels of its own starts without loading Numba.
"""

import inspect
import logging
import re
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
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
    """Numba sets up its whole compiler before it reads its cache, which cached code has no use for.

    Numba offers no switch for that. ``benchmarks/startup.py`` measures what skipping it saves each process.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(AttributeError, OSError):  # these are Numba's internals, so the usual way stands by
            rtsys.initialize(target_context)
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
def _last_change(source: Path) -> float:
    """When a module, or anything that it imports from msnav, was last changed."""
    imported = {
        Path(__file__).parents[2].joinpath(*module.split("."), name).with_suffix(".py")
        for module, names in re.findall(r"^from (msnav\S*) import (.*)", source.read_text("utf-8"), re.M)
        for name in ("", *re.findall(r"\b[a-z]\w*", names))
    }
    return max([source.stat().st_mtime, *(_last_change(path) for path in imported if path.exists())])


@cache
def _drop_stale_code(source: Path) -> None:
    """Numba's cache sees changes to a kernel's own file, but not to the kernels and constants it uses."""
    with suppress(OSError):  # a read-only install, or another process at the same work
        for index in source.parent.glob(f"__pycache__/{source.stem}.*.nbi"):
            if index.stat().st_mtime < _last_change(source) <= time.time():
                index.unlink(missing_ok=True)


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk."""
    _drop_stale_code(Path(function.__code__.co_filename))
    compiled: Any = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    if type(getattr(compiled, "_cache", None)) is FunctionCache:
        compiled._cache.__class__ = _Cache
    return cast(Function, compiled)

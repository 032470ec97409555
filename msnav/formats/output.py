"""Write a file whole or not at all."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

HIDDEN = ".msnav-"  # begins the name of all that msnav keeps for itself


def hidden_name(folder: Path, suffix: str = "") -> Path:
    return folder / f"{HIDDEN}{uuid.uuid4().hex[:12]}{suffix}"


@contextmanager
def atomic_file(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes ``path`` if the block ends well.

    It replaces whatever is there. A path that the user gave goes through ``results.folder`` first.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = hidden_name(path.parent, path.suffix)
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)

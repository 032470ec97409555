"""Find the files that ship beside the code: presets, launch files and RViz layouts."""

import sys
from pathlib import Path

from msnav.errors import InputError


def shared_file(relative: str) -> Path:
    """Locate a file such as ``config/kitti.yaml`` in a checkout, a pip install or a colcon install."""
    package = Path(__file__).absolute().parents[1]
    roots = [package.resolve().parent]
    roots += [prefix / "share" / "msnav" for prefix in (*package.parents, Path(sys.prefix))]
    for root in roots:
        if (root / relative).exists():
            return root / relative
    raise InputError(f"{relative} is missing from this installation of msnav. Install it again.")

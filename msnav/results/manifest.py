"""Put new files in the place of an earlier result, and lose nothing that msnav did not write.

A manifest is a hidden JSON file that gives the SHA-256 of each file that msnav wrote, by its path in the
folder. Only a file that still has that digest is ever deleted. Anything else that has to go moves to kept/.
"""

import hashlib
import json
import logging
import os
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import Any

from msnav.formats.config import SIDECAR
from msnav.formats.output import HIDDEN, hidden_name
from msnav.formats.results import MANIFEST, METRICS

log = logging.getLogger("msnav.results")

OF_FOLDER = MANIFEST
OF_SINGLE_FILES = f"{HIDDEN}files.json"  # these are no part of the result that they may lie beside

_SMOOTHED = "smoothed.tum smoothed.csv smoothed.sbet smoothed.smrmsg smoothed.geojson"
_ALIGNED = "cloud.laz trajectory.* corrections.csv"
# What a folder with no manifest holds, by the word in its metrics.json, or the sidecar, that shows it.
_FILES_BY_SIGN = {
    "final_sigma_m": "fused.tum fused.csv ins.tum PARTIAL",
    "lidar": "lidar.tum ins_lidar.tum",
    "stereo": "stereo.tum",
    "smoother_per_epoch": _SMOOTHED,
    "mileage": f"{_SMOOTHED} mileage.csv mileage.json mileage.html sleepers.csv points.laz tiles/??????.png",
    "used_planes": "adjusted.tum adjusted.sbet smoothed.tum gnss_imu.tum cloud.laz calibration.yaml",
    "method": _ALIGNED + "".join(f" [0-9]*_*/{name}" for name in _ALIGNED.split()),
    SIDECAR: "*.mcap",
}


def unused_name(path: Path) -> Path:
    """``path``, or the same with the lowest number that is free."""
    names = (path.with_name(f"{path.name}{number if number > 1 else ''}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))


def replace_result(staging: Path, out: Path, manifest: str, whole: bool) -> None:
    """Move the files of ``staging`` into ``out``: by renames only, which are undone if one fails.

    With ``whole`` they replace all of the earlier result, and else only the files of their own names.
    ``out`` is a resolved path, and may be a mount point.
    """
    new = {str(path.relative_to(staging)): _digest(path) for path in staging.rglob("*") if path.is_file()}
    earlier = _read_json(out / manifest)
    (staging / manifest).write_text(json.dumps(new if whole else earlier | new, indent=2, sort_keys=True))
    if not out.exists():
        staging.rename(out)
        return
    stale = (earlier or _named_like_results(out, _signs(out, SIDECAR in new))) if whole else ()
    leaving = {name for name in stale if _lies_in(out, name)} | {_obstacle(out, name) for name in new}
    leaving = {name for name in (*leaving, manifest) if os.path.lexists(out / name)}
    foreign = {n for n in leaving - {manifest} if not earlier.get(n) or earlier[n] != _digest(out / n)}
    kept, trash = unused_name(out / "kept"), hidden_name(staging)
    moves = [(out / name, (kept if name in foreign else trash) / name) for name in sorted(leaving)[::-1]]
    with ExitStack() as undo:
        for source, target in moves + [(staging / name, out / name) for name in (*new, manifest)]:
            target.parent.mkdir(parents=True, exist_ok=True)
            undo.callback(source.rename(target).rename, source)
        undo.pop_all()
    for emptied in {(out / name).parent for name in leaving} - {out}:
        with suppress(OSError):
            emptied.rmdir()
    if foreign:
        log.warning("Moved to %s, as they may be your own or edited: %s.", kept, _listed(foreign))
    if whole and (alike := _named_like_results(out, set(_FILES_BY_SIGN)) - set(new)):
        log.warning("%s also holds %s, not from this command. Remove what is stale.", out, _listed(alike))


def _digest(path: Path) -> str | None:
    """None for a link, a folder or a device, none of which a manifest lists."""
    if path.is_symlink() or not path.is_file():
        return None
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def _read_json(path: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged, so that nothing counts as msnav's."""
    with suppress(OSError, ValueError, AttributeError, RecursionError):
        return dict(json.loads(path.read_bytes()).items() if path.is_file() else ())
    return {}


def _signs(out: Path, bag: bool) -> set[str]:
    """The keys of an earlier metrics.json, of its timings, and the sensors of its counts."""
    metrics = _read_json(out / METRICS)
    tables = [metrics, metrics.get("counts"), metrics.get("timing_ms")] if "format_version" in metrics else []
    signs = {key.partition(".")[0] for table in tables if isinstance(table, dict) for key in table}
    return signs | {SIDECAR} if bag else signs  # a bag is read as all the MCAP files of its folder


def _named_like_results(out: Path, signs: set[str]) -> set[str]:
    patterns = " ".join(_FILES_BY_SIGN.get(sign, "") for sign in signs).split()
    return {str(path.relative_to(out)) for pattern in patterns for path in out.glob(pattern)}


def _lies_in(out: Path, name: str) -> bool:
    """Whether ``name`` is a file below ``out``, with no link on the way."""
    return (path := out / name).is_file() and out in path.parents and path.resolve() == path


def _obstacle(out: Path, name: str) -> str:
    """What must give way for a file ``name``: a link or a file where it needs a folder, or its namesake."""
    above = (str(folder) for folder in Path(name).parents[:-1])
    return next((folder for folder in above if (out / folder).is_symlink() or (out / folder).is_file()), name)


def _listed(names: set[str], most: int = 12) -> str:
    return ", ".join(sorted(names)[:most]) + f" and {len(names) - most} more" * (len(names) > most)

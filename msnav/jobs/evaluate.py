"""Score trajectories that are already on disk."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np

from msnav.core.estimates import Reference
from msnav.errors import InputError
from msnav.evaluation import assessment
from msnav.evaluation.metrics import Figures, PoseErrors
from msnav.formats import results
from msnav.formats.drop_log import DropLog
from msnav.formats.results import Result
from msnav.formats.text.tum import read_trajectory
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.results import wording

log = logging.getLogger("msnav.evaluate")

BAG_SUFFIXES = (".bag", ".db3", ".mcap", ".zstd")
LOW_COVERAGE = 0.9


def evaluate(estimate: Path, reference: Path) -> Figures:
    """The figures of a TUM file, or of every track in a result folder, under the keys of metrics.json."""
    result = results.read_result(estimate) if estimate.is_dir() else None
    tracks = (
        {n: result.trajectory(n) for n in result.names} if result else {"estimate": read_trajectory(estimate)}
    )
    truth = read_reference(reference)
    best = tracks.get("fused") or tracks["estimate"]
    anchor = result is not None and result.frame is None
    if anchor:
        moved = assessment.anchored(truth.trajectory, best)
    else:
        moved = assessment.in_frame(truth, result.frame if result else None)
    errors = assessment.compare_all(tracks, moved)
    if not errors:
        raise InputError(
            f"{estimate} ({_span(best)}) and {reference} ({_span(moved)}) share no time. "
            "Give two records of the same drive, both stamped in Unix seconds."
        )
    if (coverage := max(error.coverage for error in errors.values())) < LOW_COVERAGE:
        log.warning("%s spans only %.0f %% of the reference.", estimate, 100 * coverage)
    of_run = result.metrics if result else {}
    known = of_run.get("reference") or {}
    caveats = {
        "simulated": truth.simulated or bool(known.get("simulated")),
        "independent": truth.independent and known.get("independent") is not False,
        "anchored": anchor,
    }
    accuracy = results.plain(assessment.accuracy(errors, _sigmas(result, tracks, errors) if result else {}))
    figures = {"partial": bool(of_run.get("partial")), "reference": caveats, "accuracy": accuracy}
    return {"format_version": results.FORMAT_VERSION} | figures


def read_reference(path: Path) -> Reference:
    if results.is_result(path):
        result = results.read_result(path)
        return Reference(result.trajectory(), result.frame)
    if not path.is_dir() and path.suffix.lower() not in BAG_SUFFIXES:
        return Reference(read_trajectory(path), None)
    from msnav.formats.recording import open_source  # late: the bag libraries are slow to load

    source = open_source(path, None, DropLog())
    source.select(frozenset(), frozenset())  # no sensor: only the reference has to be in order
    reference = source.reference()
    if reference is None:
        raise InputError(
            f"{path} holds no reference trajectory. Give a KITTI drive, a bag with a `reference` topic "
            "(nav_msgs/Odometry), or a TUM file."
        )
    return reference


def as_text(figures: Figures) -> str:
    accuracy = figures["accuracy"]
    names = wording.best_first(accuracy)
    parts = []
    for name in [name for name in names if name in ("smoothed", "fused")] or names[:1]:
        parts.append(wording.as_text(wording.axis_table(name, accuracy[name])))
    parts.append(wording.as_text(wording.track_table(accuracy)))
    return "\n\n".join(parts + wording.caveats(figures))


def _sigmas(result: Result, tracks: dict[str, Trajectory], errors: dict[str, PoseErrors]) -> dict[str, Array]:
    sigmas = {}
    for name, error in errors.items():
        table = result.sigmas(name)
        if table is not None and len(table) == len(tracks[name]):
            sigmas[name] = assessment.interpolate(error.stamps, tracks[name].stamps, table)
    return sigmas


def _span(track: Trajectory) -> str:
    return " to ".join(str(np.datetime64(int(stamp) // SECOND, "s")) for stamp in track.stamps[[0, -1]])

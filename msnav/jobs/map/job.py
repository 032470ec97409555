"""Recordings and saved maps in, one map out. Each stage leaves its outcome in a work folder."""

from __future__ import annotations

import json
import logging
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from msnav.errors import InputError
from msnav.evaluation.metrics import Figures
from msnav.formats.config import load_settings
from msnav.formats.maps.saved import SavedMap, is_map
from msnav.formats.maps.submaps import GRAPH, SUBMAPS, SubmapFiles, read_graph, write_graph
from msnav.formats.output import atomic_file
from msnav.jobs.align.workspace import work_folder
from msnav.jobs.map.publish import MapParts, write_map
from msnav.jobs.map.recordings import RecordingPaths, cut_recording
from msnav.mapping.loops import LoopCloser
from msnav.mapping.pose_graph import PoseGraph, solver
from msnav.results.folder import check_result_folder, result_folder
from msnav.survey.cluster import Pool, Progress, open_pool

log = logging.getLogger("msnav.map")

_SHARES = 0.0, 0.75, 0.8, 1.0  # of the time, at which each stage begins: cutting, loops and tiles


def run_job(
    inputs: Sequence[RecordingPaths],
    out: Path,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress = lambda share: None,
) -> Figures:
    """An input may also be a saved map. Returns the content of metrics.json."""
    solver()
    paths = [path for given in inputs for path in given.paths]
    check_result_folder(out, paths, overwrite)
    _check(inputs)
    inputs = [_resolved(given) for given in inputs]
    # A bag is a folder of a few files. A drive or a map has thousands, further down.
    files = [f for p in paths for f in ([p] if p.is_file() else sorted(p.glob("*"))) if f.is_file()]

    def stage(number: int) -> Progress:
        return lambda share: progress(_SHARES[number] + share * (_SHARES[number + 1] - _SHARES[number]))

    saved = {n: SavedMap(given.input) for n, given in enumerate(inputs) if is_map(given.input)}
    opened = {n: given.open() for n, given in enumerate(inputs) if n not in saved}
    settings = next((r.settings for r in opened.values()), None) or load_settings(inputs[0].config)
    with (
        open_pool(scheduler) as pool,
        work_folder(out, files, inputs, "map") as work,
        result_folder(out, paths, overwrite) as folder,
    ):
        tasks = {n: (inputs[n], work / f"input{n}") for n in opened}
        summaries = dict(
            zip(tasks, _cut(list(tasks.values()), pool if scheduler else None, stage(0)), strict=True)
        )
        began = time.perf_counter()
        parts = [
            inputs[n].input if n in saved else (tasks[n][1], summaries[n]["submaps"])
            for n in range(len(inputs))
        ]
        graph, counts = _close_loops(parts, work, pool, stage(1))
        timing = {"loops": 1e3 * (time.perf_counter() - began)}
        names: list[str] = []
        references = {}
        for n in range(len(inputs)):
            if n in opened:
                references[len(names)] = opened[n].reference()
                counts.update(summaries[n]["counts"])
                timing["fusing"] = timing.get("fusing", 0.0) + summaries[n]["timing_ms"]["total"]
            names += saved[n].recordings if n in saved else [summaries[n]["name"]]
        made = MapParts(graph, SubmapFiles(work / SUBMAPS), names, counts, timing, references)
        return write_map(made, settings.mapping, folder, work / "tiles", pool, stage(2))


def _check(inputs: Sequence[RecordingPaths]) -> None:
    recordings = [given for given in inputs if not is_map(given.input)]
    if len(recordings) != 1 and any(inputs[0].files.values()):
        raise InputError(
            "--imu, --gnss and --wheels suit one recording. For several, use `msnav convert` first."
        )
    for path, times in Counter(given.input.resolve() for given in inputs).items():
        if times > 1:
            raise InputError(f"{path} is given {times} times. Give each input once.")


def _resolved(given: RecordingPaths) -> RecordingPaths:
    """A worker has another current folder."""
    paths: dict[str, Any] = {
        name: path.resolve() for name, path in vars(given).items() if isinstance(path, Path)
    }
    return replace(given, **paths)


def _cut(
    tasks: list[tuple[RecordingPaths, Path]], cluster: Pool | None, progress: Progress
) -> list[dict[str, Any]]:
    """Without a cluster they run in turn, in this thread, where Ctrl-C and the progress bar reach them."""

    def advance(done: int, share: float) -> None:
        progress((done + share) / len(tasks))

    if cluster:
        summaries = cluster.map(cut_recording, tasks, progress)
    else:
        summaries = [cut_recording(task, partial(advance, done)) for done, task in enumerate(tasks)]
    for summary in summaries:  # a worker or an earlier try may have said them. None is shown twice
        for note, level in summary["notes"].items():
            log.log(level, "%s", note)
    return summaries


def _close_loops(
    parts: list[Path | tuple[Path, int]], work: Path, pool: Pool, progress: Progress
) -> tuple[PoseGraph, Counter[str]]:
    """A part is a saved map, or a folder with so many submaps. The graph is saved as it grows."""
    saved, state = work / GRAPH, work / "loops.json"
    graph = read_graph(saved) if saved.exists() else PoseGraph()
    counts = Counter(json.loads(state.read_text()) if state.exists() else {})
    submaps, first = SubmapFiles(work / SUBMAPS), 0
    closer = LoopCloser(graph, submaps, counts, pool.map)

    def save() -> None:
        write_graph(saved, graph)
        with atomic_file(state) as staged:
            staged.write_text(json.dumps(counts))

    for done, part in enumerate(parts):
        if isinstance(part, Path):
            earlier = read_graph(part / GRAPH)
            end = first + len(earlier)
            if len(graph) < end:
                submaps.adopt(SubmapFiles(part / SUBMAPS), len(earlier), first)
                graph.extend(earlier)
                closer.close(range(first, end) if first else (), across=True)
                save()
        else:
            end, recording = first + part[1], int(graph.recordings[first - 1]) + 1 if first else 0
            submaps.adopt(SubmapFiles(part[0]), part[1], first)
            while len(graph) < end:
                batch = range(len(graph), min(len(graph) + closer.batch_size(), end))
                for number in batch:
                    graph.add(submaps.node(number), recording)
                closer.close(batch)
                save()
                progress((done + (len(graph) - first) / part[1]) / len(parts))
        first = end
    closer.join()
    save()
    return graph, counts

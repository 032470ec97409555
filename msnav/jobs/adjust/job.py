"""``msnav adjust``, from the input files to the result folder."""

from __future__ import annotations

import logging
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from msnav.evaluation.metrics import Figures
from msnav.formats.survey import crs, las
from msnav.jobs.adjust import publish
from msnav.jobs.adjust.control import control_blocks, control_patches, open_control
from msnav.jobs.adjust.inputs import Request, open_inputs
from msnav.jobs.adjust.start import smooth
from msnav.results.folder import result_folder
from msnav.survey.adjust import workflow
from msnav.survey.adjust.patches import MapPatches
from msnav.survey.adjust.quality import Quality, Sample
from msnav.survey.adjust.store import Points, store_points
from msnav.survey.cluster import Progress, open_pool
from msnav.survey.georeference import Georeferencer

log = logging.getLogger("msnav.adjust")

Bars = Callable[[str], AbstractContextManager[Progress]]


class _Stages:
    """Shows each stage's progress, and keeps its wall time."""

    def __init__(self, bars: Bars | None) -> None:
        self._bars: Bars = bars or (lambda title: nullcontext(lambda share: None))
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, name: str) -> Iterator[Progress]:
        began = time.perf_counter()
        with self._bars(name.replace("_", " ").capitalize()) as progress:
            yield progress
        self.seconds[name] = time.perf_counter() - began


def adjust_recording(
    request: Request, out: Path, overwrite: bool = False, bars: Bars | None = None
) -> Figures:
    """Write the result folder, and return the content of its metrics.json."""
    stage, counts = _Stages(bars), Counter[str]()
    sources = (request.input, request.config, request.imu, request.gnss, request.control)
    with result_folder(out, sources, overwrite) as folder, open_pool(request.scheduler) as pool:
        inputs = open_inputs(request)
        recording, settings = inputs.recording, inputs.recording.settings
        control = open_control(request.control) if request.control else None
        target = crs.parse_crs(request.crs) if request.crs else None
        with stage("smoothing") as progress:
            survey = smooth(recording, counts, progress)
        path = folder.path / "cloud.laz"
        cloud = las.CloudWriter(path, survey.frame, target) if inputs.points else None
        with stage("adjusting_on_gnss_and_imu"):
            result = workflow.adjust_gnss_imu(survey, settings, bool(inputs.points), pool, counts)
        qualities: dict[str, Quality] = {}
        publish.write_estimates(result, settings, folder)  # kept if the rest is interrupted
        if inputs.points and cloud:
            with tempfile.TemporaryDirectory(prefix="points-", dir=folder.path) as name:
                with stage("reading_points") as progress:
                    fixed = control_patches(control, survey, Path(name)) if control else MapPatches.joined([])
                    blocks = _reported(inputs.points(survey.zero), survey.duration, progress)
                    store = store_points(blocks, settings.lidar, survey.duration, Path(name))
                log.info("The points are those of %s.", store.kind.name)
                with stage("adjusting_on_planes") as progress:
                    result = workflow.add_planes(result, store, fixed, pool, progress)
            publish.write_estimates(result, settings, folder)
            with stage("writing_the_cloud") as progress:
                blocks = _reported(inputs.points(survey.zero), survey.duration, progress)
                sample = _write_cloud(blocks, result, cloud, Sample(store.count), counts)
            with stage("measuring_the_cloud"):
                planes = sample.planes_of(control_blocks(control, survey), control.count) if control else None
                qualities = {
                    name: sample.quality(scanner, planes) for name, scanner in _scanners(result).items()
                }
        if result.failure:
            log.warning("%s", result.failure)
        if control and result.ties and not result.ties.fixed.any():
            log.warning("No plane of the control cloud was matched. Check its CRS and its heights.")
        timings = {"timing_s": stage.seconds, "timing_ms": {k: 1e3 * s for k, s in stage.seconds.items()}}
        facts = {"counts": dict(sorted(counts.items()))} | timings
        return publish.write_report(result, qualities, recording, facts, folder)


def _reported(blocks: Iterable[Points], duration: float, progress: Progress) -> Iterator[Points]:
    for block in blocks:
        if len(block.times):
            progress(float(block.times[0]) / duration)
            yield block


def _write_cloud(
    blocks: Iterable[Points],
    result: workflow.Adjustment,
    cloud: las.CloudWriter,
    sample: Sample,
    counts: Counter[str],
) -> Sample:
    scanner = Georeferencer(result.best.trajectory, result.calibration.body_from_scanner)
    gps_zero = las.gps_seconds(scanner.start)
    with cloud:
        for block in blocks:
            positions, placed = scanner.place(block.times, block.points)
            if not placed.all():
                block, positions = block.select(placed), positions[placed]
            cloud.write(positions, gps_zero + block.times, block.intensities)
            sample.add(block, positions)
    counts.update(scanner.counts)
    return sample


def _scanners(result: workflow.Adjustment) -> dict[str, Georeferencer]:
    """Each stage's trajectory, with the scanner's mounting as that stage knew it."""
    given = result.gnss_imu.calibration.body_from_scanner
    mounts = {"adjusted": result.calibration.body_from_scanner}
    return {name: Georeferencer(track, mounts.get(name, given)) for name, track in result.tracks.items()}

"""Open the recording, calibrate, and write the result."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from msnav.calibration.workflow import calibrate
from msnav.core.measurements import ImuSample, Measurement
from msnav.errors import InputError
from msnav.evaluation.metrics import Figures
from msnav.formats.config import dump_layer, load_settings
from msnav.formats.recording import Recording
from msnav.geometry.timescales import SECOND
from msnav.jobs.calibrate import report
from msnav.jobs.calibrate.saved import figures_of, with_findings
from msnav.results.folder import ResultFolder

log = logging.getLogger("msnav.calibrate")


def write_calibration(
    recording: Recording, config: Path | None, folder: ResultFolder, progress: Callable[[float], None]
) -> Figures:
    """Returns the metrics. ``progress`` starts again with each pass over the recording."""
    if "imu" not in recording.sensors:
        raise InputError(f"{recording.name} has no IMU to calibrate against. Give an IMU file with --imu.")
    if recording.sensors == {"imu"}:
        raise InputError(
            f"{recording.name} has nothing to calibrate against its IMU. Give a recording with a LiDAR, a "
            "stereo camera or GNSS, or add --gnss, --lidar-poses or --stereo-poses."
        )
    (first, last), counts = recording.span, []

    def read() -> Iterator[Measurement]:
        shown = first
        for measurement in recording.measurements():
            if isinstance(measurement, ImuSample) and abs(measurement.stamp - shown) > SECOND // 10:
                shown = measurement.stamp
                progress((shown - first) / max(last - first, 1))
            yield measurement
        counts.append(Counter(recording.counts))  # a later pass counts the same things again

    rig = calibrate(read, recording.settings, recording.sensors, first)
    figures = {"sensors": figures_of(rig, recording.settings), "counts": dict(sorted(counts[0].items()))}
    for line in report.warnings(figures["sensors"]):
        log.warning("%s", line)
    own = load_settings(config).model_dump(mode="json", exclude_unset=True)
    folder.write_text("config.yaml", dump_layer(with_findings(own, rig, recording.settings)))
    metrics = folder.write_metrics({"name": recording.name, "duration_s": (last - first) / SECOND} | figures)
    report.page(metrics, rig).write(folder.path / "report.html")
    return metrics

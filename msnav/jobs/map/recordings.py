"""Fuse one recording, and leave its submaps on disk."""

from __future__ import annotations

import json
import logging
import shutil
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from msnav.core.notes import noted
from msnav.errors import InputError
from msnav.formats.maps.submaps import submap_path, write_submap
from msnav.formats.output import atomic_file
from msnav.formats.recording import Recording, open_recording
from msnav.formats.results import plain
from msnav.inspection.diagnosis import open_mended
from msnav.mapping.cutter import Cutter
from msnav.mapping.submap import Submap
from msnav.offline import process
from msnav.survey.cluster import Progress, require_shared

log = logging.getLogger("msnav.map")

_SUMMARY = "summary.json"  # written last, so it also says that the folder is whole


@dataclass(frozen=True)
class RecordingPaths:
    input: Path
    config: Path | None = None
    sensors: str | None = None
    imu: Path | None = None
    gnss: Path | None = None
    wheels: Path | None = None

    @property
    def files(self) -> dict[str, Any]:
        return {"imu": self.imu, "gnss": self.gnss, "wheels": self.wheels}

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.input, self.config, *self.files.values()) if path]

    def open(self) -> Recording:
        """A quick look, which refuses what cannot be mapped."""
        recording = open_recording(self.input, self.config, self.sensors, **self.files)
        if "lidar" not in recording.sensors or recording.settings.input.topics.lidar_pose:
            raise InputError(
                f"{self.input}: a map needs the scans of a 3D LiDAR. `msnav inspect` shows what the input "
                "holds. Name lidar in any --sensors, and leave input.topics.lidar_pose unset."
            )
        return recording


def cut_recording(task: tuple[RecordingPaths, Path], progress: Progress | None = None) -> dict[str, Any]:
    """Returns the recording's name, the number of its submaps, its counts, timings and notes."""
    paths, folder = task
    require_shared(*paths.paths, folder.parent)
    if (folder / _SUMMARY).exists():
        return dict(json.loads((folder / _SUMMARY).read_text()))
    shutil.rmtree(folder, ignore_errors=True)
    numbers = count()

    def keep(submap: Submap) -> None:
        write_submap(submap_path(folder, next(numbers)), submap)

    levels: dict[str, int] = {}
    with noted(levels):
        recording = open_mended(paths.input, paths.config, paths.sensors, **paths.files)
        cutter = Cutter(recording.settings, recording.sensors, keep)
        run = process(recording, progress=progress, observer=cutter)
        if run.partial:
            raise KeyboardInterrupt
        cutter.flush()
    if not (submaps := next(numbers)):
        raise InputError(
            f"{paths.input}: the LiDAR odometry matched no scan, so there is nothing to map. "
            "`msnav run` reports why."
        )
    summary = {"name": recording.name, "submaps": submaps, "counts": run.counts, "timing_ms": run.timing_ms}
    summary["notes"] = levels
    with atomic_file(folder / _SUMMARY) as staged:
        staged.write_text(json.dumps(plain(summary)))
    return summary

"""Read a recording once: smooth it for a starting trajectory, and keep its IMU samples and fixes."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from msnav import offline
from msnav.errors import InputError
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.survey.adjust.observations import Gatherer, Survey

log = logging.getLogger("msnav.adjust")

_LONGEST_GAP_S = 1.0
_SHORTEST_S = 2.0
_FEWEST_FIXES = 3


class _Tapped:
    """A recording whose measurements also go to a gatherer."""

    def __init__(self, recording: offline.Recorded) -> None:
        self._recording, self.gatherer = recording, Gatherer()
        self.name, self.settings, self.sensors = recording.name, recording.settings, recording.sensors
        self.span, self.counts = recording.span, recording.counts

    def measurements(self) -> Iterator[Any]:
        for measurement in self._recording.measurements():
            self.gatherer.add(measurement)
            yield measurement


def smooth(
    recording: offline.Recorded, counts: Counter[str], progress: Callable[[float], None] | None = None
) -> Survey:
    """The filter finds its own heading, so none has to be given."""
    tapped = _Tapped(recording)
    run = offline.process(tapped, smooth=True, progress=progress)
    if run.partial:
        raise KeyboardInterrupt
    if run.frame is None or run.smoothed is None:
        raise InputError(f"{recording.name} has no usable GNSS fix. `msnav inspect` shows what it holds.")
    start = _along_imu(run.smoothed.trajectory, tapped.gatherer, recording.name)
    zero, duration = int(start.stamps[0]), (start.stamps[-1] - start.stamps[0]) / SECOND
    fixes = tapped.gatherer.fixes(zero, run.frame, recording.settings.gnss)
    fixes = fixes.select((fixes.times >= 0.0) & (fixes.times <= duration))
    if duration < _SHORTEST_S or len(fixes.times) < _FEWEST_FIXES:
        raise InputError(
            f"{recording.name} has {len(fixes.times)} GNSS fixes in {duration:.1f} s of IMU samples. The "
            f"adjustment needs {_FEWEST_FIXES} fixes and {_SHORTEST_S:.0f} s at least. Use `msnav run`."
        )
    imu, clock = tapped.gatherer.imu(zero), run.calibration.get("imu_stamps_late_s", {}).get("value", 0.0)
    counts.update(recording.counts)
    counts.update({"imu.samples": len(imu.times), "gnss.fixes": len(fixes.times)})
    clock = clock if recording.settings.imu.clock_sigma_s else 0.0
    return Survey(run.frame, start, clock, imu, fixes, run.wheeled)


def _along_imu(track: Trajectory, gatherer: Gatherer, name: str) -> Trajectory:
    """The filter coasts on GNSS when the IMU falls silent, but nothing then measures the attitude."""
    times, seconds = gatherer.imu(int(track.stamps[0])).times, (track.stamps - track.stamps[0]) / SECOND
    if not len(times):
        raise InputError(f"{name} has no usable IMU sample. `msnav inspect` shows what it holds.")
    if seconds[-1] - times[-1] > _LONGEST_GAP_S:
        log.warning(
            "The IMU ends %.0f s before GNSS does. The result ends with it, after %.0f s.",
            *(seconds[-1] - times[-1], times[-1]),
        )
        track = track.select(seconds <= max(times[-1], 0.0))
    gaps = np.diff(times) * (times[1:] > 0.0)
    if gaps.max(initial=0.0) > _LONGEST_GAP_S:
        log.warning(
            "The IMU is silent for %.0f s in all, longest from %.1f s after the start. The attitude in such "
            "a gap is a guess, and so is the cloud.",
            *(gaps[gaps > _LONGEST_GAP_S].sum(), times[gaps.argmax()]),
        )
    return track

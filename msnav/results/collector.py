"""Gather the cascade's epochs into a Run. The offline runner and the live graph share this."""

import logging
from collections.abc import Callable

from msnav.core.estimates import BLOCK, Epoch, Estimate, History
from msnav.core.measurements import OdometryUpdate
from msnav.errors import InputError
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.results.run import Run
from msnav.settings import Settings

_WORTH_A_WARNING = 2 * SECOND

log = logging.getLogger(__name__)


class Collector:
    def __init__(self, on_estimate: Callable[[Estimate, LocalFrame | None], None] | None = None) -> None:
        self._on_estimate = on_estimate
        self._frame: LocalFrame | None = None
        self._first: int | None = None
        self._clear()

    @property
    def empty(self) -> bool:
        return self._first is None

    def add(self, epoch: Epoch, frame: LocalFrame | None) -> None:
        """``frame`` is the navigator's at that epoch. When it changes, ``map`` has begun anew."""
        if frame is not self._frame and frame != self._frame:
            if self._first is not None and epoch.fused.stamp - self._first > _WORTH_A_WARNING:
                waited = (epoch.fused.stamp - self._first) / SECOND
                log.warning(
                    "The fused track begins at the first GNSS fix, %.0f s into the data. The smoothed one, "
                    "from --smooth, also has what came before.",
                    waited,
                )
            self._frame = frame
            self._clear()
        if self._first is None:
            self._first = epoch.fused.stamp
        self._epochs.append(epoch)
        if self._on_estimate:
            self._on_estimate(epoch.fused, frame)
        if len(self._epochs) == BLOCK:
            self._pack()

    def run(self, name: str, settings: Settings) -> Run:
        """A Run with the trajectories. The caller adds counts and timings."""
        self._pack()
        if not self._fused:
            raise InputError(f"{name}: no pose came out. The IMU's data must reach past the start.")
        fused = History.joined(self._fused)
        tracks = {track: Trajectory.joined(parts) for track, parts in self._tracks.items() if parts}
        if "lidar" not in tracks:
            del tracks["ins_lidar"]
        run = Run(name, settings, frame=self._frame, fused=fused, tracks=tracks, updates=self._updates)
        if not settings.input.has_imu:
            run.inertial, run.tracks = False, {"lidar": tracks["lidar"]}
        return run

    def _clear(self) -> None:
        self._first = None
        self._epochs: list[Epoch] = []
        self._fused: list[History] = []
        self._updates: list[OdometryUpdate] = []
        self._tracks: dict[str, list[Trajectory]] = {"ins": [], "lidar": [], "stereo": [], "ins_lidar": []}

    def _pack(self) -> None:
        epochs, self._epochs = self._epochs, []
        if not epochs:
            return
        self._fused.append(History.of([epoch.fused for epoch in epochs]))
        stamps = self._fused[-1].trajectory.stamps
        self._tracks["ins"].append(Trajectory.from_poses(stamps, [epoch.ins for epoch in epochs]))
        self._tracks["ins_lidar"].append(
            Trajectory.from_poses(stamps, [epoch.stage1.pose for epoch in epochs])
        )
        placed = [pair for epoch in epochs for pair in epoch.sources]
        self._updates += [update for update, _ in placed]
        for source in ("lidar", "stereo"):
            if own := [(update.stamp, pose) for update, pose in placed if update.source == source]:
                self._tracks[source].append(Trajectory.from_poses(*zip(*own, strict=True)))

"""One simulated drive: its measurements, its truth, and the settings that fit it."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from msnav.core.estimates import Reference
from msnav.core.measurements import SENSORS, GnssFix, InitialState, Measurement
from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.simulation.config import fitting_settings
from msnav.simulation.gnss import Gnss
from msnav.simulation.imu import Imu
from msnav.simulation.motion import States
from msnav.simulation.noise import sample_times
from msnav.simulation.odometer import Odometer
from msnav.simulation.platform import Platform
from msnav.simulation.scenario import Scenario
from msnav.simulation.stereo import Stereo

if TYPE_CHECKING:
    from msnav.simulation.lidar import Lidar

_TRUTH_RATE_HZ = 50.0  # straight lines between these poses stay within 0.2 mm of the curve
_TRUTH_BLOCK = 50_000


class Simulation:
    """The same scenario and seed always give the same data. The seed decides the sensors' errors alone.

    ``imu``, ``gnss``, ``odometer``, ``stereo`` and ``lidar`` are the sensor models, or None where the
    scenario has no such sensor. They hold the true errors.
    """

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        if seed < 0:
            raise InputError(f"The seed is {seed}. Give a whole number from 0 up.")
        self.scenario, self.seed = scenario, seed
        self.platform = platform = Platform(scenario)
        self.start, self.duration = platform.start, platform.duration
        self.imu = Imu(scenario.imu, platform, seed)
        self.gnss = Gnss(scenario.gnss, scenario.scene, platform, seed) if scenario.gnss else None
        self.odometer = Odometer(scenario.odometer, platform, seed) if scenario.odometer else None
        self.stereo = Stereo(scenario.stereo, platform, seed) if scenario.stereo else None

    @cached_property
    def lidar(self) -> Lidar | None:
        if self.scenario.lidar is None:
            return None
        from msnav.simulation.lidar import Lidar  # late: it loads Numba and Embree

        return Lidar(self.scenario, self.scenario.lidar, self.platform, self.seed)

    @property
    def sensors(self) -> frozenset[str]:
        return frozenset(name for name in SENSORS if getattr(self.scenario, name, None) is not None)

    def measurements(self) -> Iterator[Measurement]:
        """The initial state, if the scenario gives it, then all sensors' data in stamp order."""
        if self.scenario.known_start:
            yield self.initial_state
        streams: list[Iterable[Measurement]] = [self.imu.samples()]
        streams += [s.measurements() for s in (self.gnss, self.odometer, self.stereo, self.lidar) if s]
        yield from heapq.merge(*streams, key=attrgetter("stamp"))

    @cached_property
    def initial_state(self) -> InitialState:
        place = self.platform.world.to_geodetic(self.platform.states(np.zeros(1)).positions[0])
        frame = LocalFrame(*map(float, place))
        body = self.state_at(np.array([self.start]), frame)
        return InitialState(self.start, frame, body.rotations[0], body.velocities[0])

    @cached_property
    def frame(self) -> LocalFrame:
        """``map`` as a run will choose it: at the initial state if that is given, else at the first fix."""
        if self.gnss and not self.scenario.known_start:
            for fix in self.gnss.measurements():
                if isinstance(fix, GnssFix) and fix.antenna == 0:
                    return LocalFrame(fix.latitude, fix.longitude, fix.height)
        return self.initial_state.frame

    def state_at(self, stamps: Array, frame: LocalFrame | None = None) -> States:
        """The body's exact motion in ``map``, or in another frame."""
        frame_from_world = (
            frame or self.frame
        ).ecef_from_local.inverse() @ self.platform.world.ecef_from_local
        return self.platform.states(self.platform.seconds(stamps)).seen_from(frame_from_world)

    def distance_at(self, stamps: Array) -> Array:
        """The vehicle's place along the road, in metres from the first waypoint."""
        return self.platform.motion.distance(self.platform.seconds(stamps))

    @cached_property
    def truth(self) -> Reference:
        times = np.append(sample_times(self.duration, _TRUTH_RATE_HZ), self.duration)
        stamps = np.unique(self.platform.stamps(times))
        parts = []
        for block in np.split(stamps, range(_TRUTH_BLOCK, len(stamps), _TRUTH_BLOCK)):
            body = self.state_at(block)
            parts.append(Trajectory.from_matrices(block, body.positions, body.rotations))
        positions, quaternions = (
            np.vstack([p.positions for p in parts]),
            np.vstack([p.quaternions for p in parts]),
        )
        return Reference(Trajectory(stamps, positions, quaternions), self.frame, simulated=True)

    @property
    def config(self) -> dict[str, Any]:
        """A settings layer with what the vehicle's owner would know: data sheets and drawings."""
        return fitting_settings(self.scenario)

    def write(self, folder: Path, progress: Callable[[float], None] | None = None) -> None:
        """Write bag/, truth.tum, config.yaml and any rinex/. ``progress`` is told the share that is done."""
        from msnav.simulation.export import check_room, write_drive  # late: it loads the bag libraries

        folder.mkdir(parents=True, exist_ok=True)
        device = self.lidar.device if self.lidar else None
        rays = len(device.elevations_deg) * device.firings * device.rate_hz if device else 0.0
        check_room(folder, self.scenario.imu.rate_hz * self.duration, rays * self.duration)
        write_drive(folder, self.measurements(), self.truth, self.config, progress)
        if self.gnss and self.scenario.gnss and self.scenario.gnss.rinex:
            from msnav.simulation.satellites.rinex import write_rinex  # late: it loads Embree

            write_rinex(folder / "rinex", self.scenario, self.platform, self.gnss.lever_arms[0], self.seed)

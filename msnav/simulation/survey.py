"""Passes of a profiler, georeferenced by a trajectory with known errors: the input of ``msnav align``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.formats.survey import crs, las, sbet
from msnav.formats.text import tum
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND, WEEK, gps_from_utc
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.simulation.drive import Simulation
from msnav.simulation.noise import generator
from msnav.survey.georeference import Georeferencer

RATE_HZ = 300
_DRIFT_PERIODS_S = (15.0, 80.0)
_WAVES = 6  # on each axis
_AXIS_SHARES = (1.0, 1.0, 0.6, 0.1, 0.1, 1.0)  # of the position errors, then of the heading error


@dataclass(frozen=True)
class Errors:
    """Slow waves on every axis, a heading error, and steps in any direction."""

    rmse_m: float = 0.4  # of the position, steps included
    heading_deg: float = 0.2
    jumps: int = 2
    jump_m: float = 0.15
    level_share: float = 1.0  # below one, the error is ever more one of height

    def drawn(self, seconds: Array, seed: int) -> Array:
        """(n, 6): shifts, and turns as rotation vectors."""
        rng = generator(seed, "survey")
        periods, phases = rng.uniform(*_DRIFT_PERIODS_S, (_WAVES, 6)), rng.random((_WAVES, 6))
        waves = (periods * np.sin(2 * np.pi * (seconds[:, None, None] / periods + phases))).sum(axis=1)
        shares = np.array((self.level_share, self.level_share, 1.0))
        waves *= _AXIS_SHARES / np.sqrt(0.5 * (periods**2).sum(axis=0))
        steps = np.zeros((len(seconds), 3))
        for moment in (np.arange(self.jumps) + rng.uniform(0.3, 0.8, self.jumps)) / max(self.jumps, 1):
            direction = shares * rng.standard_normal(3)
            steps[seconds > moment * seconds[-1]] += self.jump_m * direction / np.linalg.norm(direction)
        steps -= steps.mean(axis=0)
        drift = shares * waves[:, :3]
        a, b, c = (
            np.mean(np.sum(u * v, axis=1)) for u, v in ((drift, drift), (drift, steps), (steps, steps))
        )
        gain = (np.sqrt(max(b * b - a * (c - self.rmse_m**2), 0.0)) - b) / a
        turns = np.radians(self.heading_deg) * (0.3 * waves[:, 3:] + (0.0, 0.0, rng.choice((-1, 1))))
        return np.c_[gain * drift + steps, turns]


def write_pass(
    sim: Simulation, frame: LocalFrame, stem: Path, errors: Errors | None = None, seed: int = 0
) -> None:
    """Write STEM.laz in UTM; in its CRS and times STEM.tum and STEM.truth.tum; and STEM.smrmsg.

    The points are placed by the stated mounting, so a scenario's hidden boresight error stays in them.
    """
    seconds = np.arange(int(sim.duration * RATE_HZ) + 1) / RATE_HZ
    stamps = sim.start + np.round(seconds * SECOND).astype(np.int64)
    states = sim.state_at(stamps, frame)
    truth = used = Trajectory.from_matrices(stamps, states.positions, states.rotations)
    if errors:
        drawn = errors.drawn(seconds, seed)
        attitudes = Rotation.from_rotvec(drawn[:, 3:]) * truth.rotations
        used = Trajectory(stamps, truth.positions + drawn[:, :3], attitudes.as_quat())
        week_seconds = seconds[::RATE_HZ] + gps_from_utc(sim.start) % WEEK / SECOND
        ones = np.ones((len(week_seconds), 3))
        stated = ones * errors.rmse_m / np.sqrt(3), 0.01 * ones, ones * np.radians(errors.heading_deg)
        sbet.write_accuracy(stem.with_suffix(".smrmsg"), sbet.Accuracy(week_seconds, *stated))
    assert sim.lidar and sim.scenario.lidar
    georeferencer, start = Georeferencer(used, sim.scenario.lidar.mount.pose), las.gps_seconds(sim.start)
    with las.CloudWriter(stem.with_suffix(".laz"), frame) as cloud:
        for block in sim.lidar.scans(sweeps=100):
            scan, times = block.scan, georeferencer.seconds(block.scan)
            positions, placed = georeferencer.place(times, scan.points)
            assert scan.intensities is not None
            cloud.write(positions[placed], start + times[placed], scan.intensities[placed])
    for suffix, poses in ((".tum", used), (".truth.tum", truth)):
        in_las_time = replace(poses, stamps=stamps - sim.start + round(start * SECOND))
        tum.write_trajectory(stem.with_suffix(suffix), _in_grid(in_las_time, frame))


def _in_grid(poses: Trajectory, frame: LocalFrame) -> Trajectory:
    projection = crs.Projection(frame, crs.utm_at(frame))
    origin, east = projection.to_crs(np.array([(0.0, 0.0, 0.0), (1.0, 0.0, 0.0)]))
    to_grid = Rotation.from_rotvec((0.0, 0.0, np.arctan2(*(east - origin)[1::-1])))
    return Trajectory(poses.stamps, projection.to_crs(poses.positions), (to_grid * poses.rotations).as_quat())

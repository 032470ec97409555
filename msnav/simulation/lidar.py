"""LiDAR scans, cast ray by ray from where the sensor is when each ray fires."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msnav.core.measurements import Scan
from msnav.core.schema import Extrinsic
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.simulation import rays
from msnav.simulation.motion import rotate
from msnav.simulation.noise import generator
from msnav.simulation.platform import Platform
from msnav.simulation.scenario import Scenario
from msnav.simulation.scenes.scene import Scene
from msnav.simulation.scenes.vegetation import Vegetation
from msnav.simulation.sensors import LidarSpec

_BURST_S = 0.1  # whole sweeps are cast about this long at a time, and traffic keeps its velocity meanwhile
_POSE_STEP_S = 0.002  # between exact poses; straight lines between them err by micrometres
_PROFILER_FAN = 50
_PRISMS_HZ = (121.6, -121.6 * (math.sqrt(5) - 1) / 2)  # in the golden ratio, so the pattern never closes


@dataclass(frozen=True, eq=False)
class Device:
    """All beams fire together, at even steps of a clockwise turn that starts facing backward.

    A device with a ``cone_deg`` looks forward instead. Two prisms turn against each other and each bends the
    beams by a quarter of that angle, which draws a rosette.
    """

    elevations_deg: Array
    firings: int  # in a sweep
    rate_hz: float
    noise_m: float
    range_m: float
    cone_deg: float | None = None

    def at_rate(self, rate_hz: float) -> Device:
        """The lasers fire as often as before, so a slower sweep has more points."""
        return replace(self, rate_hz=rate_hz, firings=round(self.firings * self.rate_hz / rate_hz))

    def beams(self, turns: Array, rings: Array) -> Array:
        """Unit vectors (n, 3) for rays that fire ``turns`` sweeps after the start of the drive."""
        azimuth, elevation = np.pi - 2 * np.pi * turns, np.radians(self.elevations_deg)[rings]
        if self.cone_deg:
            prisms = np.exp(2j * np.pi * np.outer(_PRISMS_HZ, turns / self.rate_hz))
            bend = math.radians(self.cone_deg) / 4 * prisms.sum(axis=0)
            azimuth, elevation = bend.real, elevation + bend.imag
        beams = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
        return np.column_stack(beams).astype(np.float32)


DEVICES = {
    "vlp16": Device(np.linspace(-15.0, 15.0, 16), 1800, 10.0, 0.015, 100.0),
    "hdl64e": Device(
        np.append(np.linspace(-24.33, -8.83, 32), np.linspace(-8.33, 2.0, 32)), 2000, 10.0, 0.02, 120.0
    ),
    "profiler": Device(np.zeros(1), 4000, 250.0, 0.005, 80.0),
    "rosette": Device(np.linspace(-0.5, 0.5, 6), 4000, 10.0, 0.02, 100.0, cone_deg=70.0),
}


@dataclass(frozen=True, eq=False)
class LabelledScan:
    scan: Scan  # stamped at its first ray; rays with no return are left out
    labels: Array  # (n,) uint8 indices into scenes.materials.LABELS
    sweeps: Array  # (n,) the sweep or profile line of each point, counted from the start of the drive


class Lidar:
    def __init__(self, scenario: Scenario, spec: LidarSpec, platform: Platform, seed: int) -> None:
        self._spec, self._platform, self._seed = spec, platform, seed
        model = DEVICES[spec.model]
        self.device = device = model.at_rate(spec.rate_hz or model.rate_hz)
        error = Extrinsic(translation_m=spec.position_error_m, rpy_deg=spec.mounting_error_deg)
        self.body_from_lidar = spec.mount.pose @ error.pose  # the true one
        self.count = int(platform.duration * device.rate_hz + 1e-6)  # of whole sweeps in the drive
        self._scene = Scene(scenario.scene, platform.road, scenario.route.offset_m, device.range_m)
        self._vegetation = Vegetation(scenario.scene) if scenario.scene.vegetation_m else None

        self._burst = max(1, round(_BURST_S * device.rate_hz))
        rings = len(device.elevations_deg)
        self._turns = turns = np.repeat(np.arange(self._burst * device.firings) / device.firings, rings)
        self._rings = np.resize(np.arange(rings, dtype=np.uint16), len(turns))
        self._beams = device.beams(turns, self._rings)
        self._times, self._sweeps = (turns / device.rate_hz).astype(np.float32), turns.astype(np.int32)
        self._fan = math.gcd(rings, 16) if rings > 1 else math.gcd(device.firings, _PROFILER_FAN)
        fans = self._beams.reshape(-1, self._fan, 3)
        self._spread = math.acos(np.einsum("nij,nj->ni", fans, fans[:, self._fan // 2]).min()) + 0.01

    def measurements(self) -> Iterator[Scan]:
        return (labelled.scan for labelled in self.scans())

    def scans(self, sweeps: int = 1, start_s: float = 0.0, end_s: float = math.inf) -> Iterator[LabelledScan]:
        """The drive, or a part of it, with ``sweeps`` turns in each scan. How it is cut changes no point."""
        begin = max(0, math.ceil(start_s * self.device.rate_hz - 1e-6))
        end = int(min(self.count, end_s * self.device.rate_hz + 1e-6))
        number, burst = -1, None
        for first in range(begin, end, sweeps):
            last, pieces = min(first + sweeps, end), []
            for wanted in range(first // self._burst, (last - 1) // self._burst + 1):
                if burst is None or wanted != number:
                    number, burst = wanted, self._cast(wanted)
                pieces.append(burst)
            yield _cut(pieces, first, last, self._stamp(first))

    def true_points(self, scan: Scan, frame: LocalFrame) -> Array:
        """A scan's points in ``frame``, each placed by the true pose at its own time."""
        assert scan.times is not None
        moments, which = np.unique(scan.times, return_inverse=True)
        times = self._platform.seconds(np.array(scan.stamp)) + moments
        frame_from_world = frame.ecef_from_local.inverse() @ self._platform.world.ecef_from_local
        sensor = self._platform.states(times, self.body_from_lidar)
        return frame_from_world.apply(sensor.positions[which] + rotate(sensor.rotations[which], scan.points))

    def _stamp(self, sweep: int) -> int:
        return self._platform.start + round(sweep * SECOND / self.device.rate_hz)

    def _cast(self, number: int) -> LabelledScan:
        device, first, seconds = self.device, number * self._burst, self._burst / self.device.rate_hz
        time = number * seconds
        beams = device.beams(first + self._turns, self._rings) if device.cone_deg else self._beams
        place = float(self._platform.motion.distance(time))
        view = self._scene.view(place)
        knots = time + _POSE_STEP_S * np.arange(round(seconds / _POSE_STEP_S) + 2)
        sensor = self._platform.states(knots, self.body_from_lidar)
        poses = np.dstack((sensor.rotations, sensor.positions - view.centre))
        origins, directions = rays.aim(beams, self._times, poses, _POSE_STEP_S)

        ranges, faces, normals = view.cast(origins, directions)
        if self._vegetation:
            met, stalks = (
                np.where(faces < 0, -1, view.surfaces[faces, 0]),
                generator(self._seed, "grass", number),
            )
            self._vegetation.shorten(origins + view.centre, directions, ranges, met, stalks)
        movers = self._scene.movers.near(place, device.range_m, time)
        rays.hit_boxes(
            origins,
            directions,
            self._times,
            self._fan,
            self._spread,
            movers.centres - view.centre,
            movers.velocities,
            movers.axes,
            movers.half_sizes,
            ranges,
            faces,
            normals,
            view.traffic_face,
        )

        rng = generator(self._seed, "lidar", number)
        hit, points, intensities, labels = rays.detect(
            beams,
            directions,
            ranges,
            faces,
            normals,
            view.surfaces,
            rng.standard_normal(len(ranges), np.float32),
            rng.random(len(ranges), np.float32),
            device.noise_m if self._spec.noise_m is None else self._spec.noise_m,
            self._spec.dropout_share,
            device.range_m,
        )
        scan = Scan(self._stamp(first), points, self._times[hit], intensities, self._rings[hit])
        return LabelledScan(scan, labels, first + self._sweeps[hit])


def _cut(bursts: list[LabelledScan], first: int, last: int, stamp: int) -> LabelledScan:
    """The sweeps from ``first`` up to ``last`` as one scan."""
    parts = []
    for burst in bursts:
        scan, rows = burst.scan, slice(*np.searchsorted(burst.sweeps, np.array((first, last), np.int32)))
        columns: list[Any] = [
            scan.points,
            scan.times,
            scan.intensities,
            scan.rings,
            burst.labels,
            burst.sweeps,
        ]
        parts.append([column[rows] for column in columns])
        parts[-1][1] = np.maximum(parts[-1][1] + (scan.stamp - stamp) / SECOND, 0.0)
    points, times, intensities, rings, labels, sweeps = map(np.concatenate, zip(*parts, strict=True))
    return LabelledScan(Scan(stamp, points, times, intensities, rings), labels, sweeps)

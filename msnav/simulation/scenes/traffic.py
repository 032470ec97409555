"""Moving vehicles and pedestrians, as boxes that keep to their lanes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.simulation.motion import rotate
from msnav.simulation.noise import generator
from msnav.simulation.road import Road, axes_along
from msnav.simulation.scenario import SceneSpec
from msnav.simulation.scenes.roads import KERB_HEIGHT_M, KERB_M, LANE_M

# Two boxes make a mover: the centre and the half sizes of each, in its own frame.
_CAR = (((0.0, 0.0, 0.58), (2.2, 0.9, 0.36)), ((-0.3, 0.0, 1.2), (1.2, 0.8, 0.28)))
_LORRY = (((-1.3, 0.0, 2.2), (4.8, 1.25, 1.6)), ((4.9, 0.0, 1.7), (1.1, 1.2, 1.3)))
_WALKER = (((0.0, 0.0, 0.75), (0.15, 0.25, 0.75)), ((0.0, 0.0, 1.62), (0.1, 0.09, 0.12)))
_PATTERN = 251  # movers in a lane before their sizes and gaps repeat
_SAME_LANE_M = 2.4
_WALKING_M_S = (0.7, 1.3)
_TURNABOUT = 0.95  # at 1 a walker would turn back in an instant


@dataclass(frozen=True)
class Lane:
    offset_m: float
    speed_m_s: float  # negative for oncoming
    spacing_m: float  # at normal density
    lorry_share: float | None  # None for a footpath
    height_m: float = 0.0


STREET = (
    Lane(LANE_M, -11.0, 45.0, 0.1),
    Lane(-LANE_M, 6.0, 70.0, 0.08),
    Lane(KERB_M + 2.2, 1.3, 35.0, None, KERB_HEIGHT_M),
    Lane(-KERB_M - 2.2, -1.4, 35.0, None, KERB_HEIGHT_M),
)
HIGHWAY = (Lane(LANE_M, 33.0, 80.0, 0.0), Lane(-LANE_M, 23.0, 70.0, 0.5))
FIELD = (Lane(-6.0, -5.0, 300.0, 0.5, -0.1),)
RAILWAY = (Lane(-9.0, 12.0, 150.0, 0.1, -0.7),)  # on a service road beside the line


@dataclass(frozen=True, eq=False)
class Boxes:
    centres: Array  # (n, 3) in world
    velocities: Array
    axes: Array  # (n, 3, 3) world from box
    half_sizes: Array


class Traffic:
    def __init__(self, spec: SceneSpec, lanes: Sequence[Lane], road: Road, own_offset_m: float) -> None:
        self._road, self._density = road, spec.traffic
        self._draws = generator(spec.seed, "traffic", spec.day).random((len(lanes), _PATTERN, 3))
        self._lanes = [
            (number, lane)
            for number, lane in enumerate(lanes)
            if spec.traffic > 0 and abs(lane.offset_m - own_offset_m) > _SAME_LANE_M
        ]

    def near(self, place: float, reach: float, time: float) -> Boxes:
        """The movers within ``reach`` of a place, measured along the road."""
        first, last = np.clip((place - reach, place + reach), self._road.stations[0], self._road.stations[-1])
        rows = [(np.empty(0), np.empty(0), np.empty((0, 2, 2, 3)))]
        rows += [self._movers(number, lane, first, last, time) for number, lane in self._lanes]
        places, speeds, parts = map(np.concatenate, zip(*rows, strict=True))
        places, speeds = np.repeat(places, 2), np.repeat(speeds, 2)
        offsets, half_sizes = parts.reshape(-1, 2, 3).transpose(1, 0, 2).copy()
        origins, axes = self._road.frames(places)

        # On the inside of a bend a long vehicle keeps wide, or its ends would swing into the middle lane.
        side, lengths = np.sign(offsets[:, 1]), np.repeat(parts[:, 0, 1, 0] + abs(parts[:, 0, 0, 0]), 2)
        inward = side * np.sum(self._road.spline(places, 2) * axes[..., 1], axis=1)
        offsets[:, 1] += side * np.maximum(inward, 0.0) * lengths**2 / 2
        return Boxes(origins + rotate(axes, offsets), axes[..., 0] * speeds[:, None], axes, half_sizes)

    def _movers(
        self, number: int, lane: Lane, first: float, last: float, time: float
    ) -> tuple[Array, Array, Array]:
        spacing, driven = lane.spacing_m / self._density, lane.speed_m_s * time
        slots = np.arange(int((first - driven) // spacing), int((last - driven) // spacing) + 1)
        gap, kind, size = self._draws[number, slots % _PATTERN].T
        length = 1.0 if lane.lorry_share is None else 13.0  # keeps neighbours apart
        places = slots * spacing + gap * (spacing - length) + driven
        if lane.lorry_share is None:
            parts = np.tile(_WALKER, (len(slots), 1, 1, 1))
        else:
            parts = np.where((kind < lane.lorry_share)[:, None, None, None], _LORRY, _CAR)
        parts *= (0.9 + 0.15 * size)[:, None, None, None]
        parts[:, :, 0] = parts[:, :, 0] * (np.sign(lane.speed_m_s), 1, 1) + (
            0.0,
            lane.offset_m,
            lane.height_m,
        )
        inside = (places >= first) & (places <= last)
        return places[inside], np.full(inside.sum(), lane.speed_m_s), parts[inside]


class Walkers:
    """People indoors. Each walks to and fro along one of the ``footpaths``, given as (n, 2, 3) ends."""

    def __init__(self, spec: SceneSpec, footpaths: Array) -> None:
        if spec.people and not len(footpaths):
            raise InputError("scene.people: there is no room to walk. Move the waypoints farther apart.")
        rng = generator(spec.seed, "walkers", spec.day)
        ends = footpaths[np.resize(rng.permutation(len(footpaths)), spec.people)]
        self._middles, self._halves = ends.mean(axis=1), (ends[:, 1] - ends[:, 0]) / 2
        self._axes = axes_along(self._halves * (1.0, 1.0, 0.0), np.array((0.0, 0.0, 1.0)))
        speeds = rng.uniform(*_WALKING_M_S, spec.people)
        self._rates = speeds * np.arcsin(_TURNABOUT) / _TURNABOUT / np.linalg.norm(self._halves, axis=1)
        self._phases = rng.uniform(0, 2 * np.pi, spec.people)

    def near(self, place: float, reach: float, time: float) -> Boxes:
        """All of them: a building is small."""
        angles = (self._rates * time + self._phases)[:, None]
        swing, halves = _TURNABOUT * np.sin(angles), self._halves / np.arcsin(_TURNABOUT)
        feet = self._middles + halves * np.arcsin(swing)
        velocities = halves * self._rates[:, None] * _TURNABOUT * np.cos(angles) / np.sqrt(1 - swing**2)
        offsets, half_sizes = np.tile(_WALKER, (len(feet), 1, 1)).transpose(1, 0, 2).copy()
        feet, velocities, axes = (np.repeat(part, 2, axis=0) for part in (feet, velocities, self._axes))
        return Boxes(feet + offsets, velocities, axes, half_sizes)

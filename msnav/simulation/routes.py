"""From a route's waypoints or recorded poses to the road and the motion along it."""

from __future__ import annotations

import dataclasses
import logging
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.interpolate import BSpline, CubicHermiteSpline, make_interp_spline, make_lsq_spline
from scipy.spatial.transform import Rotation

from msnav.core.limits import MAX_SIMULATED_S
from msnav.errors import InputError
from msnav.formats.text.tum import read_trajectory
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.simulation.carriers import carry, vibration
from msnav.simulation.motion import Motion, continuous
from msnav.simulation.noise import Waves, generator
from msnav.simulation.road import DEGREE, Road, axes_along, lay_road, round_corners
from msnav.simulation.scenario import MAX_LENGTH_M, MIN_DURATION_S, RouteSpec, Waypoint

log = logging.getLogger("msnav.simulation")

_PLAUSIBLE_ACCELERATION = 50.0  # m/s^2; more is a crash or a fault in the log
_ACCELERATION = 1.5  # m/s^2, speeding up and braking as a calm driver does
_CORNERING = 2.5  # m/s^2
_MIN_RADIUS = 2.0  # in steps of the road; a tighter turn does not fit between its stations
_KNOT_S = 0.1
_EASING_KNOTS = 21  # changes of acceleration are spread over two seconds
_EASING_S = (_EASING_KNOTS + DEGREE) * _KNOT_S / 2  # how far that reaches into a stop
_RECORDED_KNOT_S = 0.25  # keeps a car's motion up to 2 Hz and drops the rounding noise of a log


def plan(route: RouteSpec, world: LocalFrame, duration: float | None) -> tuple[Road, Motion]:
    if route.trajectory is not None:
        road, motion = _recorded(route.trajectory, world)
        if duration is not None and duration > motion.duration + 1e-6:
            raise InputError(f"{route.trajectory} lasts {motion.duration:.1f} s only. Lower duration_s.")
    else:
        laps, waypoints = 1, list(route.waypoints)
        road, marks, motion = _driven(route, waypoints, world)
        while duration is not None and motion.duration < duration:
            laps = math.ceil(laps * duration / motion.duration)
            waypoints = _repeated(route.waypoints, laps)
            road, marks, motion = _driven(route, waypoints, world)
        if not route.rolls:
            crabs = [route.crab_deg if w.crab_deg is None else w.crab_deg for w in waypoints[:-1]]
            motion = carry(route, road, motion, marks, np.radians(crabs))
    if motion.duration < MIN_DURATION_S:
        raise InputError(f"route: it takes less than {MIN_DURATION_S} s to drive. Make it longer or slower.")
    return road, dataclasses.replace(motion, duration=duration or motion.duration, vibration=vibration(route))


def _check_duration(seconds: float, what: object, limit: float = MAX_SIMULATED_S) -> None:
    if seconds > limit:
        raise InputError(
            f"{what}: the drive would last {seconds / 3600:.1f} h, and the limit is "
            f"{MAX_SIMULATED_S / 3600:.0f} h. Make it shorter or faster."
        )


def _corners(waypoints: Sequence[Waypoint]) -> Array:
    return np.array([(w.east_m, w.north_m, w.up_m) for w in waypoints])


def _repeated(waypoints: Sequence[Waypoint], laps: int) -> list[Waypoint]:
    corners = _corners(waypoints)
    result = list(waypoints)
    for lap in range(1, laps):
        result[-1] = result[-1].model_copy(update=waypoints[0].model_dump(include={"speed_m_s", "crab_deg"}))
        for waypoint, place in zip(
            waypoints[1:], corners[1:] + lap * (corners[-1] - corners[0]), strict=True
        ):
            result.append(
                waypoint.model_copy(update=dict(zip(("east_m", "north_m", "up_m"), place, strict=True)))
            )
    return result


def _driven(route: RouteSpec, waypoints: Sequence[Waypoint], world: LocalFrame) -> tuple[Road, Array, Motion]:
    """The road, each waypoint's distance along it, and the motion of a vehicle that rolls there."""
    road, marks = lay_road(world, _corners(waypoints), route.corner_m, route.bumps_m)
    curvature = road.curvature(road.stations)
    if (
        curvature.max() * (_MIN_RADIUS * road.step + abs(route.offset_m)) > 1.0
        or np.diff(marks).min() < 0.3 * road.step
    ):
        nearest = int(np.argmin(abs(marks - road.stations[np.argmax(curvature)])))
        raise InputError(
            f"route.waypoints: the turn at number {nearest % len(route.waypoints)} is too sharp. "
            "Widen it with another waypoint, or raise route.corner_m."
        )
    speeds = np.array([w.speed_m_s or route.speed_m_s for w in waypoints[:-1]])
    stops = np.array([w.stop_s for w in waypoints])
    way = slice(None, None, -1 if route.reverse else 1)
    if route.reverse:
        stops[1:-1] = stops[-2:0:-1].copy()  # the wait before setting off stays at the start
    laps = math.ceil((len(waypoints) - 1) / (len(route.waypoints) - 1))
    distance, duration = _timetable(road, marks[way], speeds[way], stops, MAX_SIMULATED_S * min(laps, 3))
    return road, marks, Motion(_poses_along(road, route), distance, distance, duration)


def _poses_along(road: Road, route: RouteSpec) -> BSpline:
    """The vehicle points the way it goes and rolls only about that axis, so it never slides."""
    points = road.points + route.offset_m * road.frames(road.stations)[1][..., 1]
    forward = make_interp_spline(road.stations, points, DEGREE)(road.stations, 1)
    axes = Rotation.from_matrix(axes_along(-forward if route.reverse else forward, road.up))
    sway = math.radians(route.sway_deg) * Waves(generator(0, "sway"), 15.0, 80.0).at(points)
    quaternions = (axes * Rotation.from_rotvec(sway[:, None] * (1.0, 0.0, 0.0))).as_quat()
    return make_interp_spline(road.stations, np.hstack((points, continuous(quaternions))), DEGREE)


def _timetable(road: Road, marks: Array, speeds: Array, stops: Array, limit: float) -> tuple[BSpline, float]:
    """Distance along the road over time, and the time of arrival."""
    sign = np.sign(marks[-1] - marks[0])
    counts = np.maximum(np.ceil(2 * abs(np.diff(marks)) / road.step), 2).astype(int)
    nodes = np.concatenate(([0], np.cumsum(counts)))
    places = np.interp(np.arange(nodes[-1] + 1), nodes, marks)
    squares = np.append(np.repeat(speeds, counts), speeds[-1]) ** 2
    squares = np.minimum(squares, _CORNERING / np.maximum(road.curvature(places), 1e-9))
    squares[nodes[stops > 0]] = 0.0
    gain = 2 * _ACCELERATION * sign * (places - places[0])
    squares = np.minimum.accumulate(squares - gain) + gain
    squares = np.minimum.accumulate((squares + gain)[::-1])[::-1] - gain
    velocity = sign * np.sqrt(np.maximum(squares, 0.0))
    steps = 2 * np.diff(places) / (velocity[1:] + velocity[:-1])

    waits = stops + 2 * _EASING_S
    waits[[0, -1]] -= _EASING_S
    halts = nodes[stops > 0]
    times = np.concatenate(([0.0], np.cumsum(np.insert(steps, halts, waits[stops > 0]))))
    _check_duration(times[-1], "route", limit)
    places, velocity = np.insert(places, halts, places[halts]), np.insert(velocity, halts, 0.0)
    return _eased(times, places, velocity), float(times[-1])


def _eased(times: Array, places: Array, velocity: Array) -> BSpline:
    """Smooth with a positive kernel of finite width: the vehicle never backs, and stops dead."""
    grid = np.arange(-3 * _EASING_KNOTS, times[-1] / _KNOT_S + 3 * _EASING_KNOTS) * _KNOT_S
    inside = np.clip(grid, 0.0, times[-1])
    rough = CubicHermiteSpline(times, places, velocity)(inside)
    rough += (grid - inside) * np.where(grid < 0, velocity[0], velocity[-1])
    kernel = np.hanning(_EASING_KNOTS)
    controls = np.convolve(rough, kernel / kernel.sum(), "valid")
    first_knot = grid[_EASING_KNOTS // 2] - (DEGREE + 1) / 2 * _KNOT_S
    return BSpline(first_knot + _KNOT_S * np.arange(len(controls) + DEGREE + 1), controls, DEGREE)


def _recorded(path: Path, world: LocalFrame) -> tuple[Road, Motion]:
    poses = read_trajectory(path)
    times = (poses.stamps - poses.stamps[0]) / SECOND
    if len(times) < 4 * DEGREE or times[-1] < 1.0:
        raise InputError(
            f"{path} is too short for a route. Give {4 * DEGREE} poses or more, over 1 s or more."
        )
    _check_duration(times[-1], path)
    if abs(poses.positions).max() > MAX_LENGTH_M:
        raise InputError(f"{path}: positions lie too far out. Give metres east, north and up from `origin`.")
    stride = max(2, round(_RECORDED_KNOT_S / float(np.median(np.diff(times)))))
    inner = times[2 * stride : -2 * stride : stride]
    knots = np.concatenate((np.zeros(DEGREE + 1), inner, np.full(DEGREE + 1, times[-1])))
    curve = make_lsq_spline(times, np.hstack((poses.positions, continuous(poses.quaternions))), knots, DEGREE)

    pulls = np.linalg.norm(curve(times, 2)[:, :3], axis=1)
    if pulls.max() > _PLAUSIBLE_ACCELERATION:
        log.warning(
            "%s: the poses jump %.1f s after the start, and the IMU will feel %.0f m/s^2 there.",
            *(path, times[np.argmax(pulls)], pulls.max()),
        )

    ends = np.array((0.0, times[-1]))
    road, distances = _road_under(curve(times), world)
    return road, Motion(
        curve, make_interp_spline(ends, ends, 1), make_interp_spline(times, distances, 1), times[-1]
    )


def _road_under(poses: Array, world: LocalFrame) -> tuple[Road, Array]:
    """A road for the scene to follow, and each pose's distance along it."""
    spacing = 2.0  # wide enough that the jitter of a parked vehicle adds no corners
    kept = [0]
    positions = poses[:, :3].tolist()
    for i, position in enumerate(positions):
        if math.dist(position[:2], positions[kept[-1]][:2]) >= spacing:
            kept.append(i)
    corners = poses[kept, :3]
    if len(kept) == 1:
        heading = Rotation.from_quat(poses[0, 3:]).as_euler("ZYX")[0]
        corners = corners + spacing * np.array(((0.0, 0.0, 0.0), (math.cos(heading), math.sin(heading), 0.0)))
    points, marks = round_corners(corners, spacing)
    return Road(world, points, float(marks[-1]), corners), np.interp(
        np.arange(len(poses)), kept, marks[: len(kept)]
    )

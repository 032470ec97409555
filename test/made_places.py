"""Places built of boxes, sampled as maps and as the surfaces that a front end would give."""

import io
from itertools import pairwise

import numpy as np

from msnav.core.measurements import OdometryUpdate, ScanSurfaces
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.mapping.localization.prior_map import PriorMap
from msnav.mapping.localization.registration import OrientedPoints

START = 1_700_000_000 * SECOND


def pose_at(x, y, z=1.5, yaw=0.0, pitch=0.0):
    return Pose(rotations.from_rpy(0.0, pitch, yaw), np.array((x, y, z), float))


def _rectangle(corner, along, across, rng):
    """About 25 points a square metre."""
    normal = np.cross(along, across)
    shares = rng.random((int(25 * np.linalg.norm(normal)), 2))
    points = corner + shares @ np.array((along, across), float)
    return points, np.tile(normal / np.linalg.norm(normal), (len(points), 1))


def _walls(pose, length, width, height, rng):
    corners = pose.apply(np.array(((0, 0, 0), (length, 0, 0), (length, width, 0), (0, width, 0))))
    return [
        _rectangle(a, b - a, (0, 0, height), rng)
        for a, b in zip(corners, np.roll(corners, -1, 0), strict=True)
    ]


def _joined(parts):
    return OrientedPoints(*map(np.concatenate, zip(*parts, strict=True)))


def yard(seed, length=70.0):
    """Sheds of all sizes and headings, on both sides of a lane along x."""
    rng = np.random.default_rng(seed)
    parts = [_rectangle((-10, -18, 0), (length + 20, 0, 0), (0, 36, 0), rng)]
    for x in np.arange(-5, length + 5, 4.0):
        place = pose_at(x, rng.choice((-1, 1)) * rng.uniform(8, 12), 0.0, rng.uniform(0, 6.3))
        parts += _walls(place, *rng.uniform(2, 5, 3), rng)
    return _joined(parts)


def tunnel(first, last):
    """Bare, along x."""
    rng, along = np.random.default_rng(0), (last - first, 0, 0)
    sides = [_rectangle((first, y, 0), along, (0, 0, 6), rng) for y in (-7, 7)]
    return _joined([*sides, *(_rectangle((first, -7, z), along, (0, 14, 0), rng) for z in (0, 6))])


def corner(seed):
    """Two long walls on open ground, and a few small sheds between them."""
    rng = np.random.default_rng(seed)
    parts = [_rectangle((0, 0, 0), (30, 0, 0), (0, 30, 0), rng)]
    parts += [_rectangle((0, 0, 0), along, (0, 0, 6), rng) for along in ((30, 0, 0), (0, 30, 0))]
    for _ in range(3):
        parts += _walls(pose_at(*rng.uniform(5, 25, 2), 0.0), 2.0, 2.0, 2.0, rng)
    return _joined(parts)


def together(*places):
    return _joined(places)


def map_of(place, frame=None):
    noise = np.random.default_rng(1).normal(0, 0.01, place.points.shape)
    return PriorMap("the map", np.array_split(place.points + noise, 3), io.BytesIO(), frame)


def seen_from(place, pose, rng, count=1500, reach=22.0):
    """In the frame of ``pose``. Nothing hides anything."""
    near = np.flatnonzero(np.abs(place.points[:, :2] - pose.translation[:2]).max(axis=1) < reach)
    points, normals = place.select(rng.choice(near, count)).moved(pose.inverse())
    normals = normals + rng.normal(0, 0.03, normals.shape)
    normals *= (
        -np.sign((normals * points).sum(axis=1, keepdims=True)) / np.linalg.norm(normals, axis=1)[:, None]
    )
    return OrientedPoints(points + rng.normal(0, 0.01, points.shape), normals)


def drive_through(place, poses, first=0, scale=1.0, blind=lambda pose: False):
    """A scan every 0.1 s. The odometry starts anew at this scale. Where ``blind``, it states no speed."""
    rng, odometry = np.random.default_rng(first), Pose.identity()
    yield ScanSurfaces(
        OdometryUpdate.invalid("lidar", START + first * SECOND // 10, odometry),
        poses[0].rotation[2],
        *np.empty((2, 0, 3)),
    )
    for k, (last, pose) in enumerate(pairwise(poses), first + 1):
        step, before = last.inverse() @ pose, odometry
        odometry = odometry @ Pose(step.rotation, scale * step.translation)
        sigmas = np.array((3.0 if blind(pose) else 0.005, 0.005, 0.005, 2e-4, 2e-4, 2e-4))
        update = OdometryUpdate.from_step(
            "lidar", START + k * SECOND // 10, before, odometry, 0.1, np.diag(sigmas**2)
        )
        yield ScanSurfaces(update, pose.rotation[2], *seen_from(place, pose, rng))

"""A small railway that shares nothing with the simulator: points strewn over boxes and cylinders."""

from dataclasses import dataclass

import laspy
import numpy as np
from pyproj import CRS
from scipy.spatial.transform import Rotation

SPEED = 12.0
START = 4.0e8  # adjusted standard GPS time
CORNER = np.array([155_000.0, 463_000.0, 12.0])
TO_GRID = Rotation.from_euler("z", 35, degrees=True)


def _box(rng, low, high, density):
    """The top and the four sides."""
    size, faces = np.subtract(high, low), []
    for axis, side in ((2, 1), (0, 0), (0, 1), (1, 0), (1, 1)):
        shares = rng.random((rng.poisson(density * np.prod(np.delete(size, axis))), 3))
        shares[:, axis] = side
        faces.append(low + shares * size)
    return np.concatenate(faces)


def strew(length, seed, density=120, bare=None, train=False):
    """Points along x. Over the span ``bare`` there is nothing but ground, rails and a wall."""
    rng, plan = np.random.default_rng(seed), np.random.default_rng(0)
    boxes = [((0, -5, 0), (length, 5, 0)), ((0, 5, 0), (length, 5.01, 1.5))]
    boxes += [((0, y - 0.035, 0.08), (length, y + 0.035, 0.25)) for y in (-0.75, 0.75)]
    boxes += [((length / 2, 2, 0.5), (length / 2 + 20, 4.6, 3.8))] * train
    items = [((x, -1.3, 0), (x + 0.25, 1.3, 0.08)) for x in np.arange(0, length, 0.6)]
    items += [((x, -4.8, 0), (x + 1, -4.0, 1.4)) for x in np.arange(9, length, 31.0)]
    parts = [_box(rng, *box, density) for box in boxes]
    parts += [_box(rng, *box, density) for box in items if not (bare and bare[0] < box[0][0] < bare[1])]
    for x in np.arange(3, length, 17.0):
        angle, x = rng.uniform(0, 2 * np.pi, 6 * density), x + plan.uniform(0, 3)
        if not (bare and bare[0] < x < bare[1]):
            parts.append(
                np.c_[x + 0.16 * np.cos(angle), 0.16 * np.sin(angle) - 3, 6 * rng.random(len(angle))]
            )
    points = np.concatenate(parts)
    points = points[(points[:, 0] > 0) & (points[:, 0] < length)]
    return points[np.argsort(points[:, 0])] + rng.normal(0, 0.004, points.shape)


def drift(seconds, seed=0, size=0.25, jump_s=None):
    """Shifts and a turn, (n, 6)."""
    rng = np.random.default_rng(seed)
    waves = np.sin(2 * np.pi * (seconds[:, None] / rng.uniform(18, 40, 6) + rng.random(6)))
    errors = waves * size * np.array([1.4, 1.0, 0.6, 0.002, 0.002, 0.012])
    if jump_s is not None:
        errors[seconds > jump_s, :3] += (0.1, -0.1, 0.05)
    return errors


@dataclass
class Pass:
    cloud: object
    trajectory: object
    truth: object
    true_points: np.ndarray


def write_cloud(path, points, times, crs=None, point_format=6):
    header = laspy.LasHeader(version="1.4", point_format=point_format)
    header.scales, header.offsets = np.full(3, 0.001), np.round(points[0])
    header.add_extra_dim(laspy.ExtraBytesParams("deviation", "f4"))
    if crs:
        header.add_crs(CRS(crs))
    cloud, rng = laspy.LasData(header), np.random.default_rng(1)
    cloud.x, cloud.y, cloud.z = points.T
    if times is not None:
        cloud.gps_time = times
    cloud.intensity, cloud.classification = rng.integers(0, 30, (2, len(points)))
    cloud.deviation = rng.random(len(points))
    cloud.write(path)
    return path


def _write_poses(path, seconds, errors):
    places = np.c_[SPEED * seconds, 0 * seconds, 1.5 + 0 * seconds] + errors[:, :3]
    attitudes = TO_GRID * Rotation.from_rotvec(errors[:, 3:])
    np.savetxt(path, np.c_[START + seconds, TO_GRID.apply(places) + CORNER, attitudes.as_quat()], "%.9f")
    return path


def write_pass(stem, points, errors=lambda seconds: np.zeros((len(seconds), 6)), crs=None, shown=None):
    """``shown`` are the errors in the trajectory file, where they are not all that the cloud has."""
    times = np.clip(points[:, 0], 0, None) / SPEED
    places, wrong = np.c_[SPEED * times, 0 * times, 1.5 + 0 * times], errors(times)
    moved = places + wrong[:, :3] + Rotation.from_rotvec(wrong[:, 3:]).apply(points - places)
    seconds = np.arange(0, times.max() + 0.02, 0.01)
    return Pass(
        write_cloud(stem.with_suffix(".laz"), TO_GRID.apply(moved) + CORNER, START + times, crs),
        _write_poses(stem.with_suffix(".tum"), seconds, (shown or errors)(seconds)),
        _write_poses(stem.with_suffix(".truth.tum"), seconds, np.zeros((len(seconds), 6))),
        TO_GRID.apply(points) + CORNER,
    )

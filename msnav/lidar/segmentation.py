"""A scan taken apart into ground and classified clusters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.core.estimates import SegmentedScan
from msnav.core.measurements import Scan
from msnav.geometry.arrays import Array
from msnav.lidar.clusters import Clusters, cluster
from msnav.lidar.deskew import Sweep, deskew
from msnav.lidar.extent import Extent
from msnav.lidar.features import DROPPED, GROUND, Shapes, classify, find_backdrops, mark_points
from msnav.lidar.ground import segment_ground
from msnav.lidar.range_image import RangeImage, pixel_of_each_point, project
from msnav.lidar.settings import LidarSettings

MAX_COORDINATE = 1e4  # m; beyond it a point is a driver's mark for "no return"


@dataclass(frozen=True, slots=True, eq=False)
class Segmentation:
    """Arrays of length m have one entry for each pixel of ``image``."""

    extent: Extent
    image: RangeImage
    sweep: Sweep
    up: Array  # (3,) in the body frame
    times: Array  # (m,) float32 seconds from the scan's stamp
    points: Array  # (m, 3) float32, deskewed, in the body frame
    ground: Array  # (m,) bool
    clusters: Clusters
    marks: Array  # (m,) edge and surface points
    shapes: Shapes


def segment(
    scan: Scan, sweep: Sweep, up: Array, settings: LidarSettings, adrift: bool = False
) -> Segmentation:
    """Deskew a scan, find its ground, and cluster and classify the rest. ``up`` may be 20 degrees off.

    Backdrops are sought where they can matter: indoors, and while the speed is unknown (``adrift``).
    """
    extent = Extent.of(scan.points, settings)
    image = project(scan.points, extent.min_range, settings.max_range_m)
    times = np.zeros(len(image), np.float32) if scan.times is None else scan.times.take(image.source)
    points = deskew(image.points, times, sweep)
    ground = segment_ground(points, sweep.origin, up)
    clusters = cluster(image, ground)
    marks = mark_points(image, points, sweep.axes[:2], clusters, extent.scale)
    shapes = classify(points, clusters, marks, up, extent.room)
    if adrift or extent.scale < 1.0:
        shapes.movable[find_backdrops(image, clusters)] = False
    return Segmentation(extent, image, sweep, up, times, points, ground, clusters, marks, shapes)


def label_scan(scan: Scan, parts: Segmentation, settings: LidarSettings) -> SegmentedScan:
    """Carry a segmentation from the pixels back to the scan's finite, non-zero points, in their order."""
    real = (np.abs(scan.points) < MAX_COORDINATE).all(axis=1) & scan.points.any(axis=1)
    pixels = pixel_of_each_point(scan.points, parts.extent.min_range, settings.max_range_m, parts.image)[real]
    points = deskew(scan.points, scan.times, parts.sweep)[real]
    numbers = np.append(parts.clusters.numbers, np.int32(-1))[pixels]
    labels = np.append(parts.shapes.kinds, np.uint8(DROPPED))[numbers]
    numbers[labels == DROPPED] = -1
    labels[np.append(parts.ground, False)[pixels]] = GROUND
    hidden = pixels < 0  # out of range, or behind the point that holds their cell
    labels[hidden & segment_ground(points, parts.sweep.origin, parts.up)] = GROUND
    return SegmentedScan(scan.stamp, points, labels, numbers)

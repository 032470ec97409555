"""Load the solver and the kernels of mapping, so that no scan has to wait for them."""

import numpy as np

from msnav.geometry.pose import Pose
from msnav.mapping.centroids import Centroids
from msnav.mapping.pose_graph import solver
from msnav.mapping.recognition import find_places
from msnav.mapping.registration import find_surfels
from msnav.mapping.visibility import Views, Votes, depth_image


def warm_up() -> None:
    """Map one scan of a small room."""
    solver()
    azimuth, elevation = np.meshgrid(np.linspace(-3.1, 3.1, 120), np.linspace(-0.8, 0.8, 40))
    rays = np.stack((np.cos(azimuth), np.sin(azimuth), np.tan(elevation)), axis=-1).reshape(-1, 3)
    scan = (rays / np.abs(rays / (3.0, 2.0, 1.2)).max(axis=1, keepdims=True)).astype(np.float32)
    cloud = Centroids(0.1)
    cloud.add(scan, scan[:, 0], Pose.identity())
    points = cloud.cloud()[0]
    find_surfels(points, 0.4, np.zeros((1, 3)))
    Votes(points, 0.1).add(Views(np.eye(4)[None], depth_image(scan, np.eye(4))[None]), 10.0)
    list(find_places([points], [points]))

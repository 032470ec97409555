"""A recording's track with its loops closed."""

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.trajectory import Trajectory
from msnav.mapping.pose_graph import PoseGraph
from msnav.mapping.submap import Submaps


def closed_track(graph: PoseGraph, submaps: Submaps, recording: int) -> tuple[Trajectory, Trajectory]:
    """The body at each scan: by odometry alone from the same start, and by the graph.

    Between the middles of two submaps, the pose passes evenly from what one of them gives to the other's.
    """
    numbers = np.flatnonzero(graph.recordings == recording)
    nodes = graph.nodes[numbers]
    parts = zip(numbers.tolist(), nodes["odometry"], strict=True)
    track = Trajectory.joined([submaps.track(n).transformed(Pose.from_matrix(pose)) for n, pose in parts])
    corrections = graph.poses[numbers] @ np.linalg.inv(nodes["odometry"])
    place = np.interp(track.stamps - track.stamps[0], nodes["stamp"] - track.stamps[0], np.arange(len(nodes)))
    earlier, later = (_corrected(track, corrections[edge(place).astype(int)]) for edge in (np.floor, np.ceil))
    share = (place % 1.0)[:, None]
    turn = Rotation.from_rotvec(share * (later[1] * earlier[1].inv()).as_rotvec())
    positions = earlier[0] + share * (later[0] - earlier[0])
    closed = Trajectory(track.stamps, positions, (turn * earlier[1]).as_quat())
    return track.transformed(Pose.from_matrix(corrections[0])), closed


def _corrected(track: Trajectory, corrections: Array) -> tuple[Array, Rotation]:
    turns = Rotation.from_matrix(corrections[:, :3, :3])
    return turns.apply(track.positions) + corrections[:, :3, 3], turns * track.rotations

"""The pose graph over submaps, solved by GTSAM.

Its factors are the odometry's steps, gravity, the filter's places on Earth, and loops. A loop has Cauchy's
loss, so one that the rest contradicts pulls ever less, and is then taken out. Recordings that have been
joined, or that are on Earth, form a group with one frame.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.wgs84 import LocalFrame
from msnav.mapping.submap import NODE

EARTH = -1  # the group of recordings whose place is known; any other has the number of its first recording
GATE = 27.9  # chi-squared with six degrees of freedom, at 99.99 %
LOOP = np.dtype([("target", "i8"), ("source", "i8"), ("pose", "f8", (4, 4)), ("covariance", "f8", (6, 6))])
_CAUCHY, _HUBER = 3.0, 2.0  # sigmas
_HELD, _FREE = 1e-4, 1e3  # sigmas of a prior


@cache
def solver() -> Any:
    try:
        import gtsam
    except ImportError as error:
        raise InputError(
            f"Mapping needs GTSAM, which cannot be loaded ({error}). Install it with msnav's `map` extra: "
            "pip install 'msnav[map]', or `make setup` in a checkout."
        ) from None
    return gtsam


def _gaussian(covariance: Array) -> Any:
    variances, axes = np.linalg.eigh(covariance)
    root = (axes / np.sqrt(np.maximum(variances, 1e-12))).T
    return solver().noiseModel.Gaussian.SqrtInformation(np.linalg.qr(root, "r"), False)


def mismatch(measured: Array, predicted: Array, covariance: Array) -> float:
    """The squared Mahalanobis distance between two 4x4 poses."""
    pose = solver().Pose3
    error = pose.Logmap(pose(measured).between(pose(predicted)))
    return float(error @ np.linalg.solve(covariance, error))


class PoseGraph:
    def __init__(self) -> None:
        self.nodes = np.empty(0, NODE)
        self.recordings = np.empty(0, np.int64)  # of each node; one recording's nodes follow one another
        self.groups = np.empty(0, np.int64)
        self.poses = np.empty((0, 4, 4))  # in the group's frame
        self.loops: Any = np.empty(0, LOOP)

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def frame(self) -> LocalFrame | None:
        """That of the group EARTH."""
        origins = self.nodes["origin"][np.isfinite(self.nodes["origin"][:, 0])]
        return LocalFrame(*origins[0].tolist()) if len(origins) else None

    def add(self, node: Array, recording: int) -> None:
        group, pose = recording, node["odometry"]
        if len(self) and self.recordings[-1] == recording:
            group, pose = self.groups[-1], self.poses[-1] @ np.linalg.solve(self.nodes[-1]["odometry"], pose)
        self.nodes, self.recordings = np.append(self.nodes, node), np.append(self.recordings, recording)
        self.groups, self.poses = np.append(self.groups, group), np.concatenate((self.poses, [pose]))
        if group != EARTH and np.isfinite(node["origin"][0]):
            self.join(len(self) - 1, self._map_from_run(node).matrix @ node["fix"], EARTH)

    def extend(self, other: PoseGraph) -> None:
        """Add another graph's recordings, with their loops."""
        shift, loops, poses = self.recordings.max(initial=-1) + 1, other.loops.copy(), other.poses.copy()
        loops["target"] += len(self)
        loops["source"] += len(self)
        if (ours := self.frame) and (theirs := other.frame):
            placed = other.groups == EARTH
            poses[placed] = (ours.ecef_from_local.inverse() @ theirs.ecef_from_local).matrix @ poses[placed]
        self.nodes, self.loops = np.append(self.nodes, other.nodes), np.append(self.loops, loops)
        self.recordings = np.append(self.recordings, other.recordings + shift)
        self.groups = np.append(self.groups, np.where(other.groups == EARTH, EARTH, other.groups + shift))
        self.poses = np.concatenate((self.poses, poses))

    def join(self, number: int, pose: Array, group: int) -> None:
        """Move a node's whole group into another, so that the node gets this pose there."""
        members = self.groups == self.groups[number]
        self.poses[members] = pose @ np.linalg.inv(self.poses[number]) @ self.poses[members]
        self.groups[members] = group

    def relative(self, target: int, source: int) -> Array:
        return np.linalg.solve(self.poses[target], self.poses[source])

    def solve(self) -> int:
        """Returns the number of loops that were taken out."""
        gtsam, before = solver(), len(self.loops)
        options = gtsam.LevenbergMarquardtParams()
        options.setLinearSolverType("MULTIFRONTAL_QR")  # Cholesky gives up on a loose step among tight ones
        options.setlambdaInitial(1e-9)  # and the usual damping would hold that step where it is
        while True:
            values = gtsam.LevenbergMarquardtOptimizer(self._factors(), self._values(), options).optimize()
            self.poses = np.array([values.atPose3(number).matrix() for number in range(len(self))])
            misses = [
                mismatch(pose, self.relative(i, j), covariance) for i, j, pose, covariance in self.loops
            ]
            if max(misses, default=0.0) <= GATE:
                return before - len(self.loops)
            self.loops = self.loops[np.array(misses) < max(GATE, 0.5 * max(misses))]

    def covariances(self) -> Callable[[int, int], Array]:
        """A function that gives the (6, 6) covariance of ``relative`` for two nodes of a group.

        It is H (J^T J)^-1 H^T, where H takes the errors of all poses to that of the pair. GTSAM's own
        marginals refuse a graph with one loose step among tight ones, as after a tunnel.
        """
        rows, columns, entries = self._factors().linearize(self._values()).sparseJacobian_()
        whitened = csc_array((entries, (rows.astype(int) - 1, columns.astype(int) - 1)))[:, : 6 * len(self)]
        factors = splu((whitened.T @ whitened).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)

        def of(target: int, source: int) -> Array:
            jacobian = np.zeros((len(self), 6, 6))  # H^T
            jacobian[target] = -solver().Pose3(self.relative(source, target)).AdjointMap().T
            jacobian[source] += np.eye(6)
            return jacobian.reshape(-1, 6).T @ factors.solve(jacobian.reshape(-1, 6))

        return of

    def _map_from_run(self, node: Array, frame: LocalFrame | None = None) -> Pose:
        own = LocalFrame(*node["origin"].tolist())
        return (frame or self.frame or own).ecef_from_local.inverse() @ own.ecef_from_local

    def _values(self) -> Any:
        gtsam = solver()
        values = gtsam.Values()
        for number, pose in enumerate(self.poses):
            values.insert(number, gtsam.Pose3(pose))
        return values

    def _factors(self) -> Any:
        gtsam = solver()
        graph, noise, frame = gtsam.NonlinearFactorGraph(), gtsam.noiseModel, self.frame
        fixed = np.isfinite(self.nodes["origin"][:, 0])
        ups = {}  # of each recording's own frame, which the Earth's curvature tilts against the map's
        for number in np.flatnonzero(fixed).tolist():
            node, recording = self.nodes[number], self.recordings[number]
            map_from_run = self._map_from_run(node, frame)
            fix, axes = map_from_run @ Pose.from_matrix(node["fix"]), map_from_run.rotation
            model = noise.Robust(
                noise.mEstimator.Huber(_HUBER), _gaussian(axes @ node["fix_covariance"] @ axes.T)
            )
            graph.add(gtsam.GPSFactorArm(number, fix.apply(node["fix_at"]), node["fix_at"], model))
            if recording not in ups:
                ups[recording] = axes[:, 2]
                graph.add(_prior(number, fix.matrix, _FREE, max(node["heading_sigma"], _HELD), _FREE))
        for group in set(self.groups.tolist()) - {EARTH}:
            first, tilts = (
                int(np.argmax(self.groups == group)),
                self.nodes["tilt_sigma"][self.groups == group],
            )
            graph.add(
                _prior(first, self.poses[first], _FREE if np.isfinite(tilts).any() else _HELD, _HELD, _HELD)
            )
        for number, (node, recording) in enumerate(zip(self.nodes, self.recordings, strict=True)):
            if math.isfinite(node["tilt_sigma"]):
                up = gtsam.Unit3(ups.get(recording, np.array((0.0, 0.0, 1.0))))
                graph.add(gtsam.AttitudeFactorPose3(number, up, noise.Isotropic.Sigma(2, node["tilt_sigma"])))
            if number and self.recordings[number - 1] == recording:
                step = gtsam.Pose3(np.linalg.solve(self.nodes[number - 1]["odometry"], node["odometry"]))
                graph.add(
                    gtsam.BetweenFactorPose3(number - 1, number, step, _gaussian(node["step_covariance"]))
                )
        for target, source, pose, covariance in self.loops:
            model = noise.Robust(noise.mEstimator.Cauchy(_CAUCHY), _gaussian(covariance))
            graph.add(gtsam.BetweenFactorPose3(target, source, gtsam.Pose3(pose), model))
        return graph


def _prior(number: int, pose: Array, tilt: float, heading: float, place: float) -> Any:
    gtsam = solver()
    model = gtsam.noiseModel.Diagonal.Sigmas(np.array((tilt, tilt, heading, place, place, place)))
    return gtsam.PriorFactorPose3(number, gtsam.Pose3(pose), model)

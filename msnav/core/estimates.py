"""What the estimators give back, one epoch at a time and as a whole run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from msnav.core.measurements import OdometryUpdate
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame

BLOCK = 250  # estimates are packed into a History this many at a time, while they are in the CPU's cache


@dataclass(slots=True, eq=False)
class Estimate:
    """The body's state in ``map``."""

    stamp: int
    pose: Pose
    velocity: Array  # in the axes of `map`
    angular_rate: Array  # in body axes, corrected
    accel_bias: Array  # corrected sample = (sample - bias) / (1 + scale)
    gyro_bias: Array
    accel_scale: Array
    gyro_scale: Array
    covariance: Array  # (15, 15): position, velocity, attitude (all in `map` axes), accel bias, gyro bias
    cross_axis: Array = field(default_factory=lambda: np.zeros(9))  # the terms that `ins.state` lists
    up: Array | None = None  # in a map from elsewhere, whose z may be off the vertical


@dataclass(slots=True, eq=False)
class Epoch:
    """Everything that the cascade puts out at one instant."""

    fused: Estimate
    stage1: Estimate  # without stereo; the same object as `fused` unless LiDAR and stereo both run
    ins: Pose  # the IMU alone, never corrected
    sources: list[tuple[OdometryUpdate, Pose]]  # updates since the last epoch, each with its pose in `map`


@dataclass(frozen=True, eq=False)
class History:
    """A series of estimates, as arrays."""

    trajectory: Trajectory
    velocities: Array  # (n, 3)
    angular_rates: Array
    accel_biases: Array
    gyro_biases: Array
    covariances: Array  # (n, 5, 3, 3): the diagonal blocks of Estimate.covariance

    @staticmethod
    def of(estimates: Sequence[Estimate]) -> History:
        full = np.array([e.covariance for e in estimates]).reshape(-1, 15, 15)
        return History(
            Trajectory.from_poses([e.stamp for e in estimates], [e.pose for e in estimates]),
            np.array([e.velocity for e in estimates]),
            np.array([e.angular_rate for e in estimates]),
            np.array([e.accel_bias for e in estimates]),
            np.array([e.gyro_bias for e in estimates]),
            np.stack([full[:, i : i + 3, i : i + 3] for i in range(0, 15, 3)], axis=1),
        )

    @staticmethod
    def joined(parts: Sequence[History]) -> History:
        columns = (np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(History)[1:])
        return History(Trajectory.joined([part.trajectory for part in parts]), *columns)

    @property
    def sigmas(self) -> Array:
        """(n, 5, 3) standard deviations."""
        return np.sqrt(np.diagonal(self.covariances, axis1=2, axis2=3))


@dataclass(frozen=True, eq=False)
class Reference:
    """What a run is scored against. Only evaluation may see it."""

    trajectory: Trajectory  # of the body
    frame: LocalFrame | None  # the frame of `trajectory`, where its place on Earth is known
    simulated: bool = False
    independent: bool = True  # False when it also stood in for GNSS


@dataclass(frozen=True, eq=False)
class SegmentedScan:
    """A scan as the LiDAR front end saw it, for display."""

    stamp: int
    points: Array  # (n, 3) float32, deskewed, in the body frame
    labels: Array  # (n,) uint8 indices into LABELS
    clusters: Array  # (n,) int32 cluster numbers; -1 for ground and dropped points

    LABELS = ("dropped", "ground", "structural", "vertical", "unclassified")


@dataclass(frozen=True, eq=False)
class DeskewedScan:
    """The points that the LiDAR front end used, in the body frame at the stamp of their update."""

    update: OdometryUpdate
    points: Array  # (n, 3) float32
    intensities: Array  # (n,) float32; zero where the sensor gives none


@dataclass(eq=False, kw_only=True)
class Trajectories:
    """The estimates of a whole run, in ``map``."""

    frame: LocalFrame | None  # the origin of `map`; None when nothing said where on Earth the run was
    fused: History
    smoothed: History | None = None
    tracks: dict[str, Trajectory] = field(default_factory=dict)  # ins, lidar, stereo, ins_lidar
    updates: list[OdometryUpdate] = field(default_factory=list)
    level: bool = True  # False in a map from elsewhere, which may be tilted
    inertial: bool = True  # False with no IMU: `map` is then not level, and there are no biases

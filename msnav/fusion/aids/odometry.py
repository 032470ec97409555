"""LiDAR or stereo odometry as an aid: what to fuse, what to reject, and when to anchor again."""

import math

import numpy as np

from msnav.core.measurements import OdometryUpdate
from msnav.fusion.aids import odometry_models as models
from msnav.fusion.filter import layout
from msnav.fusion.filter.inertial import InertialFilter
from msnav.fusion.filter.kalman import Gate, Observation
from msnav.fusion.settings import FusionSettings, SourceSettings
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.rotations import from_rotvec
from msnav.geometry.timescales import SECOND

GATE = Gate(soft=22.5, hard=150.0)  # the first is the 99.9 % point for six degrees of freedom
VELOCITY_GATE = Gate(soft=16.3, hard=100.0)
PATIENCE = SECOND  # for which all aiding may be rejected before the filter doubts itself
LONGEST_STEP = 2 * SECOND
PERIOD_STEPS = 300  # over which the source's usual time between poses is averaged
MOUNTING_WALK = 2e-5  # radians a root second
DRIFT_TIME = 200.0  # seconds in which a steady drift may change by its own size

# The lowest and the first factor on the variance of a source's translation, rotation and scale wander.
# Drift builds up over minutes, which the noise estimator's few seconds understate: hence the floors.
_WALKS = {"lidar": ((0.03, 1.0), (0.3, 1.0), (0.02, 0.1)), "stereo": ((1.0, 9.0), (2.0, 2.0), (1.0, 16.0))}
_LEAST_JITTER, _MOST_NOISE = 0.02, 1e4
_STEADY_PPM = 1000.0  # what a good LiDAR odometry holds its scale to
# A LiDAR odometry registers each scan against its map, and drifts only as that map is renewed. At a walk this
# hardly happens. Where a direction is well seen, a step's stated error is then that of its two poses, and the
# next step takes it back. Nor may the noise estimator raise the drift, or the IMU would pull the track away.
_WELL_SEEN = np.repeat((0.5, 0.1), 3)  # m/s and rad/s
_RENEWING_SPEED = 10.0  # m/s
_MOST_WALK = (0.15, 100.0)  # the factor on the drift's variance, at rest and from that speed on
# What drift there is at a walk is too slow for the IMU to see, so it moves the body along with the clone.
_MAP_DRIFT = 0.02  # metres a root metre: real carried scans drift by 0.5 to 2 % over 10 m
_NO_COVARIANCE = np.zeros((6, 6))


class OdometryAid:
    def __init__(self, ins: InertialFilter, name: str, index: int, settings: SourceSettings) -> None:
        self._ins, self._settings, self._against_map = ins, settings, name == "lidar"
        self.first = first = layout.BASE_SIZE + index * layout.SOURCE_SIZE
        self.first_group = groups = layout.BASE_GROUPS + index * layout.SOURCE_GROUPS
        self._step_groups = np.array([*range(groups, groups + layout.JITTER), 0, 0, 0])
        self._pose_groups = np.arange(groups + layout.JITTER, groups + layout.SOURCE_GROUPS)
        self._previous: OdometryUpdate | None = None
        self._period, self._steps = 0.0, 0
        self._map_from_source = Pose.identity()
        self._rejected_since: int | None = None

        self._free_noises(name)

        drift = math.radians(settings.drift_deg_km) * 1e-3
        mounting = [math.radians(settings.mounting_sigma_deg)] * 3
        sigmas = (
            models.WANDER_SIGMA * math.sqrt(ins.kalman.variance_factors[groups + layout.WANDER]),
            settings.scale_ppm * 1e-6,
            *mounting,
            *[drift] * 3,
            settings.clock_sigma_s,
        )
        kalman = ins.kalman
        kalman.add_noise(first + layout.SCALE_WANDER, np.array(sigmas) ** 2)
        kalman.rotations = np.append(kalman.rotations, first + layout.CLONE_ATTITUDE)
        kalman.map_vectors = np.append(kalman.map_vectors, first + layout.CLONE_POSITION)
        ins.walk[first + layout.MOUNTING : first + layout.MOUNTING + 3] = MOUNTING_WALK**2
        ins.walk[first + layout.DRIFT : first + layout.DRIFT + 3] = drift**2 / DRIFT_TIME

    def _free_noises(self, name: str) -> None:
        noise, groups, (shift, turn, wander) = self._ins.noise, self.first_group, _WALKS[name]
        if self._settings.mode == "velocity":  # never trusted beyond its protection level
            shift = (1.0, shift[1])
        # A source that is said to hold its scale or its attitude better than usual also wanders less.
        usual = getattr(FusionSettings(), name)
        steady = min(self._settings.scale_ppm / _STEADY_PPM, 1.0) ** 2
        straight = min(max(self._settings.drift_deg_km / usual.drift_deg_km, 0.1), 1.0) ** 2
        noise.free(groups + layout.WALK, 3, shift[0], _MOST_NOISE, shift[1])
        noise.free(groups + layout.WALK + 3, 3, straight * turn[0], _MOST_NOISE, straight * turn[1])
        noise.free(groups + layout.WANDER, 1, steady * wander[0], _MOST_NOISE, steady * wander[1])
        noise.free(groups + layout.JITTER, 7, _LEAST_JITTER, _MOST_NOISE)

    def fuse(self, update: OdometryUpdate) -> bool | None:
        """True if fused, False if rejected, None if the update only anchors the next one."""
        previous, self._previous = self._previous, update
        if previous is None or not update.valid or update.stamp - previous.stamp > LONGEST_STEP:
            self._anchor(update)
            return None
        measured, groups, gate = self._measure(previous, update)
        if self._ins.kalman.update(measured, groups, gate, relative=self._settings.mode != "pose"):
            self._ins.last_aided, self._rejected_since = update.stamp, None
            return True
        self._recover(update, measured, (update.stamp - previous.stamp) * 1e-9)
        return False

    def _measure(self, previous: OdometryUpdate, update: OdometryUpdate) -> tuple[Observation, Array, Gate]:
        kalman, recent, settings = self._ins.kalman, self._ins.recent, self._settings
        covariance = _NO_COVARIANCE if update.covariance is None else update.covariance
        dt = (update.stamp - previous.stamp) * 1e-9
        if settings.mode == "velocity":
            found = models.measure_velocity(kalman.x, recent, self.first, update.velocity, covariance, dt)
            return Observation(*found), self._step_groups[[0, 1, 2, 7, 8, 9]], VELOCITY_GATE
        if settings.mode == "pose":
            pose = self._map_from_source @ update.pose
            found = models.measure_pose(kalman.x, recent, self.first, pose.translation, pose.rotation)
            noise = np.diag(np.repeat((settings.pose_sigma_m, math.radians(settings.pose_sigma_deg)), 3))
            return Observation(found[0], found[1], noise), np.zeros(6, int), GATE
        before = previous.pose
        shift = (update.pose.translation - before.translation).dot(before.rotation)
        rotation = before.rotation.T.dot(update.pose.rotation)
        usual_dt = self._period if abs(dt - self._period) < 0.3 * dt else dt
        self._steps = min(self._steps + 1, PERIOD_STEPS)
        self._period += (dt - self._period) / self._steps
        jitter, renewal = _NO_COVARIANCE, 1.0
        if self._against_map and update.covariance is not None:
            covariance, jitter, renewal = self._against_a_map(covariance, update.velocity, math.hypot(*shift))
        rows, noise = models.predict_clone(
            kalman.x, self.first, shift, rotation, covariance, dt, usual_dt, renewal
        )
        kalman.predict(self.first, rows, noise, self._step_groups)
        found = models.measure_clone(kalman.x, recent, self.first, jitter * (0.5 * dt**2))
        return Observation(*found), self._pose_groups, GATE

    def _against_a_map(
        self, covariance: Array, velocity: Array, distance: float
    ) -> tuple[Array, Array, float]:
        """The part of a step's covariance that lasts, the part that does not, and the map's renewal."""
        kalman = self._ins.kalman
        renewal = min(math.hypot(*velocity) / _RENEWING_SPEED, 1.0)
        jitter = np.linalg.solve(np.eye(6) + covariance / _WELL_SEEN**2, covariance) * (1.0 - renewal**2)
        covariance = covariance - jitter
        most = _MOST_WALK[0] ** (1.0 - renewal) * _MOST_WALK[1] ** renewal
        self._ins.noise.cap(self.first_group + layout.WALK, 6, most)
        drift = (1.0 - renewal) * _MAP_DRIFT**2 * distance
        for axis in range(3):
            both = slice(axis, self.first + axis + 1, self.first)
            kalman.P[both, both] += drift
        # The turn's stated error is a measured one, so no variance factor may take it for less.
        factors = kalman.variance_factors[self._step_groups[3:6]]
        covariance[[3, 4, 5], [3, 4, 5]] /= np.minimum(factors, 1.0) ** renewal
        return covariance, jitter, renewal

    def _anchor(self, update: OdometryUpdate) -> None:
        kalman = self._ins.kalman
        rows, noise = models.clone(kalman.x, self._ins.recent, self.first)
        kalman.predict(self.first, rows, noise, self._pose_groups)
        clone = kalman.x[self.first : self.first + 6]
        self._map_from_source = Pose(from_rotvec(clone[3:]), clone[:3].copy()) @ update.pose.inverse()

    def _recover(self, update: OdometryUpdate, measured: Observation, dt: float) -> None:
        """After a run of rejections, blame the source while other aiding passes, and else the filter."""
        ins = self._ins
        if self._rejected_since is None:
            self._rejected_since = update.stamp
        else:
            ins.noise.grow(self.first_group, layout.SOURCE_GROUPS, 1.15)
        overdue = update.stamp - self._rejected_since >= PATIENCE
        if overdue and update.stamp - ins.last_aided >= PATIENCE:
            miss = float(np.linalg.norm(measured.residual[:3]))
            speed = miss / dt if self._settings.mode == "increments" else miss
            ins.reopen(self._rejected_since, position=speed, velocity=speed, tilt=0.02, heading=0.02)
            ins.last_aided = update.stamp
        if overdue or self._settings.mode != "pose":
            self._anchor(update)

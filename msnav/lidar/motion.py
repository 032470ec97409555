"""The front end's own motion model: it predicts each scan's pose and sweep from the IMU alone.

A small Kalman filter learns velocity, gravity and the IMU's biases from the registered scans. The map moves
with the estimate, so the pose's covariance starts afresh at each scan that is added to it.
"""

from __future__ import annotations

import math

import numpy as np

from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import STANDARD_GRAVITY
from msnav.lidar.dead_reckoning import GRAVITY, MAX_INTERVAL, POSITION, RATE, VELOCITY, ImuHistory, integrate
from msnav.lidar.deskew import Sweep
from msnav.lidar.integrity import FitQuality
from msnav.lidar.registration import difference

STEP = 0.001  # s between predicted poses
MAX_COAST = 10.0  # s between scans; over more, the pose is held and the velocity sought again
HALF_SWEEP_STEPS = 256  # the nearest is then within 3 mm at 30 m/s

# The error state, all in map axes but for the biases.
_P, _A, _V, _G, _BG, _BA = (slice(i, i + 3) for i in range(0, 18, 3))
UNKNOWN_SPEED = 20.0  # m/s
MAX_LOCKED_SIGMA = 0.7  # m/s
_START_SIGMAS = (0.0, 0.0, UNKNOWN_SPEED, 1.5, 0.015, 0.2)  # wide enough for a consumer IMU
_ANCHOR_VARIANCES = np.repeat((0.005, 3e-4), 3) ** 2  # of a registered pose against the map: m, rad
# Growth per root second, for a quiet IMU and for none. What the samples themselves show is added.
_WALKS = np.repeat((0.0, 3e-4, 0.02, 0.002, 5e-5, 0.002), 3)
_BLIND_WALKS = np.repeat((0.0, 0.06, 1.5, 0.0, 0.0, 0.0), 3)
SCALE_ERROR = 0.01  # of the gyro
TIMING_ERROR = 0.02  # s between the IMU's clock and the LiDAR's


class MotionModel:
    def __init__(self, imu: ImuHistory, body_from_lidar: Pose) -> None:
        self._imu = imu
        self._body_from_lidar = body_from_lidar
        self._state = np.vstack((np.eye(3), np.zeros((6, 3))))
        self._covariance = np.diag(np.repeat(_START_SIGMAS, 3) ** 2)
        self._levelled = False
        self.dt = 0.0  # s of the last step
        self._shake = 0.0  # m2/s3: how fast the predicted velocity's variance grows
        self.stamp: int | None = None
        self.adrift = True  # the velocity is too uncertain to tell what stands still from what moves
        self.blind_share = 0.0  # of the last step, for which the IMU had no samples
        self.anchor()

    @property
    def pose(self) -> Pose:
        """Map from body. The map's frame is the body's at the first scan."""
        return Pose(self._state[:3].copy(), self._state[POSITION].copy())

    @property
    def pose_covariance(self) -> Array:
        return self._covariance[:6, :6].copy()

    @property
    def up(self) -> Array:
        """In body axes; the body's z until the IMU has spoken."""
        up = -self._state[GRAVITY] @ self._state[:3]
        length = math.sqrt(up @ up)
        return up / length if length > 0.5 * STANDARD_GRAVITY else np.array((0.0, 0.0, 1.0))

    def predict(self, stamp: int, middle: float, half: float) -> Sweep:
        """Advance to ``stamp``, which is ``middle`` on the scan's own clock, and give the sweep around it."""
        before, margin = stamp if self.stamp is None else self.stamp, int(half * SECOND)
        times, values = self._imu.window(min(before, stamp - margin), stamp + margin, stamp)
        recent = np.abs(times) < 0.25
        if not self._levelled and recent.any():
            self._state[GRAVITY] = -self._state[:3] @ values[recent, 3:].mean(axis=0)
            self._levelled = True
        self.stamp, self.dt = stamp, max(stamp - before, 0) / SECOND
        if 0.0 < self.dt <= MAX_COAST:
            self._propagate(times, values)
        else:
            self.forget_velocity()
        if half <= 0.0:
            return Sweep.at_rest(self._body_from_lidar)
        return Sweep(middle - half, middle + half, self._sweep(times, values, half))

    def skew_variance(self, half_sweep: float) -> float:
        """What motion that the IMU misses, or gets wrong, adds to a position by bending the sweep."""
        return self._shake * half_sweep**3 / 3.0

    def sweep_change(self, pose: Pose, verdict: FitQuality) -> tuple[Array, Array]:
        """How a registered pose would change the velocity and angular rate of the sweep, in body axes."""
        innovation, change, _ = self._update(pose, verdict)
        return self._sweep_change(innovation, change)

    def correct(self, pose: Pose, verdict: FitQuality) -> tuple[Array, Array]:
        """Take a registered pose. Returns its ``sweep_change``."""
        innovation, change, covariance = self._update(pose, verdict)
        self._covariance = 0.5 * (covariance + covariance.T)
        state, rotation = self._state, pose.rotation
        state[:3] = 1.5 * rotation - 0.5 * rotation @ rotation.T @ rotation  # keeps it orthonormal
        state[POSITION] = pose.translation
        state[VELOCITY:RATE] += change[6:].reshape(4, 3)
        state[RATE] += innovation[3:] @ rotation / self.dt
        return self._sweep_change(innovation, change)

    def anchor(self) -> None:
        """Note that the map now holds a scan at the present pose."""
        self._covariance[:6], self._covariance[:, :6] = 0.0, 0.0
        self._covariance[range(6), range(6)] = _ANCHOR_VARIANCES
        self.adrift = bool(self._covariance[_V, _V].trace() > MAX_LOCKED_SIGMA**2)

    def forget_velocity(self) -> None:
        """Note that the prediction has proved wrong."""
        self._covariance[_V], self._covariance[:, _V] = 0.0, 0.0
        self._covariance[_V, _V] = UNKNOWN_SPEED**2 * np.eye(3)

    def _update(self, pose: Pose, verdict: FitQuality) -> tuple[Array, Array, Array]:
        """The innovation, the change of state and the new covariance.

        States along a direction that the scan does not show are held (a Schmidt update). Their variances are
        so large that the slightest false coupling, such as a bump in the road, would throw them far off.
        """
        covariance, information, rotation = self._covariance, verdict.information, self._state[:3]
        innovation = difference(pose, self.pose)
        gain = covariance[:, :6] @ np.linalg.solve(np.eye(6) + information @ covariance[:6, :6], information)
        shift, turn = verdict.unseen[:3, :3], verdict.unseen[3:, 3:]
        held = np.zeros((18, 18))
        held[_P, _P] = held[_V, _V] = held[_G, _G] = shift
        held[_A, _A] = turn
        held[_BG, _BG], held[_BA, _BA] = rotation.T @ turn @ rotation, rotation.T @ shift @ rotation
        change, shrinkage = gain @ innovation, gain @ covariance[:6]
        return innovation, change - held @ change, covariance - shrinkage + held @ shrinkage @ held.T

    def _sweep_change(self, innovation: Array, change: Array) -> tuple[Array, Array]:
        rotation = self._state[:3]
        return change[_V] @ rotation, self.blind_share * innovation[3:] @ rotation / self.dt - change[_BG]

    def _propagate(self, times: Array, values: Array) -> None:
        state, dt = self._state, self.dt
        rotation, velocity, rate = state[:3].copy(), state[VELOCITY].copy(), state[RATE].copy()
        path = np.empty((math.ceil(dt / STEP) + 1, 3, 4))
        self.blind_share = blind = integrate(times, values, -dt, 0.0, state, path)
        state[RATE] = rotations.to_rotvec(rotation.T @ state[:3]) / dt
        halfway, measured = path[len(path) // 2, :, :3], dt * (1.0 - blind)
        transition = np.eye(18)
        transition[_V, _A] = -rotations.skew(state[VELOCITY] - velocity - state[GRAVITY] * dt) * (1.0 - blind)
        transition[_V, _G] = measured * np.eye(3)
        transition[_V, _BA] = transition[_A, _BG] = -measured * halfway
        transition[_P, 3:] = 0.5 * dt * transition[_V, 3:]
        transition[_P, _V] = dt * np.eye(3)
        growth = (_WALKS**2 + blind * _BLIND_WALKS**2) * dt
        rate_change = state[RATE] - rate
        growth[_A] += np.sum((SCALE_ERROR * dt * state[RATE]) ** 2 + (TIMING_ERROR * rate_change) ** 2)
        if (
            len(times) > 2
        ):  # noise, vibration and motion between the samples all show in their second differences
            roughness = np.mean(np.diff(values, 2, axis=0) ** 2, axis=0) / 6.0
            interval = min((times[-1] - times[0]) / (len(times) - 1), MAX_INTERVAL)
            growth[3:9] += np.repeat(roughness.reshape(2, 3).max(axis=1), 3) * interval * measured
        self._shake = float(growth[_V].max()) / dt
        noise = np.diag(growth)
        noise[_P, _P] = noise[_V, _V] * dt**2 / 3.0
        noise[_P, _V] = noise[_V, _P] = noise[_V, _V] * dt / 2.0
        self._covariance = transition @ self._covariance @ transition.T + noise

    def _sweep(self, times: Array, values: Array, half: float) -> Array:
        local = self._state.copy()
        local[[VELOCITY, GRAVITY]] = local[[VELOCITY, GRAVITY]] @ local[:3]
        local[:3], local[POSITION] = np.eye(3), 0.0
        back, ahead = np.empty((2, HALF_SWEEP_STEPS + 1, 3, 4))
        integrate(times, values, 0.0, -half, local.copy(), back)
        integrate(times, values, 0.0, half, local, ahead)
        path = np.concatenate((back[:0:-1], ahead)).reshape(-1, 4) @ self._body_from_lidar.matrix
        return path.astype(np.float32).reshape(-1, 3, 4)

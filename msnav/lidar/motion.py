"""The front end's own filter: it predicts each scan's pose and sweep, and learns from the registered pose.

It estimates the velocity, the IMU's errors and clock, and gravity in the map. The map moves with the
estimate, so the pose's covariance starts afresh at each scan that is added to it.
"""

from __future__ import annotations

import math

import numpy as np

from msnav.geometry import rotations, wgs84
from msnav.geometry.algebra import cross
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.ins.alignment import level
from msnav.ins.error_model import ImuErrors
from msnav.ins.mechanization import GAP
from msnav.ins.settings import ImuSettings
from msnav.ins.state import (
    ACCEL_BIAS,
    ATTITUDE,
    GYRO_BIAS,
    INERTIAL_SIZE,
    POSITION,
    RATE,
    RECENT_SIZE,
    ROUGHNESS,
    VELOCITY,
    make_earth,
    pose_of,
)
from msnav.lidar.deskew import Sweep
from msnav.lidar.integrity import FitQuality
from msnav.lidar.prediction import (
    CLOCK,
    GRAVITY,
    SIZE,
    ErrorGrowth,
    ImuHistory,
    inertial_step,
    inertial_sweep,
    steady_step,
    steady_sweep,
)
from msnav.lidar.separation import SeparationMonitor

_P, _V, _A, _BA, _BG, _G = (
    slice(i, i + 3) for i in (POSITION, VELOCITY, ATTITUDE, ACCEL_BIAS, GYRO_BIAS, GRAVITY)
)
_POSE = np.r_[_P, _A]
_POSE_BLOCK = np.ix_(_POSE, _POSE)
_EYE = np.eye(3)

MAX_COAST = 10.0  # s between scans; over more, the pose is held and the velocity sought again
MAX_CLOCK_OFFSET = 0.1  # s
UNKNOWN_SPEED = 20.0  # m/s
MAX_LOCKED_SIGMA = 1.5  # m/s
MAX_UNKNOWN = 2.0  # s for which a velocity that has proved wrong is kept; it then fades within a second
LEVELLING_SIGMA = 1.5  # m/s2: the body may accelerate while its first samples are taken for gravity
ANCHOR_SIGMAS = np.repeat((0.005, 3e-5), 3)  # of a registered pose against the map: m, rad
# What no data sheet holds, per root second: the map bends, and the Earth's rate is left to the gyro's bias.
GRAVITY_WALK, GYRO_BIAS_WALK = 0.002, 2e-5
ROOM_SPEED = 0.5  # m/s RMS over a second, of a body that stays in a small space
TUNNEL_BEND = 0.01  # rad by which the map may turn for each metre of error along an unseen direction
MAP_BEND = 0.3  # of a scan's variance of tilt, that stays in the map for each metre of travel
STEADY_WALKS = (1.5, 0.06)  # of the velocity and the attitude with no IMU, per root second
BLIND_TAILS = 2.5  # on the sigmas, when the pose is sought
GATE = 12.0  # chi-squared for three degrees of freedom, at 99.3 %
MISFIT_MEMORY, SHAKE_MEMORY = 10.0, 3.0  # scans
MAX_EXCESS, MAX_RATIO = 10.0, 3.0  # bounds on one step of that: on the surprise, and on (P + R) / P
BIAS_SHARE = 0.2  # of a surprise, that may be a bias beyond the settings


class MotionModel:
    def __init__(self, imu: ImuHistory, settings: ImuSettings | None, body_from_lidar: Pose) -> None:
        self._imu, self._body_from_lidar = imu, body_from_lidar
        settings = settings or ImuSettings()
        errors = ImuErrors.of(settings)
        self._white, self._walk = errors.white, np.r_[errors.walk, [GRAVITY_WALK**2] * 3, 0.0]
        self._walk[_BG] += GYRO_BIAS_WALK**2
        self._state, self._recent = np.zeros(SIZE), np.zeros(RECENT_SIZE)
        self._covariance = np.diag(np.r_[errors.prior, np.zeros(3), settings.clock_sigma_s**2])
        self._covariance[_BG, _BG] += wgs84.EARTH_RATE**2 * _EYE
        self._level_from_map: Array | None = None
        self._rate = np.zeros(3)  # over the last step, in body axes
        self._bend = np.zeros((SIZE, 3))  # the covariance of the state with the map's last turn
        self._misfit = np.zeros(2)  # variance a second that the model has lately lacked: velocity, attitude
        self._shake = np.zeros(2)  # the variance that the sweep's velocity and attitude gain a second
        self._lost_for: float | None = None  # s since the velocity proved wrong, while it is not found again
        self.separation = SeparationMonitor()
        self.pose = Pose.identity()  # map from body. The map's frame is the body's at the first scan
        self.stamp: int | None = None
        self.dt = 0.0  # s of the last step
        self.blind = True  # the last step was predicted without the IMU
        self.adrift = True  # the velocity is too uncertain to tell what stands still from what moves
        self._covariance[_V, _V] = UNKNOWN_SPEED**2 * _EYE
        self.anchor()

    @property
    def pose_covariance(self) -> Array:
        return self._covariance[_POSE_BLOCK]

    @property
    def search_covariance(self) -> Array:
        """Where to look for the pose. With no IMU, a swerve or a late stamp gives the errors long tails."""
        return self.pose_covariance * (BLIND_TAILS**2 if self.blind else 1.0)

    @property
    def clock_offset(self) -> int:
        """The IMU's stamp of an instant, less the LiDAR's."""
        return round(self._state[CLOCK] * SECOND)

    @property
    def up(self) -> Array:
        """In body axes; the body's z until the IMU has spoken."""
        return _EYE[2] if self._level_from_map is None else self._level_from_map[2] @ self.pose.rotation

    def is_unknown(self, directions: Array) -> Array:
        """Whether the speed is unknown along each of (n, 3) directions in the map."""
        return ((directions @ self._covariance[_V, _V]) * directions).sum(axis=1) > MAX_LOCKED_SIGMA**2

    def may_be_still(self, directions: Array) -> Array:
        """Whether a speed of zero is plausible along each of (n, 3) directions in the map."""
        variances = ((directions @ self._covariance[_V, _V]) * directions).sum(axis=1)
        return (directions @ self._state[_V]) ** 2 < 4.0 * variances

    def predict(self, stamp: int, middle: float, half: float) -> Sweep:
        """Advance to ``stamp``, which is ``middle`` on the scan's own clock, and give the sweep around it."""
        before = stamp if self.stamp is None else self.stamp
        self.stamp, self.dt = stamp, max(stamp - before, 0) / SECOND
        now, margin = stamp + self.clock_offset, int(half * SECOND)
        if self._level_from_map is None:
            self._level(now, margin)
        earth = self._earth()
        if 0.0 < self.dt <= MAX_COAST:
            self._propagate(earth, now - (stamp - before), now)
        elif before != stamp:
            self.forget_velocity()
        if half <= 0.0:
            return Sweep.at_rest(self._body_from_lidar)
        imu = self._imu
        if self._level_from_map is not None and imu.spans(now - margin, now + margin):
            knots = inertial_sweep(
                self._state, self._recent, earth, imu.stamps, imu.samples, imu.size, now, margin
            )
        else:
            knots = steady_sweep(self._state, self._rate, half)
        return Sweep.through(middle - half, middle + half, knots @ self._body_from_lidar.matrix)

    def skew_variances(self, half_sweep: float, lever: float) -> Array:
        """(6,) what motion that the IMU misses, or gets wrong, adds to a pose by bending the sweep."""
        turn = self._shake[1] * half_sweep / 6.0  # the mean of a random walk to either side
        return np.array((self._shake[0] * half_sweep**3 / 3.0 + turn * lever**2, turn)).repeat(3)

    def sweep_change(self, quality: FitQuality, assumed: Array) -> tuple[Array, Array]:
        """How a registration would change the velocity and angular rate of the sweep, in body axes."""
        return self._sweep_change(self._update(quality, assumed)[0])

    def correct(self, quality: FitQuality, assumed: Array) -> tuple[Array, Array]:
        """Take a registration. Returns its ``sweep_change``."""
        change, covariance = self._update(quality, assumed)
        if not self.adrift:
            self._learn_misfit(quality)
        self._covariance = 0.5 * (covariance + covariance.T)
        if self.blind and not self.adrift:  # the body moves within a sweep much as it does between them
            jolts = np.array((change[_V] @ change[_V], change[_A] @ change[_A])) / self.dt
            self._shake += (jolts - self._shake) / SHAKE_MEMORY
        self._rate += change[_A] @ self.pose.rotation / self.dt
        self._apply(change + self.separation.correct(change))
        return self._sweep_change(change)

    def restrain(self, unseen: Array) -> None:
        """Keep the speed plausible for a small space, along the (3, 3) projection that the scan leaves open.

        A speed of zero is fused so loosely that it matters only once the IMU has lost the speed.
        """
        information, spread = unseen * (self.dt / ROOM_SPEED**2), self._covariance[_V, _V]
        velocity = unseen @ self._state[_V]
        if velocity @ np.linalg.solve(spread + ROOM_SPEED**2 * _EYE, velocity) < GATE:
            gain = self._covariance[:, _V] @ np.linalg.solve(_EYE + information @ spread, information)
            shrinkage = gain @ self._covariance[_V]
            self._covariance = self._covariance - 0.5 * (shrinkage + shrinkage.T)
            self._apply(-gain @ velocity)

    def anchor(self, quality: FitQuality | None = None) -> None:
        """Note that the map now holds a scan at this pose, which defines it in the unseen directions.

        New ground inherits a part of the scan's error of attitude. So the map bends, and takes the velocity
        and gravity with it. Were gravity fixed in the map, that would pass for an acceleration.
        """
        kept = np.zeros((6, 6)) if quality is None else np.eye(6) - quality.unseen
        if quality is None or quality.unseen.any():
            self._covariance[_POSE] = kept @ self._covariance[_POSE]
            self._covariance[:, _POSE] = self._covariance[:, _POSE] @ kept.T
        self._covariance[_POSE, _POSE] += ANCHOR_SIGMAS**2
        self._bend = np.zeros((SIZE, 3))
        if quality is not None and self._level_from_map is not None:
            up, travel = self._level_from_map[2], math.hypot(*self._state[_V]) * self.dt
            turning = self._turning()
            tilt = (_EYE - np.outer(up, up)) @ kept[3:, 3:]
            self._bend = turning @ tilt @ quality.covariance[3:, 3:] @ tilt.T * (MAP_BEND * travel)
            self._covariance += self._bend @ turning.T
        self.adrift = bool(self._covariance[_V, _V].trace() > MAX_LOCKED_SIGMA**2)

    def forget_velocity(self) -> None:
        """Note that the prediction has proved wrong."""
        self._covariance[_V], self._covariance[:, _V] = 0.0, 0.0
        self._covariance[_V, _V] = UNKNOWN_SPEED**2 * _EYE
        self._lost_for = self._lost_for or 0.0
        self.separation.reset()

    def _turning(self) -> Array:
        """(SIZE, 3): how the state changes if the map turns under it."""
        turning = np.zeros((SIZE, 3))
        turning[_A], turning[_V] = _EYE, -rotations.skew(self._state[_V])
        if self._level_from_map is not None:
            turning[_G] = wgs84.STANDARD_GRAVITY * rotations.skew(self._level_from_map[2])
        return turning

    def _level(self, now: int, margin: int) -> None:
        samples = self._imu.between(now - GAP, now + margin)
        if len(samples) and np.linalg.norm(force := samples[:, 3:].mean(axis=0)) > 0.0:
            self._level_from_map = axes = level(force) @ self.pose.rotation.T
            self._covariance[_G, _G] = LEVELLING_SIGMA**2 * axes[:2].T @ axes[:2]
            self._recent[RATE : RATE + 3] = samples[-1, :3]
            if len(samples) > 2:  # as the mechanization would have measured it by now
                bends = np.diff(samples, 2, axis=0) ** 2 / 6.0
                self._recent[ROUGHNESS : ROUGHNESS + 6] = (
                    bends.mean(axis=0) * (GAP + margin) / SECOND / len(samples)
                )

    def _earth(self) -> Array:
        earth = _LEVEL_EARTH.copy()
        if self._level_from_map is not None:
            earth[3:7] = rotations.to_quaternion(_ECEF_FROM_LEVEL @ self._level_from_map)
        return earth

    def _propagate(self, earth: Array, start: int, end: int) -> None:
        state, dt, before = self._state, self.dt, self.pose
        self.blind = self._level_from_map is None or not self._imu.spans(start, end)
        self._fade_unknown_velocity()
        if self.blind:
            growth, walks = steady_step(state, self._rate, dt), np.square(STEADY_WALKS)
            self._recent[RATE : RATE + 3] = self._rate
            self.separation.reset()
        else:
            growth = inertial_step(state, self._recent, earth, self._white, self._imu, start, end)
            growth.noise[range(SIZE), range(SIZE)] += self._walk * dt
            self.separation.predict(growth, self._covariance, dt)
            walks = np.zeros(2)
        self.pose = pose_of(state)
        self._rate = rotations.to_rotvec(before.rotation.T @ self.pose.rotation) / dt
        noise = growth.noise + _random_walk(walks + self._misfit, dt)
        if not self.blind:
            self._shake = np.array((noise.diagonal()[_V].max(), growth.noise.diagonal()[_A].max())) / dt
        self._covariance = ErrorGrowth(growth.transition, noise).applied_to(self._covariance)

    def _fade_unknown_velocity(self) -> None:
        """Where nothing is known of the speed, integrating the IMU's errors would only run away."""
        if self._lost_for is None:
            return
        variances, axes = np.linalg.eigh(self._covariance[_V, _V])
        unknown = axes[:, variances > (0.5 * UNKNOWN_SPEED) ** 2]
        self._lost_for = self._lost_for + self.dt if unknown.size else None
        if self._lost_for and self._lost_for > MAX_UNKNOWN:
            self._state[_V] -= (1.0 - math.exp(-self.dt)) * unknown @ (self._state[_V] @ unknown)

    def _update(self, quality: FitQuality, assumed: Array) -> tuple[Array, Array]:
        """The change of state and the new covariance.

        States along a direction that the scan does not show are held (a Schmidt update). Their variances are
        so large that the slightest false coupling, such as a bump in the road, would throw them far off.
        Along such a direction the step is only lengthened by ``assumed``, and is trusted no more for it.
        The pose has to fit the map, errors and all; what that adds to its turn is a turn of the map.
        """
        covariance, rotation = self._widened_to_explain(quality), self.pose.rotation
        across = covariance[:, _POSE]
        weight = _innovation_weight(across[_POSE], quality.information)
        gain = across @ weight
        change, shrinkage = gain @ quality.correction, gain @ across.T
        if not quality.unseen.any():
            return change, covariance - shrinkage
        shift, turn = quality.unseen[:3, :3], quality.unseen[3:, 3:]
        held = np.zeros((SIZE, SIZE))
        held[_P, _P] = held[_V, _V] = held[_G, _G] = shift
        held[_A, _A] = turn
        held[_BG, _BG], held[_BA, _BA] = rotation.T @ turn @ rotation, rotation.T @ shift @ rotation
        loose = (
            across[_POSE] + np.diag((0, 0, 0, 1, 1, 1)) * TUNNEL_BEND**2 * (shift * covariance[_P, _P]).sum()
        )
        fitted = loose @ _innovation_weight(loose, quality.map_information) @ quality.correction
        turn_of_map = (_EYE - turn) @ (fitted[3:] - change[_A])
        change[_P] = fitted[:3]
        change += self._turning() @ turn_of_map - held @ (
            change - self._bend @ weight[3:] @ quality.correction
        )
        change[_P] += assumed
        change[_V] += assumed / self.dt
        return change, covariance - shrinkage + held @ shrinkage @ held.T

    def _widened_to_explain(self, quality: FitQuality) -> Array:
        """An innovation beyond the gate is a jolt that the IMU missed. Little of it passes for a bias."""
        covariance, innovation = self._covariance, quality.correction
        spread = self.pose_covariance + quality.covariance
        if np.all(innovation**2 < spread.diagonal()) and not quality.unseen.any():
            return covariance
        for part, block in ((_P, slice(0, 3)), (_A, slice(3, 6))):
            surprise = innovation[block] @ np.linalg.solve(spread[block, block], innovation[block])
            if surprise > GATE:
                jolt, drift = np.zeros((2, SIZE))
                seen = innovation[block] - quality.unseen[block, block] @ innovation[block]
                jolt[part] = error = seen * math.sqrt(1.0 - GATE / surprise)
                if part == _P:
                    jolt[_V] = error / self.dt
                else:
                    drift[_BG] = BIAS_SHARE * error @ self.pose.rotation / self.dt
                covariance = covariance + np.outer(jolt, jolt) + np.outer(drift, drift)
        return covariance

    def _learn_misfit(self, quality: FitQuality) -> None:
        """Move the added process noise a step toward the likeliest value, by Fisher's scoring.

        Vibration, cross-axis errors and a mounting that is slightly off all show here, and in no setting.
        """
        weight = _innovation_weight(self.pose_covariance, quality.information)
        weighted = weight @ quality.correction
        for k, growth in enumerate((self.dt**3, self.dt)):
            block = slice(3 * k, 3 * k + 3)
            expected = weight[block, block].trace() + 1e-9
            excess = min(weighted[block] @ weighted[block] / expected - 1.0, MAX_EXCESS)
            spread = self.pose_covariance[block, block].diagonal().min()
            step = excess * min(3.0 / expected, MAX_RATIO * spread) / (growth * MISFIT_MEMORY)
            self._misfit[k] = max(self._misfit[k] + step, 0.0)

    def _apply(self, change: Array) -> None:
        state, rotation = self._state, rotations.from_rotvec(change[_A]) @ self.pose.rotation
        state[:INERTIAL_SIZE] += change[:INERTIAL_SIZE]
        state[_A] = rotations.to_rotvec(rotation)
        state[CLOCK] = min(max(state[CLOCK] + change[CLOCK], -MAX_CLOCK_OFFSET), MAX_CLOCK_OFFSET)
        if self._level_from_map is not None:
            tilt = np.array(cross(self._level_from_map[2], change[_G])) / wgs84.STANDARD_GRAVITY
            self._level_from_map = self._level_from_map @ rotations.from_rotvec(tilt)
        self.pose = pose_of(state)

    def _sweep_change(self, change: Array) -> tuple[Array, Array]:
        rotation = self.pose.rotation
        return change[_V] @ rotation, change[_A] @ rotation / self.dt if self.blind else -change[_BG]


_LEVEL_EARTH = make_earth(None)
_ECEF_FROM_LEVEL = rotations.from_quaternion(_LEVEL_EARTH[3:7])


def _innovation_weight(prior: Array, information: Array) -> Array:
    """(P + R)^-1, written so that R may be infinite."""
    return np.linalg.solve(np.eye(6) + information @ prior, information)


def _random_walk(growth: Array, dt: float) -> Array:
    """The noise of a step in which the velocity and the attitude gain these variances a second."""
    noise, (velocity, attitude) = np.zeros((SIZE, SIZE)), growth
    noise[_P, _P], noise[_V, _V] = velocity * dt**3 / 3.0 * _EYE, velocity * dt * _EYE
    noise[_P, _V] = noise[_V, _P] = velocity * dt**2 / 2.0 * _EYE
    noise[_A, _A] = attitude * dt * _EYE
    return noise

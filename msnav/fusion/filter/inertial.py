"""The filter around the mechanization: prediction, output, and the ways to start again when lost."""

import math
from dataclasses import dataclass, field

import numpy as np

from msnav.core.estimates import Estimate
from msnav.core.imu_buffer import ImuBuffer
from msnav.fusion.filter import layout
from msnav.fusion.filter.extrapolation import body_at
from msnav.fusion.filter.kalman import KalmanFilter
from msnav.fusion.filter.noise import NoiseEstimator
from msnav.geometry import rotations, wgs84
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_block, matmul, matvec, norm, put, transpose
from msnav.geometry.pose import Pose
from msnav.geometry.rotations import skew
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.ins import state
from msnav.ins.error_model import MAX_STEP, UNSEEN, ImuErrors, propagate
from msnav.ins.settings import ImuSettings
from msnav.ins.state import ACCEL_BIAS, ACCELERATION, ATTITUDE, GYRO_BIAS, POSITION, RATE, VELOCITY

UNKNOWN_HEADING = math.pi**2 / 3.0  # the variance of a uniform angle
VIBRATION_FACTOR = 0.2  # the first guess at how much of the samples' scatter turns into drift
_GRAVITY_SIGMA = 0.02  # of normal gravity at an unknown place
_CLOCK_TIME = 1000.0  # seconds in which a clock may wander by as much as it was off at the start
_NONLINEAR_HEADING = math.radians(3.0) ** 2
_RECOVERY = 5 * SECOND  # after a gap in the samples
_MANOEUVRE_TIME = 4.0  # seconds for which an acceleration of unknown direction lasts
# Scale errors are not constant, so a sensor is noisier in motion. As shares of its stated scale error, these
# are noise densities (root seconds) for each m/s^2 of acceleration and each rad/s of rate.
_NONLINEARITY = np.array((1.0, 0.1))

ESTIMATE_SIZE = state.FULL_SIZE + 9 + 15 * 15

# Notes for the smoother.
OUTPUT = 0  # the stamp's seconds and nanoseconds, what `_output` returns, and the clock's row of P
REOPENED = 1  # the stamp, the seconds for which the filter had gone wrong, and the variances that it admitted
SETTLED = 2  # x and P, at the output from which the smoother's result stands

_GROUPS = np.array(
    [
        *range(layout.IMU_WHITE, layout.IMU_VIBRATION + 6),
        *[layout.FIXED] * 6,
        *np.repeat((layout.IMU_MOTION, layout.IMU_MOTION + 1), 3),
    ]
)


@dataclass(frozen=True, eq=False)
class Start:
    stamp: int
    frame: LocalFrame | None
    pose: Pose
    velocity: Array
    sigmas: Array  # (9,) position, velocity, attitude
    heading_known: bool
    angular_rate: Array = field(default_factory=lambda: np.zeros(3))


@kernel
def _output(x: Array, recent: Array, covariance: Array) -> tuple[Array, Array]:
    """An estimate's numbers as ``estimate_from`` takes them, and the (15, n) covariance with the state."""
    position, velocity, attitude, moving = body_at(x, recent, 0.0)
    jacobian = np.zeros((15, len(x)))
    add_block(jacobian, 0, 0, moving, 1.0)
    for i in range(9, 15):
        jacobian[i, i] = 1.0
    arm = matvec(attitude, x[layout.LEVER_ARM : layout.LEVER_ARM + 3])  # zero where the lever arm is stated
    add_block(jacobian, POSITION, ATTITUDE, skew(arm), -1.0)
    add_block(jacobian, POSITION, layout.LEVER_ARM, attitude, 1.0)
    JP, numbers = matmul(jacobian, covariance), np.empty(ESTIMATE_SIZE)
    put(numbers, 0, x[: state.FULL_SIZE])
    put(numbers, POSITION, position + arm)
    put(numbers, VELOCITY, velocity)
    put(numbers, ATTITUDE, recent[RATE : RATE + 3])
    put(numbers, state.FULL_SIZE, attitude.ravel())
    put(numbers, state.FULL_SIZE + 9, matmul(jacobian, transpose(JP)).ravel())
    return numbers, JP


@kernel
def _with_motion_noise(G: Array, recent: Array, shares: Array, dt: float) -> Array:
    """The (9, 18) noise of a step, with six more columns for what grows with acceleration and with rate."""
    wider = np.zeros((9, G.shape[1] + 6))
    add_block(wider, 0, 0, G, 1.0)
    pushed, turned = norm(recent[ACCELERATION : ACCELERATION + 3]), norm(recent[RATE : RATE + 3])
    for i in range(6):
        wider[VELOCITY + i, G.shape[1] + i] = (shares[0] * pushed if i < 3 else shares[1] * turned) * dt**0.5
    return wider


@kernel
def _add_second_order(P: Array, recent: Array, dt: float) -> None:
    """What the linear model leaves out while the attitude is far from known, after a gap in the samples.

    Products of two attitude errors turn the acceleration and gravity. They are taken to last for a second.
    """
    tilt = min(P[ATTITUDE, ATTITUDE] + P[ATTITUDE + 1, ATTITUDE + 1], 1.0) * wgs84.STANDARD_GRAVITY**2
    yaw, pushed = min(P[ATTITUDE + 2, ATTITUDE + 2], 1.0), norm(recent[ACCELERATION : ACCELERATION + 3])
    for i in range(2):
        P[VELOCITY + i, VELOCITY + i] += yaw * (yaw * pushed**2 + tilt) * dt
    P[VELOCITY + 2, VELOCITY + 2] += (tilt / wgs84.STANDARD_GRAVITY) ** 2 * dt


def estimate_from(stamp: int, numbers: Array) -> Estimate:
    """From the state with the angular rate in the attitude's place, the attitude, and the covariance."""
    v = numbers.reshape(-1, 3)
    return Estimate(
        stamp,
        Pose(v[10:13], v[0]),
        v[1],
        v[2],
        v[3],
        v[4],
        v[5],
        v[6],
        v[13:].reshape(15, 15),
        v[7:10].ravel(),
    )


class InertialFilter:
    """Each correction goes straight into the state that the mechanization carries on from."""

    def __init__(self, start: Start, imu: ImuSettings, sources: int, keep_record: bool) -> None:
        size = layout.BASE_SIZE + sources * layout.SOURCE_SIZE
        groups = layout.BASE_GROUPS + sources * layout.SOURCE_GROUPS
        self.kalman = KalmanFilter(state.make_state(start.pose, start.velocity, size), groups, keep_record)
        self.kalman.rotations, self.kalman.map_vectors = np.array([ATTITUDE]), np.array([POSITION, VELOCITY])
        self.noise = NoiseEstimator(self.kalman, start.stamp)
        self.noise.free(layout.IMU_WHITE, 6, 1.0, 1e4)
        self.noise.free(layout.IMU_VIBRATION, 6, 0.1, 3.0, VIBRATION_FACTOR)
        self.noise.free(layout.IMU_MOTION, 2, 0.03, 10.0)
        self.errors = ImuErrors.of(imu)
        self.stamp, self.frame, self.heading_known = start.stamp, start.frame, start.heading_known
        self.earth = state.make_earth(start.frame, start.pose.translation)
        self.up: Array | None = None  # in a map that may not be level
        self.recent = np.zeros(state.RECENT_SIZE)
        self.walk = np.zeros(size)  # variance that each state gains a second
        self.walk[: state.INERTIAL_SIZE] = self.errors.walk
        self.walk[layout.CLOCK] = imu.clock_sigma_s**2 / _CLOCK_TIME
        self.last_aided = start.stamp  # when a measurement of position or velocity last passed its gate
        self._nonlinearity = _NONLINEARITY * np.array((imu.accel_scale_ppm, imu.gyro_scale_ppm)) * 1e-6
        self._recovered_at = self.lost_since = self.lost_at = 0
        self.pivot = np.zeros(3)  # the point of the body that is tracked while the heading is provisional
        self._set_prior(start, imu.clock_sigma_s)

    def _set_prior(self, start: Start, clock_sigma: float) -> None:
        kalman = self.kalman
        kalman.add_noise(0, self.errors.prior)
        kalman.add_noise(state.ACCEL_CROSS, self.errors.cross_axis)
        kalman.add_noise(0, start.sigmas**2)
        if start.frame is None:  # the Earth's rate and the true gravity then look like biases
            kalman.add_noise(ACCEL_BIAS, np.repeat((_GRAVITY_SIGMA, wgs84.EARTH_RATE), 3) ** 2)
        # The start is on the other sensors' clock, so a late IMU was a little further back.
        per_second = np.zeros(len(kalman.x))
        per_second[layout.CLOCK], per_second[:3] = 1.0, -start.velocity
        per_second[ATTITUDE : ATTITUDE + 3] = -start.pose.rotation @ start.angular_rate
        self.recent[RATE : RATE + 3] = start.angular_rate
        kalman.P += clock_sigma**2 * np.outer(per_second, per_second)

    def predict(self, buffer: ImuBuffer, stamp: int) -> None:
        kalman = self.kalman
        while self.stamp < stamp:
            start, end = self.stamp, min(stamp, self.stamp + MAX_STEP)
            rows, noise = propagate(
                kalman.x, self.recent, self.earth, self.errors.white,
                buffer.stamps, buffer.samples, buffer.size, start, end,
            )  # fmt: skip
            noise = _with_motion_noise(noise, self.recent, self._nonlinearity, (end - start) * 1e-9)
            kalman.predict(0, rows, noise, _GROUPS)
            kalman.add_noise(0, self.walk, (end - start) * 1e-9)
            if noise[VELOCITY, UNSEEN + 3]:
                self._recovered_at = end + _RECOVERY
            if end < self._recovered_at:
                _add_second_order(kalman.P, self.recent, (end - start) * 1e-9)
            if not self.heading_known:
                self._add_heading_noise((end - start) * 1e-9)
            self.stamp = end

    def _add_heading_noise(self, dt: float) -> None:
        """Until north is known, acceleration and the Earth's rate may point anywhere in the level plane."""
        pushed = self.recent[ACCELERATION] ** 2 + self.recent[ACCELERATION + 1] ** 2
        tipped = (2.0 * wgs84.EARTH_RATE) ** 2 * 60.0
        self.kalman.add_noise(VELOCITY, dt * np.array((*[pushed * _MANOEUVRE_TIME] * 2, 0.0, tipped, tipped)))

    def set_heading(self, angle: float, sigma: float) -> None:
        """Turn the body about the vertical through the pivot, to a heading known within ``sigma``."""
        kalman, turn, before = self.kalman, rotations.from_rpy(0.0, 0.0, angle), self.pose.rotation
        arm = turn @ before @ self.pivot
        kalman.x[:3] += before @ self.pivot - arm
        kalman.x[ATTITUDE : ATTITUDE + 3] = rotations.to_rotvec(turn @ before)
        self.recent[ACCELERATION : ACCELERATION + 3] = turn @ self.recent[ACCELERATION : ACCELERATION + 3]
        F, G = np.eye(9), np.zeros((9, 1))
        F[ATTITUDE:, ATTITUDE:] = turn
        G[[POSITION, POSITION + 1, ATTITUDE + 2], 0] = sigma * arm[1], -sigma * arm[0], sigma
        kalman.predict(0, F, G, np.zeros(1, int))
        # The bias learnt so far has soaked up the Earth's rate, taken in the wrong direction.
        soaked = np.minimum(self.errors.prior[GYRO_BIAS : GYRO_BIAS + 3], (2.0 * wgs84.EARTH_RATE) ** 2)
        kalman.add_noise(GYRO_BIAS, soaked)
        self.heading_known = True

    def reopen(self, since: int, position: float, velocity: float, tilt: float, heading: float) -> None:
        """Admit errors of these sizes, which have built up unseen since a stamp."""
        variances = np.array((position,) * 3 + (velocity,) * 3 + (tilt, tilt, heading)) ** 2
        self.kalman.add_noise(0, variances)
        self.lost_since, self.lost_at = since, self.stamp
        self.kalman.record.note(
            REOPENED, divmod(self.stamp, SECOND), (self.stamp - since) / SECOND, variances
        )

    def note_settled(self) -> None:
        """Call it right after an ``estimate``."""
        self.kalman.record.note(SETTLED, self.kalman.x, self.kalman.P)

    @property
    def pose(self) -> Pose:
        """The pose on the IMU's clock."""
        return state.pose_of(self.kalman.x)

    def estimate(self) -> Estimate:
        kalman = self.kalman
        numbers, JP = _output(kalman.x, self.recent, kalman.P)
        estimate = estimate_from(self.stamp, numbers)
        if not self.heading_known:  # the body may lie anywhere on a circle round the pivot
            arm = estimate.pose.rotation[:2] @ self.pivot
            estimate.pose.translation[:2] += arm
            estimate.covariance[[0, 1], [0, 1]] += 0.5 * arm @ arm
            estimate.covariance[ATTITUDE + 2, ATTITUDE + 2] += UNKNOWN_HEADING
        estimate.up = self.up
        if kalman.record.keep:
            kalman.record.note(OUTPUT, divmod(self.stamp, SECOND), numbers, JP, kalman.P[layout.CLOCK])
        if estimate.covariance[ATTITUDE + 2, ATTITUDE + 2] > _NONLINEAR_HEADING and self.heading_known:
            # A turn by a also draws the position toward its pivot, by a^2 / 2 of the distance.
            east, north = estimate.covariance[:2, ATTITUDE + 2]
            estimate.covariance[:2, :2] += 0.75 * np.outer((north, -east), (north, -east))
        return estimate

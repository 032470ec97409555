"""What wheels tell: the vehicle moves along its forward axis, at the odometer's speed.

With the mounting C (body from vehicle) and the vehicle's origin o in the body, its velocity in m/s is

    u = C' (R' v + w x o)

The odometer reads (1 + scale) u[0]. The non-holonomic constraint is that nothing is left of u[1] and u[2]
once these are allowed for, with the rate w and the specific force f in the vehicle's axes:

    sideways   w[2] axle + w[0] roll arm + u[0] slip f[1]       the tyres' slip angle grows with their load
    upward     w[1] pitch arm + u[0] squat f[0]                 and the body pitches on its springs

Wheels that can drive sideways report that speed, and it takes the place of the zero.
"""

import math

import numpy as np

from msnav.core.measurements import WheelSpeed
from msnav.fusion.filter import layout
from msnav.fusion.filter.extrapolation import body_velocity_at
from msnav.fusion.filter.inertial import InertialFilter
from msnav.fusion.filter.kalman import Gate, Observation
from msnav.fusion.settings import VehicleSettings
from msnav.geometry import rotations
from msnav.geometry.algebra import cross
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_block, add_column, matmul, matvec, transpose
from msnav.geometry.pose import Pose
from msnav.geometry.rotations import from_rotvec, skew
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import STANDARD_GRAVITY
from msnav.ins.state import ACCELERATION, ATTITUDE, RATE

CONSTRAINT_GATE = Gate(soft=13.8, hard=60.0)
WHEEL_GATE = Gate(soft=9.0, hard=16.0)  # tight, because a slip begins small
LONGEST_SLIP = 8 * SECOND

GIVEN_AXLE_SIGMA = 0.3
GUESSED_SIGMAS = (math.radians(8.0), math.radians(12.0), 1.5)  # pitch, yaw and axle, where none are given
BODY_SIGMAS = (0.7, 1.0, 0.005, 0.003)  # the arms of roll and pitch, slip and squat, as cars have them
MOUNTING_WALK = 1.5e-5  # radians a root second, as load and suspension shift
WHEEL_SCALE_WALK = 1e-5

_STILL_SIGMA = 0.02  # m/s
_TOLERATED = 9.0  # the misfit's 99 % point
_STRAIN_RATE = 0.2  # under a half, as successive misfits share their cause
_ROLLER_SLIP = 0.05  # of a sideways speed that the wheels report
_SWAY_ARMS = (0.7, 1.0)  # metres at which roll and pitch rates move the IMU, beyond what is known
_SUSPENSION = 2.0  # the body pitches on its springs by this much more than the tyres slip
_GENTLE = 1.5  # m/s^2 of cornering at which the sideslip has grown by its own size
_CONSTRAINT_GROUPS = np.array((layout.SIDESLIP, layout.SIDESLIP + 1))
_WHEEL_GROUPS = np.array((layout.WHEEL_SPEED,))


@kernel
def vehicle_velocity(x: Array, recent: Array, axes: Array, origin: Array, lead: float) -> tuple[Array, Array]:
    """The vehicle's velocity in its own axes, and the (3, n) Jacobian. ``axes`` are its nominal ones."""
    in_body, jacobian = body_velocity_at(x, recent, lead)
    pitched = from_rotvec(np.array((0.0, x[layout.MOUNT_PITCH], 0.0)))
    yawed = from_rotvec(np.array((0.0, 0.0, x[layout.MOUNT_YAW])))
    to_vehicle, rate = transpose(matmul(axes, matmul(yawed, pitched))), recent[RATE : RATE + 3]
    velocity = matvec(to_vehicle, in_body + np.array(cross(rate, origin)))
    jacobian = matmul(to_vehicle, jacobian)
    for i in range(3):  # vibration, not the clock, would be what this column measured
        jacobian[i, layout.CLOCK] = 0.0
    add_column(jacobian, 0, layout.MOUNT_PITCH, np.array(cross(velocity, np.array((0.0, 1.0, 0.0)))), 1.0)
    add_column(jacobian, 0, layout.MOUNT_YAW, np.array(cross(velocity, pitched[2])), 1.0)
    w = matvec(transpose(axes), rate)
    jacobian[1, layout.AXLE], jacobian[1, layout.ROLL_ARM], jacobian[2, layout.PITCH_ARM] = w[2], w[0], w[1]
    force = recent[ACCELERATION : ACCELERATION + 3] + np.array((0.0, 0.0, STANDARD_GRAVITY))
    from_map = transpose(matmul(from_rotvec(x[ATTITUDE : ATTITUDE + 3]), axes))
    f, by_attitude = matvec(from_map, force), matmul(from_map, skew(force))
    for row, gradient in ((1, layout.SLIP), (2, layout.SQUAT)):
        for j in range(len(x)):
            jacobian[row, j] += x[gradient] * f[2 - row] * jacobian[0, j]
        add_block(jacobian, row, ATTITUDE, by_attitude[2 - row : 3 - row], x[gradient] * velocity[0])
        jacobian[row, gradient] = velocity[0] * f[2 - row]
        for place in (layout.AXLE, layout.ROLL_ARM, layout.PITCH_ARM, gradient):
            velocity[row] += jacobian[row, place] * x[place]
    return velocity, jacobian


@kernel
def _constraint(
    x: Array, P: Array, recent: Array, axes: Array, origin: Array, sideslip: float, sideways: float
) -> tuple[Array, Array, Array, float]:
    """Residual, Jacobian and noise; and the residual squared over its variance with the noise as stated."""
    velocity, jacobian = vehicle_velocity(x, recent, axes, origin, -x[layout.CLOCK])
    rate, noise = matvec(transpose(axes), recent[RATE : RATE + 3]), np.zeros((2, 2))
    straying = (sideslip * velocity[0]) ** 2 * (1.0 + (velocity[0] * rate[2] / _GENTLE) ** 2)
    for i in range(2):
        noise[i, i] = math.sqrt(_STILL_SIGMA**2 + straying + (_SWAY_ARMS[i] * rate[i]) ** 2)
    noise[0, 0] = math.hypot(noise[0, 0], _ROLLER_SLIP * sideways)
    noise[1, 1] *= _SUSPENSION
    residual, H, misfit = -velocity[1:], jacobian[1:], 0.0
    residual[0] += sideways / (1.0 + x[layout.WHEEL_SCALE])
    HPHt = matmul(H, transpose(matmul(H, P)))
    for i in range(2):
        misfit += residual[i] ** 2 / (HPHt[i, i] + noise[i, i] ** 2)
    return residual, H, noise, misfit


class VehicleAid:
    def __init__(self, ins: InertialFilter, settings: VehicleSettings, body_from_vehicle: Pose) -> None:
        self._ins, self._settings, self.nominal = ins, settings, body_from_vehicle
        self._axes, self._origin = (
            np.ascontiguousarray(body_from_vehicle.rotation),
            body_from_vehicle.translation,
        )
        self._slipping_since: int | None = None
        self.log_likelihood = 0.0  # of the constraint, which is no sensor's and so is kept apart
        self.strain = 0.0  # a CUSUM of its misfit, in units of log-likelihood
        self._sideways, self._sideways_stamp = 0.0, ins.stamp
        given = (*np.radians(settings.mounting_sigma_deg), GIVEN_AXLE_SIGMA)
        sigmas = given if settings.body_from_vehicle else GUESSED_SIGMAS
        ins.kalman.add_noise(layout.MOUNT_PITCH, np.array((*sigmas, settings.odometer_scale_ppm * 1e-6)) ** 2)
        ins.kalman.add_noise(layout.ROLL_ARM, np.array(BODY_SIGMAS) ** 2)
        ins.walk[layout.MOUNT_PITCH : layout.MOUNT_YAW + 1] = MOUNTING_WALK**2
        ins.walk[layout.WHEEL_SCALE] = WHEEL_SCALE_WALK**2
        # It starts loose while a mounting is being learnt, and has a floor, as its errors last.
        ins.noise.free(layout.SIDESLIP, 2, 1.0, 1e4, 1.0 if settings.body_from_vehicle else 25.0)
        ins.noise.free(layout.WHEEL_SPEED, 1, 1.0, 100.0)

    def constrain(self, wheel: WheelSpeed | None) -> None:
        """Fuse the non-holonomic constraint, and weigh the evidence against it."""
        ins, kalman, sideslip = self._ins, self._ins.kalman, math.radians(self._settings.sideslip_deg)
        if wheel:
            self._sideways, self._sideways_stamp = wheel.sideways or 0.0, ins.stamp
        sideways = self._sideways if ins.stamp - self._sideways_stamp < SECOND else 0.0
        r, H, N, misfit = _constraint(
            kalman.x, kalman.P, ins.recent, self._axes, self._origin, sideslip, sideways
        )
        sensors = kalman.log_likelihood
        if not kalman.update(Observation(r, H, N), _CONSTRAINT_GROUPS, CONSTRAINT_GATE):
            ins.noise.grow(layout.SIDESLIP, 2, 1.2)
        self.log_likelihood += kalman.log_likelihood - sensors
        kalman.log_likelihood = sensors
        self.strain = max(self.strain + _STRAIN_RATE * (min(misfit, CONSTRAINT_GATE.hard) - _TOLERATED), 0.0)

    def fuse_speed(self, wheel: WheelSpeed) -> bool:
        """Fuse a speed from a moment ago. False for a slip."""
        ins, x = self._ins, self._ins.kalman.x
        lead = (wheel.stamp - ins.stamp) * 1e-9
        velocity, jacobian = vehicle_velocity(x, ins.recent, self._axes, self._origin, lead)
        scale = 1.0 + x[layout.WHEEL_SCALE]
        row = jacobian[:1] * scale
        row[0, layout.WHEEL_SCALE] = velocity[0]
        sigma = self._settings.odometer_sigma_m_s if wheel.variance is None else math.sqrt(wheel.variance)
        miss = wheel.speed - scale * velocity[0]
        noise = np.array(((max(sigma, 1e-3),),))
        if ins.kalman.update(Observation(np.array((miss,)), row, noise), _WHEEL_GROUPS, WHEEL_GATE):
            ins.last_aided, self._slipping_since = ins.stamp, None
            return True
        self._slipping_since = self._slipping_since or ins.stamp
        if min(ins.stamp - self._slipping_since, ins.stamp - ins.last_aided) > LONGEST_SLIP:
            ins.reopen(
                self._slipping_since,
                position=abs(miss) * LONGEST_SLIP * 1e-9,
                velocity=abs(miss),
                tilt=0.01,
                heading=0.0,
            )
            ins.last_aided = ins.stamp
        return False

    @property
    def vehicle_from_body(self) -> Array:
        x = self._ins.kalman.x
        return (self._axes @ rotations.from_rpy(0.0, x[layout.MOUNT_PITCH], x[layout.MOUNT_YAW])).T


def mean_speed(wheels: list[WheelSpeed]) -> WheelSpeed | None:
    """Speeds are fused ten times a second. Faster ones share their errors, so the variance is not divided."""
    if len(wheels) < 2:
        return wheels[0] if wheels else None
    count = len(wheels)
    stamp, speed = sum(w.stamp for w in wheels) // count, sum(w.speed for w in wheels) / count
    return WheelSpeed(stamp, speed, wheels[-1].variance, sum(w.sideways or 0.0 for w in wheels) / count)

"""A world of boxes, and scans and IMU samples of a drive through it, in closed form.

It shares no code with msnav's simulator or front end, and takes any pattern of rays. ``simulated`` runs the
front end on the simulator instead.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.core.measurements import ImuSample, OdometryUpdate, Scan
from msnav.core.schema import Extrinsic
from msnav.formats.config import load_settings
from msnav.geometry.pose import Pose
from msnav.ins.settings import ImuSettings
from msnav.lidar.odometry import LidarOdometry
from msnav.lidar.settings import LidarSettings
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

START = 1_700_000_000 * 10**9
FLOOR = [((-900, -900, -9), (900, 900, 0))]
TUNNEL = [*FLOOR, ((-900, 5, 0), (900, 6, 6)), ((-900, -6, 0), (900, -5, 6)), ((-900, -6, 5), (900, 6, 6))]


def _street():
    rng = np.random.default_rng(3)
    boxes = list(FLOOR)
    for side in (-1, 1):
        for x in np.arange(-40, 100, 17.0) + rng.uniform(0, 5):
            near, far = side * rng.uniform(9, 14), side * 22
            boxes.append(
                ((x, min(near, far), 0), (x + rng.uniform(8, 12), max(near, far), rng.uniform(6, 12)))
            )
        for x in np.arange(-15, 70, 21.0) + rng.uniform(0, 9):
            boxes.append(((x, 7 * side, 0), (x + 0.3, 7 * side + 0.3, 6)))
    return boxes


STREET = _street()


def directions(azimuths, elevations):
    level = np.cos(elevations)
    return np.column_stack((level * np.cos(azimuths), level * np.sin(azimuths), np.sin(elevations)))


def spinning(elevations_deg, firings=600, field_deg=360):
    """A pattern gives each scan's rays, and their times as shares of the sweep."""
    shares = np.repeat(np.arange(firings) / firings, len(elevations_deg))
    rays = directions(
        np.radians(field_deg) * (0.5 - shares), np.resize(np.radians(elevations_deg), len(shares))
    )
    return lambda number: (rays, shares)


def rosette(number, count=15_000):
    """Two prisms that turn against each other, as in a Livox Mid-70: 70 degrees wide, never repeating."""
    shares = np.arange(count) / count
    turn = 2 * np.pi * (number + shares)
    offset = np.radians(17.5) * (np.exp(12.16j * turn) + np.exp(-7.77j * turn))
    return directions(offset.real, offset.imag), shares


def scattered(number, count=15_000):
    """All round from -7 to 52 degrees with no rows, as in a Livox Mid-360."""
    steps = number * count + np.arange(count)
    elevations = np.radians(-7 + 59 * (steps * 0.7548776662 % 1))
    return directions(2 * np.pi * (steps * 0.5698402910 % 1), elevations), np.arange(count) / count


VLP16 = spinning(np.linspace(-15, 15, 16), 900)


def cast(origins, rays, boxes):
    """The range to the nearest box, or infinity."""
    origins, inverse = origins.T.astype(np.float32), (1 / (rays.T + 1e-12)).astype(np.float32)
    ranges = np.full(len(rays), np.inf, np.float32)
    for low, high in np.array(boxes, np.float32).reshape(-1, 2, 3, 1):
        first, second = (low - origins) * inverse, (high - origins) * inverse
        entry, exit_ = np.minimum(first, second).max(axis=0), np.maximum(first, second).min(axis=0)
        ranges = np.where((entry > 0) & (entry < exit_) & (entry < ranges), entry, ranges)
    return ranges


@dataclass
class Drive:
    """A vehicle on a circle or a line. The body (the IMU) and the LiDAR may sit in it at any angle."""

    pattern: object = VLP16
    boxes: list = field(default_factory=lambda: STREET)
    companions: list = field(default_factory=list)  # boxes that keep pace with the vehicle
    speed: float = 10.0
    turn_rate: float = 0.1
    imu_rpy_deg: tuple = (0, 0, 0)
    lidar_rpy_deg: tuple = (0, 0, 0)

    def __post_init__(self):
        imu, lidar = Rotation.from_euler(
            "xyz", [self.imu_rpy_deg, self.lidar_rpy_deg], degrees=True
        ).as_matrix()
        self.vehicle_from_body = Pose(imu, np.array((0.0, 0.0, 0.8)))
        self.vehicle_from_lidar = Pose(lidar, np.array((0.7, 0.2, 1.8)))
        body_from_lidar = self.vehicle_from_body.inverse() @ self.vehicle_from_lidar
        self.settings = LidarSettings(body_from_lidar=Extrinsic.of(body_from_lidar))

    def vehicle(self, times):
        yaw = self.turn_rate * times
        chord = self.speed * times * np.sinc(yaw / 2 / np.pi)
        positions = np.column_stack((chord * np.cos(yaw / 2), chord * np.sin(yaw / 2), 0 * yaw))
        return Rotation.from_rotvec(yaw[:, None] * (0, 0, 1)), positions

    def pose(self, stamp):
        rotation, position = self.vehicle(np.array([(stamp - START) / 1e9]))
        return Pose(rotation.as_matrix()[0], position[0]) @ self.vehicle_from_body

    @property
    def velocity(self):
        return self.speed * self.vehicle_from_body.rotation[0]

    @property
    def angular_rate(self):
        return self.turn_rate * self.vehicle_from_body.rotation[2]

    def scan(self, number, noise=0.015):
        rays, shares = self.pattern(number)
        rotations, positions = self.vehicle(0.1 * (number + shares))
        aimed, mount = rays @ self.vehicle_from_lidar.rotation.T, self.vehicle_from_lidar.translation
        ranges = cast(positions + rotations.apply(mount), rotations.apply(aimed), self.boxes)
        ranges = np.minimum(ranges, cast(mount[None], aimed, self.companions))
        ranges = ranges + noise * np.random.default_rng(number).standard_normal(len(rays))
        hit = ranges < 100
        points = (rays[hit] * ranges[hit, None]).astype(np.float32)
        return Scan(START + number * 10**8, points, (0.1 * shares[hit]).astype(np.float32))

    def scans(self, count=10):
        return [self.scan(number) for number in range(count)]

    def imu(self, seconds=1.2, rate=100, gyro_bias=0.0, accel_bias=0.0, noise=0.0):
        force = np.array((0.0, self.speed * self.turn_rate, 9.81)) @ self.vehicle_from_body.rotation
        errors = noise * np.random.default_rng(0).standard_normal((round(seconds * rate) + 1, 2, 3))
        return [
            ImuSample(
                START + k * 10**9 // rate, self.angular_rate + gyro_bias + 0.1 * a, force + accel_bias + b
            )
            for k, (a, b) in enumerate(errors)
        ]

    def odometry(self, settings=None):
        return LidarOdometry(settings or self.settings, ImuSettings())

    def track(self, scans, imu=None, odometry=None):
        """Every update, with the measurements pushed in stamp order."""
        odometry = odometry or self.odometry()
        imu = self.imu((scans[-1].stamp - START) / 1e9 + 0.2) if imu is None else imu
        updates = [u for m in sorted([*imu, *scans], key=lambda m: m.stamp) for u in odometry.push(m)]
        return updates + odometry.flush()

    def assert_tracked(self, updates, tolerance=0.1, level=1.5):
        """All are valid, within their protection levels and ``tolerance`` m/s, and not by saying nothing."""
        assert updates and all(update.valid for update in updates)
        errors = np.abs([update.velocity - self.velocity for update in updates])
        levels = np.array([update.protection_level for update in updates])
        assert (errors <= levels).all()
        assert errors.max() < tolerance
        assert np.median(levels, axis=0).max() < level
        assert np.abs([update.angular_rate - self.angular_rate for update in updates]).max() < tolerance / 5


def simulated(scene, start_s, end_s, imu_late_s=0.0, **overrides):
    """A simulated stretch's updates after the first, the errors of their twists, and the front end."""
    others = dict.fromkeys(("stereo", "gnss", "odometer"))
    simulation = Simulation(load_scenario(scene, duration_s=end_s + 1, **others, **overrides), 2)
    settings = load_settings(None, simulation.config)
    odometry, imu = (
        LidarOdometry(settings.lidar, settings.imu.model_copy(update={"clock_sigma_s": 2 * imu_late_s})),
        simulation.imu.data(),
    )
    for sample in zip(
        (imu.stamps + round(imu_late_s * 1e9)).tolist(), imu.angular_rates, imu.specific_forces, strict=True
    ):
        odometry.push(ImuSample(*sample))
    updates = [u for s in simulation.lidar.scans(start_s=start_s, end_s=end_s) for u in odometry.push(s.scan)]
    states = simulation.state_at(np.array([u.stamp for u in updates]))
    poses, errors = [Pose(*pair) for pair in zip(states.rotations, states.positions, strict=True)], []
    for k, update in enumerate(updates[1:]):
        dt = (update.stamp - updates[k].stamp) / 1e9
        truth = OdometryUpdate.from_step("lidar", 0, poses[k], poses[k + 1], dt, None)
        errors.append(np.r_[update.velocity - truth.velocity, update.angular_rate - truth.angular_rate])
    assert all(update.valid for update in updates[1:])
    return updates[1:], np.array(errors), odometry

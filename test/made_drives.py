"""A made-up drive as a bag, with hooks for a driver's mistakes. It is written without the code under test."""

import made_inputs as made
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

STEP = 0.01
# Seconds, speed in m/s and turn rate in deg/s.
TOWN = [
    (5, 0, 0),
    (8, 8, 0),
    (6, 5, 15),
    (7, 10, 0),
    (5, 5, -18),
    (6, 9, 0),
    (4, 0, 0),
    (9, -2, 5),
    (3, 0, 0),
]
TOWN += [(7, 8, 0), (6, 5, 20), (8, 9, -3), (5, 4, -20), (6, 8, 0)]
STRAIGHT = [(60, 8, 0)]


class Drive:
    def __init__(self, legs=TOWN, rocking_deg=0.0, seed=0):
        rows = np.repeat(np.array(legs, float)[:, 1:], [round(leg[0] / STEP) for leg in legs], axis=0)
        self.speed, turn = gaussian_filter1d(rows, 0.5 / STEP, axis=0, mode="nearest").T
        self.t, self.rng = np.arange(len(rows)) * STEP, np.random.default_rng(seed)
        self.yaw = np.radians(30 + cumulative_trapezoid(turn, self.t, initial=0))
        self.velocity = self.speed[:, None] * np.column_stack(
            [np.cos(self.yaw), np.sin(self.yaw), 0 * self.t]
        )
        self.place = cumulative_trapezoid(self.velocity, self.t, axis=0, initial=0)
        rocking = np.radians(rocking_deg) * np.sin(np.outer(self.t, [1.9, 1.3]))
        self.attitude = Rotation.from_euler("xyz", np.column_stack([rocking, self.yaw]))
        rate = (self.attitude[:-2].inv() * self.attitude[2:]).as_rotvec() / (2 * STEP)
        self.rate = np.pad(rate, ((1, 1), (0, 0)), "edge")
        self.force = self.attitude.inv().apply(
            np.gradient(self.velocity, STEP, axis=0) + np.array([0, 0, 9.81])
        )
        self.entries = []

    def _add(self, topic, hertz, late_s, make):
        for i in range(0, len(self.t), round(1 / (hertz * STEP))):
            logged = made.T0 + i * 10 * made.MS
            self.entries.append((topic, logged, make(i, logged + round(late_s * 1e9))))
        return self

    def imu(self, gyro=lambda rate: rate, accel=lambda force: force, late_s=0.0):
        rates = gyro(self.rate + self.rng.normal(0.002, 0.001, self.rate.shape))
        forces = accel(self.force + self.rng.normal(0.03, 0.01, self.rate.shape))
        return self._add("/imu", 20, late_s, lambda i, stamp: made.imu(stamp, rates[i], forces[i]))

    def fixes(self, sigma=0.5, arm=(0, 0, 0), late_s=0.0):
        noise = self.rng.normal(0, sigma, self.place.shape)
        east, north, up = (self.place + self.attitude.apply(np.array(arm, float)) + noise).T
        places = np.column_stack(
            [48 + north / 111_199, 11 + east / 74_631, 500 + up]
        )  # metres a degree there
        return self._add("/fix", 2, late_s, lambda i, stamp: made.fix(stamp, places[i], variance=sigma**2))

    def gnss_velocity(self, alter=lambda enu: enu):
        values = alter(self.velocity + self.rng.normal(0, 0.03, self.place.shape))
        return self._add(
            "/gps/vel", 2, 0, lambda i, t: made.twist("geometry_msgs/TwistStamped", t, values[i])
        )

    def wheels(self, alter=lambda twist: twist, posed=True, late_s=0.0, topic="/wheel/odom"):
        twists = alter(np.outer(self.speed, [1, 0, 0]))

        def make(i, stamp):
            message = made.twist("nav_msgs/Odometry", stamp, twists[i])
            message.twist.twist.angular.z = self.rate[i, 2]
            made.put(message.pose.pose.position, self.place[i] * posed)
            half = 0.5 * self.yaw[i] * posed
            made.put(message.pose.pose.orientation, (0, 0, np.sin(half), np.cos(half)))
            return message

        return self._add(topic, 5, late_s, make)

    def poses(self, rpy_deg=(0, 0, 0), arm=(0.3, 0, 0.5), late_s=0.0):
        """Those of an outside LiDAR odometry, in a frame of its own."""
        origin = Rotation.from_euler("xyz", (20, -30, 100), degrees=True)
        turns = (origin * self.attitude * Rotation.from_euler("xyz", rpy_deg, degrees=True)).as_quat()
        places = origin.apply(self.place + self.attitude.apply(np.array(arm, float)))

        def make(i, stamp):
            message = made.message("geometry_msgs/PoseStamped", stamp)
            made.put(message.pose.position, places[i] + self.rng.normal(0, 0.005, 3))
            made.put(message.pose.orientation, turns[i])
            return message

        return self._add("/lidar/pose", 10, late_s, make)

    def bag(self, folder):
        return made.mcap_file(folder / "drive.mcap", sorted(self.entries, key=lambda entry: entry[1]))

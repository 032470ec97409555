"""ROS messages to measurements. Messages are duck-typed, so rclpy's and a bag's are treated alike."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from msnav.core.measurements import (
    SENSORS,
    GnssFix,
    GnssHeading,
    GnssVelocity,
    ImuSample,
    InitialState,
    Measurement,
    Scan,
    SlamPose,
    Source,
    StereoPair,
    WheelSpeed,
)
from msnav.errors import InputError
from msnav.formats import imu_checks
from msnav.formats.drop_log import DropLog
from msnav.formats.imu_bursts import BurstTimer
from msnav.formats.messages import covariance, images
from msnav.formats.messages.clouds import CloudFields
from msnav.formats.messages.point_times import PointClock
from msnav.formats.messages.transforms import (
    CALIBRATE,
    CAMERA_FRAME,
    EARTH_FRAME,
    LIDAR_FRAME,
    OWN_FRAME,
    SETTING_OF,
    StaticTree,
    configured,
    frame_name,
    is_world_frame,
    rigid,
)
from msnav.formats.text.pos import FASTEST_M_S, is_place
from msnav.formats.topics import is_rectified, topic_name
from msnav.formats.velocities import PoseDifferencer, in_enu
from msnav.geometry import wgs84
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings

Triple = tuple[float, float, float]

_VAGUE_SIDEWAYS = 1.0  # (m/s)^2: a variance above this and the forward one stands for no measurement
_VAGUE_HEADING = math.radians(10.0) ** 2  # drivers mark a heading that is not solved by a large variance


def stamp_of(message: Any) -> int:
    stamp = message.header.stamp
    return stamp.sec * SECOND + stamp.nanosec


def pose_of(pose: Any) -> Pose | None:
    """Of a geometry_msgs/Pose; None if it is not one."""
    return rigid(pose.position, pose.orientation)


def _xyz(vector: Any) -> Triple:
    return vector.x, vector.y, vector.z


def inner(part: Any, name: str) -> tuple[Any, Array]:
    """A pose or twist and its (6, 6) covariance, whether or not the message has one."""
    if hasattr(part, "covariance"):
        return getattr(part, name), np.array(part.covariance, float).reshape(6, 6)
    return part, np.zeros((6, 6))


@lru_cache(maxsize=16)
def imu_verdict(rate_covariance: bytes, force_covariance: bytes) -> covariance.Verdict:
    """The worse of the two. Drivers repeat the same numbers, so the answer is kept."""
    verdicts = {covariance.judge(np.frombuffer(raw)) for raw in (rate_covariance, force_covariance)}
    return "absent" if "absent" in verdicts else "bad" if "bad" in verdicts else "known"


class Decoder:
    """Each method gives a measurement, or None for a message that is counted and left out.

    InputError is raised only for what the user has to put right.
    """

    def __init__(self, settings: Settings, drops: DropLog | None = None) -> None:
        given = settings.input
        self.drops = drops or DropLog()
        self.tree = StaticTree()
        self.frames: dict[str, str] = {}  # "imu", "lidar", "stereo", "gnss" or "gnss2" -> its frame id
        self.point_clock = PointClock(given, topic_name(settings, "points"), self.drops)
        self._settings = settings
        self._resolved: Settings | None = None
        self._offsets = {sensor: given.time_offset_s.nanoseconds(sensor) for sensor in SENSORS}
        self.imu_watch: imu_checks.ImuWatch | None = imu_checks.ImuWatch(topic_name(settings, "imu"))
        self._bursts = BurstTimer(topic_name(settings, "imu"), self.drops)
        self._pairing = images.Pairing(self.drops)
        self._to_rate = given.body_from_gyro * imu_checks.GYRO_UNITS[given.imu_gyro_unit or "rad/s"]
        self._to_force = (
            given.body_from_accelerometer * imu_checks.ACCEL_UNITS[given.imu_accel_unit or "m/s^2"]
        )
        self._wheel_poses = PoseDifferencer()
        self._converts = not (self._to_rate == np.eye(3)).all() or not (self._to_force == np.eye(3)).all()
        self._by_role: dict[str, Callable[[Any], Measurement | None]] = {
            "imu": self.imu,
            "points": self.scan,
            "gnss_fix": self.fix,
            "gnss2_fix": partial(self.fix, antenna=1),
            "gnss_velocity": self.gnss_velocity,
            "gnss_heading": self.gnss_heading,
            "wheel_odometry": self.wheel_speed,
            "lidar_pose": partial(self.pose, source="lidar"),
            "stereo_pose": partial(self.pose, source="stereo"),
            "initial_state": self.initial_state,
            "tf_static": self.transforms,
            **{f"{side}_image": partial(self.image, side=side) for side in ("left", "right")},
            **{f"{side}_camera_info": partial(self.camera_info, side=side) for side in ("left", "right")},
        }

    @property
    def counts(self) -> Counter[str]:
        return self.drops.counts

    def decode(self, role: str, message: Any) -> Measurement | None:
        return self._by_role[role](message)

    def transforms(self, message: Any) -> None:
        self.tree.add(message)
        self._resolved = None

    def note_frame(self, part: str, frame_id: str) -> None:
        frame = frame_name(frame_id)
        if frame and self.frames.get(part) != frame:
            self.frames[part] = frame
            self._resolved = None

    def resolved(self) -> Settings:
        """The settings, with the extrinsics that the transforms and frame ids seen so far give."""
        if self._resolved is None:
            usual = {"lidar": self.tree.named(LIDAR_FRAME), "stereo": self.tree.named(CAMERA_FRAME)}
            frames = {part: frame for part, frame in usual.items() if frame} | self.frames
            self._resolved = self.tree.resolve(self._settings, frames)
        return self._resolved

    def missing(self, part: str) -> str | None:
        """What the user has to add before "lidar", "stereo" or "gnss2" can be placed on the body."""
        if configured(self.resolved(), part) is not None:
            return None
        setting = ".".join(SETTING_OF[part])
        if part == "lidar" and is_world_frame(self.frames.get(part, ""), self._settings):
            return (
                f"The clouds are in the frame {self.frames[part]!r}, which is not on the body, so no "
                f"mounting fits them. {OWN_FRAME} Only if they are in it already, and wrongly labelled, "
                f"set {setting}."
            )
        if part in self.frames and "imu" in self.frames:
            return (
                f"/tf_static has no transform between {self.frames['imu']!r} and {self.frames[part]!r}. "
                f"Publish it, or set {setting}. {CALIBRATE}"
            )
        return f"No frame id says where the {part} sensor is against the IMU. Set {setting}. {CALIBRATE}"

    def _drop(self, key: str, role: str, why: str) -> None:
        self.drops.drop(key, f"{topic_name(self._settings, role)}: {why}")

    def _stamp(self, stamp: int, sensor: str, role: str) -> int | None:
        if stamp > 0:
            return stamp + self._offsets[sensor]
        self._drop(f"{sensor}.zero_stamp", role, "a message has no stamp; the driver has to set header.stamp")
        return None

    def _refuses(self, verdict: covariance.Verdict, sensor: str, role: str) -> bool:
        if verdict == "absent":
            self._drop(
                f"{sensor}.absent", role, "a covariance starts with -1, which marks the value as absent"
            )
        elif verdict == "bad":
            self._drop(f"{sensor}.bad_covariance", role, "a covariance is NaN, huge or not positive definite")
        return verdict in ("absent", "bad")

    def imu(self, message: Any) -> ImuSample | None:
        self.note_frame("imu", message.header.frame_id)
        verdict = imu_verdict(
            np.asarray(message.angular_velocity_covariance, float).tobytes(),
            np.asarray(message.linear_acceleration_covariance, float).tobytes(),
        )
        rate, force = _xyz(message.angular_velocity), _xyz(message.linear_acceleration)
        return self.imu_values(stamp_of(message), rate, force, verdict)

    def imu_values(
        self, time: int, rate: Triple, force: Triple, verdict: covariance.Verdict
    ) -> ImuSample | None:
        """For readers that unpack a message's bytes themselves."""
        stamp = self._stamp(time, "imu", "imu")
        if stamp is None or (verdict != "known" and self._refuses(verdict, "imu", "imu")):
            return None
        if not math.hypot(*rate, *force) < imu_checks.LARGEST_READING:
            self._drop("imu.not_finite", "imu", "a sample holds NaN or an impossible value")
            return None
        stamp = self._bursts.stamp(stamp, (rate, force))
        if self._converts:
            sample = ImuSample(stamp, self._to_rate.dot(rate), self._to_force.dot(force))
        else:
            sample = ImuSample(stamp, np.array(rate, float), np.array(force, float))
        if self.imu_watch:
            self.imu_watch.push(sample, self._resolved or self.resolved())
        return sample

    def scan(self, message: Any) -> Scan | None:
        self.note_frame("lidar", message.header.frame_id)
        stamp = self._stamp(stamp_of(message), "lidar", "points")
        if stamp is None:
            return None
        cloud = CloudFields(message, topic_name(self._settings, "points"))
        if not cloud.whole:
            self._drop("lidar.damaged", "points", "a cloud has less data than its width and height need")
            return None
        if not cloud.size:
            return Scan(stamp, np.empty((0, 3), np.float32), None)
        points = cloud.points()
        times = self.point_clock.times(cloud, points, stamp_of(message))
        intensities = cloud.first_of(("intensity", "reflectivity", "i"), np.float32)
        return Scan(stamp, points, times, intensities, cloud.first_of(("ring", "channel"), np.uint16))

    def fix(self, message: Any, antenna: int = 0) -> GnssFix | None:
        role = ("gnss_fix", "gnss2_fix")[antenna]
        self.note_frame(("gnss", "gnss2")[antenna], message.header.frame_id)
        latitude, longitude = math.radians(message.latitude), math.radians(message.longitude)
        if message.status.status < 0 or not is_place(latitude, longitude, message.altitude):
            self._drop("gnss.no_fix", role, "a message has no fix, no altitude, or latitude and longitude 0")
            return None
        spread = np.array(message.position_covariance, float).reshape(3, 3)
        verdict = covariance.judge(spread, covariance.HUGE_POSITION_VARIANCE)
        if verdict == "absent" and message.position_covariance_type == 0:
            verdict = "unknown"
        stamp = self._stamp(stamp_of(message), "gnss", role)
        if stamp is None or self._refuses(verdict, "gnss", role):
            return None
        known = spread if verdict == "known" else None
        return GnssFix(stamp, latitude, longitude, float(message.altitude), known, antenna)

    def gnss_velocity(self, message: Any) -> GnssVelocity | None:
        twist, spread = inner(message.twist, "twist")
        velocity, spread = np.array(_xyz(twist.linear), float), spread[:3, :3].copy()
        vertical = covariance.judge(spread[2, 2])
        fastest = FASTEST_M_S / self._settings.input.gnss_velocity_scale
        if not abs(velocity[2]) < fastest or (vertical != "known" and (spread.any() or not velocity[2])):
            velocity[2] = np.nan  # NMEA drivers have no vertical speed, and send zero
            spread[2, :], spread[:, 2] = 0.0, 0.0
            spread[2, 2] = spread[0, 0]
        if not math.hypot(*velocity[:2]) < fastest:
            self._drop("gnss.not_finite", "gnss_velocity", "a velocity holds NaN or an impossible value")
            return None
        verdict, stamp = covariance.judge(spread), self._stamp(stamp_of(message), "gnss", "gnss_velocity")
        if stamp is None or self._refuses(verdict, "gnss", "gnss_velocity"):
            return None
        return in_enu(
            GnssVelocity(stamp, velocity, spread if verdict == "known" else None), self._settings.input
        )

    def gnss_heading(self, message: Any) -> GnssHeading | None:
        """From the yaw of an Imu's orientation, or of a QuaternionStamped."""
        q = message.orientation if hasattr(message, "orientation") else message.quaternion
        spread = getattr(message, "orientation_covariance", np.zeros(9))
        if not (
            0.9 < math.hypot(q.x, q.y, q.z, q.w) < 1.1 and spread[0] != -1 and 0 <= spread[8] < _VAGUE_HEADING
        ):
            self._drop(
                "gnss.no_heading", "gnss_heading", "a message has no heading, or a sigma over 10 degrees"
            )
            return None
        yaw = math.atan2(2 * (q.w * q.z + q.x * q.y), q.w**2 + q.x**2 - q.y**2 - q.z**2)
        yaw = yaw if self._settings.input.gnss_heading_axes == "enu" else math.pi / 2 - yaw
        stamp = self._stamp(stamp_of(message), "gnss", "gnss_heading")
        return None if stamp is None else GnssHeading(stamp, yaw, float(spread[8]))

    def wheel_speed(self, message: Any) -> WheelSpeed | None:
        if self._settings.input.wheel_speed_from == "pose":
            return self._wheel_speed_from_pose(message)
        (twist, spread), scale = inner(message.twist, "twist"), self._settings.input.wheel_speed_scale
        forward, left = float(scale * twist.linear.x), float(scale * twist.linear.y)
        if not abs(forward) < FASTEST_M_S:
            self._drop("odometer.not_finite", "wheel_odometry", "a speed is NaN or impossible")
            return None
        verdict = covariance.judge(spread[0, 0])
        stamp = self._stamp(stamp_of(message), "odometer", "wheel_odometry")
        if stamp is None or self._refuses(verdict, "odometer", "wheel_odometry"):
            return None
        variance = float(spread[0, 0]) if verdict == "known" else None
        measured = abs(left) < FASTEST_M_S and 0 <= spread[1, 1] <= max(variance or 0, _VAGUE_SIDEWAYS)
        return WheelSpeed(stamp, forward, variance and variance * scale**2, left if measured else None)

    def _wheel_speed_from_pose(self, message: Any) -> WheelSpeed | None:
        if not hasattr(message, "pose"):
            raise InputError(
                f"{topic_name(self._settings, 'wheel_odometry')} is a twist, and has no pose. "
                "Set input.wheel_speed_from: twist."
            )
        pose, stamp = pose_of(message.pose.pose), self._stamp(stamp_of(message), "odometer", "wheel_odometry")
        if pose is None:
            self._drop("odometer.not_finite", "wheel_odometry", "a pose holds NaN, or is no pose")
        if pose is None or stamp is None:
            return None
        return self._wheel_poses.push(stamp, pose, self._settings.input.wheel_speed_scale)

    def pose(self, message: Any, source: Source) -> SlamPose | None:
        role = f"{source}_pose"
        self.note_frame(source, getattr(message, "child_frame_id", ""))
        part, spread = inner(message.pose, "pose")
        pose = pose_of(part)
        if pose is None:
            self._drop(f"{source}.not_finite", role, "a pose holds NaN, or a quaternion that is no rotation")
            return None
        # A pose's own covariance is not used, but it is how a SLAM system says that it is lost.
        lost = not (np.abs(np.diag(spread)) < covariance.HUGE_VARIANCE).all() or (np.diag(spread) < 0).any()
        twist_spread = inner(message.twist, "twist")[1] if hasattr(message, "twist") else np.zeros((6, 6))
        verdict = "bad" if lost else covariance.judge(twist_spread)
        stamp = self._stamp(stamp_of(message), source, role)
        if stamp is None or (verdict == "bad" and self._refuses(verdict, source, role)):
            return None
        return SlamPose(source, stamp, pose, twist_spread if verdict == "known" else None)

    def initial_state(self, message: Any) -> InitialState | None:
        """From an Odometry in the ECEF frame, whose twist is in the body's axes."""
        pose, velocity = pose_of(message.pose.pose), _xyz(message.twist.twist.linear)
        if (
            pose
            and frame_name(message.header.frame_id) == EARTH_FRAME
            and math.hypot(*velocity) < FASTEST_M_S
        ):
            place = [float(value) for value in wgs84.from_ecef(*pose.translation)]
            if is_place(place[0] or 1.0, place[1], place[2]) and stamp_of(message) >= 0:
                frame = wgs84.LocalFrame(*place)
                attitude = frame.ecef_from_local.rotation.T @ pose.rotation
                variance = float(message.pose.covariance[0])
                sigma = math.sqrt(variance) if 0.0 < variance < wgs84.SEMI_MAJOR_AXIS else None
                return InitialState(stamp_of(message), frame, attitude, attitude.dot(velocity), sigma)
        self._drop("start.invalid", "initial_state", f"it is not a place on Earth in the frame {EARTH_FRAME}")
        return None

    def camera_info(self, message: Any, side: str) -> None:
        rectified = is_rectified(topic_name(self._settings, f"{side}_image"))
        origin = topic_name(self._settings, f"{side}_camera_info")
        self._pairing.set_camera(side, images.camera_of(message, origin, rectified))
        if side == "left":
            self.note_frame("stereo", message.header.frame_id)

    def image(self, message: Any, side: str) -> StereoPair | None:
        role = f"{side}_image"
        if side == "left" and "stereo" not in self.frames:
            self.note_frame("stereo", message.header.frame_id)
        stamp = self._stamp(stamp_of(message), "stereo", role)
        if stamp is None:
            return None
        pixels = images.grey_of(message, topic_name(self._settings, role))
        if pixels is None:
            self._drop("stereo.damaged", role, "an image is cut short, or is neither JPEG nor PNG")
            return None
        return self._pairing.push(side, stamp, pixels)

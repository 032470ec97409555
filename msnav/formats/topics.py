"""The part that each topic plays, and how it is found in a bag."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from msnav.core.measurements import SENSORS
from msnav.errors import InputError, SettingNeeded, quoted
from msnav.settings import Settings

IMU = "sensor_msgs/msg/Imu"
CLOUD = "sensor_msgs/msg/PointCloud2"
LIVOX = tuple(f"livox_{name}/msg/CustomMsg" for name in ("ros_driver2", "ros_driver", "interfaces"))
FIX = "sensor_msgs/msg/NavSatFix"
GPS_FIX = ("gps_msgs/msg/GPSFix", "gps_common/msg/GPSFix")
CONVERTED = dict.fromkeys(LIVOX, CLOUD) | dict.fromkeys(GPS_FIX, FIX)  # read as the standard type
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
ODOMETRY = "nav_msgs/msg/Odometry"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
IMAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
TWISTS = ("geometry_msgs/msg/TwistWithCovarianceStamped", "geometry_msgs/msg/TwistStamped")
POSES = (ODOMETRY, "geometry_msgs/msg/PoseStamped", "geometry_msgs/msg/PoseWithCovarianceStamped")

_GNSS_WORDS = "gnss|gps|fix|ublox|navsat|nmea"
# Odometry and twists are also commands, estimates and ground truth, which must never pass for a wheel.
_NOT_WHEELS = (
    "gnss|gps|ublox|navsat|nmea|cmd|command|setpoint|filter|ekf|ukf|truth|reference|mocap|vicon|slam|lidar|"
    "laser|loam|kiss|visual|vins|stereo|camera|novatel|oxts|mavros|locali|initial|(lio|vio|icp)(?![a-z])|"
    "(?<![a-z])(fix|fus|gt|zed|imu|ins(?![a-z]))"
)


@dataclass(frozen=True)
class Role:
    default: str  # the topic that msnav writes and listens to
    types: tuple[str, ...]  # the first is the one that msnav writes
    sensor: str | None
    names: str | None = None  # matches other topics that may play the part; None if none may


ROLES = {
    "imu": Role("imu", (IMU,), "imu", "^(?!.*heading)"),
    "points": Role("points", (CLOUD, *LIVOX), "lidar", ""),
    "gnss_fix": Role("gnss/fix", (FIX, *GPS_FIX), "gnss", "^(?!.*(filtered|fused|gnss2/fix))"),
    "gnss_velocity": Role("gnss/velocity", TWISTS, "gnss", f"^(?!.*ecef).*({_GNSS_WORDS})|^/?vel$"),
    "gnss_heading": Role("gnss/heading", (IMU, "geometry_msgs/msg/QuaternionStamped"), "gnss"),
    "gnss2_fix": Role("gnss2/fix", (FIX, *GPS_FIX), "gnss"),
    "wheel_odometry": Role(
        "wheel/odometry",
        (ODOMETRY, *TWISTS),
        "odometer",
        f"^(?!.*({_NOT_WHEELS})).*(wheel|encoder|vehicle|speed|odom(etry)?$)",
    ),
    "left_image": Role("stereo/left/image_raw", IMAGES, "stereo", "^(?!.*depth).*(left|cam0|infra1)"),
    "right_image": Role("stereo/right/image_raw", IMAGES, "stereo", "^(?!.*depth).*(right|cam1|infra2)"),
    "left_camera_info": Role("stereo/left/camera_info", (CAMERA_INFO,), "stereo", "left|cam0|infra1"),
    "right_camera_info": Role("stereo/right/camera_info", (CAMERA_INFO,), "stereo", "right|cam1|infra2"),
    "stereo_pose": Role("stereo/pose", POSES, "stereo"),
    "lidar_pose": Role("lidar/pose", POSES, "lidar"),
    "initial_state": Role("initial_state", (ODOMETRY,), None),
    "reference": Role("reference", POSES, None),
}
IMAGE_ROLES = ("left_image", "right_image", "left_camera_info", "right_camera_info")
_MOST_LISTED = 12


def parse_sensors(asked: str | Iterable[str], origin: str = "sensors") -> frozenset[str]:
    """From a list such as "lidar,gnss". The IMU need not be named: it is used wherever there is one."""
    return named_sensors(asked, origin) | {"imu"}


def named_sensors(asked: str | Iterable[str], origin: str) -> frozenset[str]:
    words = asked.split(",") if isinstance(asked, str) else asked
    names = frozenset(word.strip().lower() for word in words if word.strip())
    if unknown := sorted(names - {*SENSORS}):
        raise InputError(f"{origin}: {quoted(unknown[0])} is no sensor. Choose from {','.join(SENSORS)}.")
    return names


def sensor_list(sensors: Iterable[str]) -> str:
    """The inverse of ``parse_sensors``, in the usual order."""
    return ",".join(sorted(sensors, key=SENSORS.index))


def topic_name(settings: Settings, role: str) -> str:
    return getattr(settings.input.topics, role) or ROLES[role].default


def is_rectified(topic: str) -> bool:
    """By the convention of ROS, as in image_rect. A CameraInfo describes the raw images either way."""
    return "rect" in topic.replace("unrect", "").replace("correct", "").replace("direct", "")


def short_type(name: str) -> str:
    return name.replace("/msg/", "/")


def listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(quoted(name, 120)[1:-1] for name in sorted(names)[:_MOST_LISTED]) + more


def _called(name: str, topics: list[str]) -> list[str]:
    """The topic of this name, or else those of this name in a namespace."""
    name = name.lstrip("/")
    return [t for t in topics if t.lstrip("/") == name] or [t for t in topics if t.endswith("/" + name)]


def candidates(role: str, types: Mapping[str, str], settings: Settings, origin: object) -> list[str]:
    """The topics that could play a part, given each topic's type. A configured topic has to be there."""
    spec, wanted = ROLES[role], getattr(settings.input.topics, role)
    fitting = [topic for topic, kind in types.items() if kind in spec.types]
    if wanted == "":
        return []
    if wanted:
        if found := _called(wanted, fitting):
            return found
        other = _called(wanted, list(types))
        problem = f"is of type {short_type(types[other[0]])}" if other else "has no messages"
        kinds = " or ".join(short_type(kind) for kind in spec.types if kind not in (*LIVOX[1:], *GPS_FIX[1:]))
        offer = f"Choose from: {listed(fitting)}." if fitting else "There is none."
        raise InputError(
            f"{origin}: topic {quoted(wanted)} {problem}, and input.topics.{role} needs {kinds}. {offer}"
        )
    taken = [name for name in settings.input.topics.model_dump().values() if name]
    free = [topic for topic in fitting if not any(_called(name, [topic]) for name in taken)]
    exact = [topic for topic in free if topic.lstrip("/") == spec.default]
    if exact or spec.names is None:
        return exact or _called(spec.default, free)
    found = [t for t in free if re.search(spec.names, t.lower()) or _called(spec.default, [t])]
    return [topic for topic in found if types[topic] not in CONVERTED] or found  # drivers may publish both


def choose(role: str, found: list[str], origin: object) -> str:
    if len(found) > 1:
        second = ", input.topics.gnss2_fix to a second antenna's" if role == "gnss_fix" else ""
        leave = "" if role == "imu" else ', or set it to "" to go without'
        raise SettingNeeded(
            f"{origin}: several topics could be {role}: {listed(found)}. "
            f"Set input.topics.{role} to one of them{second}{leave}.",
            f"input.topics.{role}",
            min(found, key=lambda name: ("raw" not in name, len(name), name)),
        )
    return found[0]

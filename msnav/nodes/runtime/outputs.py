"""Publishers that cost nothing while nobody listens."""

from __future__ import annotations

from typing import Any

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.node import Node
from rclpy.qos import QoSProfile

from msnav.formats.messages.encode import fill_header, fill_pose
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND

DEPTH = 200  # messages kept for a subscriber that is behind; beyond that it loses the oldest
MOST_PATH_POSES = 500
_SENSOR_DEPTHS = {"imu": 2000, "points": 20, "left_image": 40, "right_image": 40}


def queue_depth(role: str) -> int:
    """Two seconds or more of a sensor's messages."""
    return _SENSOR_DEPTHS.get(role, DEPTH)


class Output:
    """A topic with one message that is filled again and again: making one costs more than sending it."""

    def __init__(self, node: Node, topic: str, kind: type, qos: QoSProfile | int = DEPTH) -> None:
        self.publisher: Any = node.create_publisher(kind, topic, qos)
        self.message: Any = kind()
        self.sent = 0

    @property
    def wanted(self) -> bool:
        return self.publisher.get_subscription_count() > 0

    def send(self) -> None:
        self.publisher.publish(self.message)
        self.sent += 1


class PathOutput:
    """A whole track in a bounded number of poses: when it is full, every other pose is dropped."""

    def __init__(self, node: Node, topic: str, frame: str) -> None:
        self._output = Output(node, topic, Path, 1)
        self._frame = frame
        self.clear()

    def clear(self) -> None:
        self._poses: dict[int, Pose] = {}
        self._made: dict[int, PoseStamped] = {}
        self._spacing = SECOND // 5
        self._due = 0

    def add(self, stamp: int, map_from_body: Pose, body_from_base: Pose) -> None:
        if stamp < self._due:
            return
        if len(self._poses) >= MOST_PATH_POSES:
            self._poses = dict(list(self._poses.items())[::2])
            self._spacing *= 2
        self._poses[stamp] = map_from_body @ body_from_base
        self._due = stamp + self._spacing

    def send(self) -> None:
        if not self._poses or not self._output.wanted:
            return
        self._made = {stamp: self._made.get(stamp) or self._make(stamp) for stamp in self._poses}
        path = self._output.message
        path.poses = list(self._made.values())
        path.header = path.poses[-1].header
        self._output.send()

    def _make(self, stamp: int) -> PoseStamped:
        message = PoseStamped()
        fill_header(message.header, stamp, self._frame)
        fill_pose(message.pose, self._poses[stamp])
        return message

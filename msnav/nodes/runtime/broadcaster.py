"""map -> odom -> base_link on /tf, as REP 105 lays down, without giving any frame a second parent."""

from __future__ import annotations

import logging
import math
from bisect import bisect_left
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np
from geometry_msgs.msg import TransformStamped
from tf2_msgs.msg import TFMessage

from msnav.formats.messages.decode import stamp_of
from msnav.formats.messages.encode import fill_transform
from msnav.formats.messages.transforms import frame_name, rigid
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.nodes.runtime.outputs import Output

if TYPE_CHECKING:
    from msnav.nodes.runtime.shell import Shell

log = logging.getLogger("msnav.tf")

_SHORTEST_STEP = SECOND // 105  # listeners interpolate, so a faster IMU would only load them
_KEPT = 300  # poses, to meet another node's transforms at their own stamps
_DEPTH = 100  # as tf2_ros has it


def flattened(pose: Pose) -> Pose:
    """With no height, roll or pitch."""
    yaw = math.atan2(pose.rotation[1, 0], pose.rotation[0, 0])
    return Pose(rotations.from_rpy(0.0, 0.0, yaw), pose.translation * (1.0, 1.0, 0.0))


class Broadcaster:
    def __init__(self, node: Shell) -> None:
        self._node, frames = node, node.settings.frames
        self._map, self._odom, self._base = map(frame_name, (frames.map, frames.odom, frames.base))
        self._owns_odom, self._owns_base = frames.publish_map_to_odom, frames.publish_odom_to_base
        self._planar = frames.planar
        self._output = Output(node, "/tf", TFMessage, _DEPTH)
        self._links = TransformStamped(), TransformStamped()
        self._listening = False
        self._rivals: dict[str, str] = {}
        self._own: deque[tuple[int, float]] = deque(maxlen=2 * _KEPT)  # to know them when they come back
        self.clear()

    def clear(self) -> None:
        self._stamps: deque[int] = deque(maxlen=_KEPT)
        self._poses: deque[Pose] = deque(maxlen=_KEPT)  # map_from_top
        self._theirs: deque[tuple[int, Pose]] = deque(maxlen=_KEPT)  # odom_from_top, from another node
        self._map_from_odom: Pose | None = None
        self._first: Pose | None = None  # odom_from_body

    def _top(self) -> tuple[str, Pose]:
        """The frame below odom, and the base in it: base_link, unless /tf_static hangs that on another."""
        above = self._node.decoder.tree.ancestors(self._base)
        return [item for item in above.items() if item[0] not in (self._odom, self._map)][-1]

    def send(self, stamp: int, map_from_body: Pose, odom_from_body: Pose, body_from_base: Pose) -> None:
        self._first = self._first or odom_from_body
        if (self._stamps and stamp - self._stamps[-1] < _SHORTEST_STEP) or not self._output.wanted:
            return
        top, top_from_base = self._top()
        body_from_top = body_from_base if top == self._base else body_from_base @ top_from_base.inverse()
        self._stamps.append(stamp)
        self._poses.append(self._shown(map_from_body @ body_from_top))
        links = []
        if self._owns_base:
            # The base starts at z = 0 in odom, as costmaps drop what lies below. Its mounting may come late.
            moved, height = odom_from_body @ body_from_top, self._first.apply(body_from_top.translation)[2]
            odom_from_top = self._shown(Pose(moved.rotation, moved.translation - np.array((0, 0, height))))
            self._map_from_odom = self._poses[-1] @ odom_from_top.inverse()
            links.append((self._odom, top, odom_from_top))
        self._meet_theirs()
        if self._owns_odom and self._map_from_odom and self._odom not in self._node.decoder.tree.links:
            links.append((self._map, self._odom, self._map_from_odom))
        for message, link in zip(self._links, links, strict=False):
            fill_transform(message, stamp, *link)
            self._own.append((stamp, message.transform.translation.x))
        if links:
            self._output.message.transforms = self._links[: len(links)]
            self._output.send()

    def _shown(self, pose: Pose) -> Pose:
        return flattened(pose) if self._planar else pose

    def _meet_theirs(self) -> None:
        """Place odom so that the other node's newest pose falls on ours at the same stamp."""
        latest = None
        while self._theirs and self._theirs[0][0] <= self._stamps[-1]:
            latest = self._theirs.popleft()
        if latest and (index := bisect_left(self._stamps, latest[0])) > 0:
            before, after = self._poses[index - 1], self._poses[index]
            share = (latest[0] - self._stamps[index - 1]) / (self._stamps[index] - self._stamps[index - 1])
            step = before.inverse() @ after
            part = Pose(
                rotations.from_rotvec(share * rotations.to_rotvec(step.rotation)), share * step.translation
            )
            self._map_from_odom = before @ part @ latest[1].inverse()

    def watch(self) -> None:
        """Listen to /tf only once another node publishes there: hearing ourselves is not free."""
        remapped = self._output.publisher.topic_name
        if not self._listening and self._node.count_publishers(remapped) > 1:
            self._node.create_subscription(TFMessage, "/tf", self._hear, _DEPTH)
            self._node.spinner.eager.add("/tf")  # it carries more than the IMU's topic, and would fall behind
            self._listening = True

    def _hear(self, message: Any) -> None:
        top = self._top()[0]
        for link in message.transforms:
            child, stamp = frame_name(link.child_frame_id), stamp_of(link)
            if child not in (top, self._odom) or (stamp, link.transform.translation.x) in self._own:
                continue
            if child == self._odom and self._owns_odom:
                self._owns_odom = self._yield(child, "publish_map_to_odom")
            if child == top and self._owns_base:
                self._owns_base = self._yield(child, "publish_odom_to_base")
                self._map_from_odom = None
            pose = rigid(link.transform.translation, link.transform.rotation)
            if pose and child == top and frame_name(link.header.frame_id) == self._odom:
                self._theirs.append((stamp, self._shown(pose)))

    def _yield(self, child: str, setting: str) -> bool:
        self._rivals[f"TF {child}"] = (
            f"another node publishes this frame, so msnav has stopped doing so. Set frames.{setting}: false, "
            "or switch the other off and restart ins_node"
        )
        return False

    def faults(self) -> dict[str, str]:
        if self._owns_odom and not self._owns_base and self._stamps and not self._map_from_odom:
            waiting = (
                f"waiting for another node to publish {self._odom} -> {self._top()[0]} on the IMU's clock"
            )
            return self._rivals | {f"TF {self._odom}": waiting}
        return dict(self._rivals)

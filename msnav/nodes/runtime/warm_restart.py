"""A fusion_node that was restarted carries on from the state on which ins_node has been coasting.

Starting afresh, it would lose its place on Earth, or believe a given start that the vehicle has long left.
So it first asks, by subscribing. ins_node answers at each IMU sample, with an empty array if it has no state.
With no IMU it answers twice a second, and its state is the last that it was sent.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from std_msgs.msg import Float64MultiArray

from msnav.core.estimates import Estimate
from msnav.core.measurements import ImuSample
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.nodes.runtime import messages

State = tuple[Estimate, LocalFrame | None]

TOPIC = "_coasted_state"
_PATIENCE = 2 * SECOND  # of IMU data; the graph may have no ins_node
_MOST_HELD = 10_000


class WarmRestart:
    """Holds the first measurements back, then hands them and ins_node's answer to ``begin``."""

    def __init__(self, node: Node, begin: Callable[[State | None, list[Any]], None], has_imu: bool) -> None:
        self.waiting, self._has_imu = True, has_imu
        self._node, self._begin = node, begin
        self._held: list[Any] = []
        self._first: int | None = None
        self._subscription: Any = node.create_subscription(Float64MultiArray, TOPIC, self._receive, 10)

    def hold(self, measurement: Any) -> None:
        self._held = self._held[-_MOST_HELD:] if len(self._held) > 2 * _MOST_HELD else self._held
        self._held.append(measurement)
        if isinstance(measurement, ImuSample) or not self._has_imu:
            self._first = self._first or measurement.stamp
            if abs(measurement.stamp - self._first) > _PATIENCE:
                self.release()

    def _receive(self, message: Any) -> None:
        state = messages.unpack_state(message.data)
        if state is None or not self._has_imu or (self._first and state[0].stamp >= self._first):
            self.release(state)

    def release(self, state: State | None = None) -> None:
        if self.waiting:
            held, self._held, self.waiting = self._held, [], False
            self._begin(state, held)

    def tidy(self) -> None:
        """Stop asking. A subscription cannot be destroyed from its own callback."""
        if self._subscription and not self.waiting:
            self._node.destroy_subscription(self._subscription)
            self._subscription = None

"""A small executor.

rclpy's SingleThreadedExecutor rebuilds its wait set and starts a coroutine for every message, which at IMU
rates costs more than the navigation does, and Humble has no EventsExecutor. This one waits once for a whole
batch. It serves subscriptions and services, which is all that msnav's nodes have.
"""

from __future__ import annotations

import time
from typing import Any

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

_BATCH_S = 0.005  # then look again which topics have messages
_MOST_IN_A_TURN = 500  # of an eager topic, so that a flood on it cannot shut the others out


class Spinner:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._shape = (0, 0)
        self._wait_set: Any = None
        self.eager: set[str] = set()  # topics whose whole queue is taken in one turn, not one message
        self.info: dict[str, Any] = {}  # the middleware's record of the message in hand

    def spin(self, timeout_s: float) -> bool:
        """Wait for work and do it. Returns whether there was any."""
        subscriptions, services = list(self._node.subscriptions), list(self._node.services)
        if self._shape != (len(subscriptions), len(services)):
            self._shape = (len(subscriptions), len(services))
            context: Any = self._node.context.handle
            self._wait_set = rclpy_implementation.WaitSet(
                len(subscriptions), 0, 0, 0, len(services), 0, context
            )
        waiting = self._wait_set
        waiting.clear_entities()
        for subscription in subscriptions:
            waiting.add_subscription(subscription.handle)
        for service in services:
            waiting.add_service(service.handle)
        waiting.wait(max(0, int(timeout_s * 1e9)))

        heard = [s for index, s in enumerate(subscriptions) if waiting.is_ready("subscription", index)]
        called = [s for index, s in enumerate(services) if waiting.is_ready("service", index)]
        self._deliver(heard)
        for service in called:
            request, header = service.handle.service_take_request(service.srv_type.Request)
            if header is not None:
                service.send_response(service.callback(request, service.srv_type.Response()), header)
        return bool(heard or called)

    def _deliver(self, subscriptions: list[Any]) -> None:
        """Take messages from the subscriptions in turn."""
        end = time.monotonic() + _BATCH_S
        while subscriptions:
            subscriptions = [subscription for subscription in subscriptions if self._turn(subscription)]
            if time.monotonic() > end:
                return

    def _turn(self, subscription: Any) -> bool:
        """Returns whether more messages may be waiting."""
        if subscription.topic in self.eager:
            return all(self._take(subscription) for _ in range(_MOST_IN_A_TURN))
        return self._take(subscription)

    def _take(self, subscription: Any) -> bool:
        taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
        if taken:
            message, self.info = taken
            subscription.callback(message)
        return bool(taken)

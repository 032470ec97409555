"""A small executor, with rclpy's own standing by.

rclpy's SingleThreadedExecutor rebuilds its wait set and starts a coroutine for every message, which at IMU
rates costs more than the navigation does, and Humble has no EventsExecutor. The small one waits once for a
whole batch, but on rclpy's private wait set, and serves only subscriptions and services. So the stock one
takes over where that API is not as expected, for a node with timers or clients, or if MSNAV_EXECUTOR=stock.
"""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from itertools import chain
from typing import Any

from rclpy.executors import SingleThreadedExecutor, TimeoutException
from rclpy.node import Node
from rclpy.subscription import Subscription

log = logging.getLogger("msnav.node")

_BATCH_S = 0.005  # then look again which topics have messages
_MOST_IN_A_TURN = 500  # of an eager topic, so that a flood on it cannot shut the others out
_CHANGED_API = (ImportError, AttributeError, TypeError, ValueError)
_PASSES_INFO = hasattr(Subscription, "CallbackType")  # to a callback of two arguments; Humble does not


class Spinner:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._shape = (0, 0)
        self._wait_set: Any = None
        self._executor: Any = None
        self._cut_short = False  # the last batch was, so it is not known whether messages are waiting
        self.stock = os.environ.get("MSNAV_EXECUTOR") == "stock"
        self.eager: set[str] = set()  # topics whose whole queue is taken in one turn, not one message
        self.info: dict[str, Any] = {}  # the middleware's record of the message in hand
        self.idle_at = time.monotonic()  # when no message was last found waiting

    def with_info(self, callback: Callable[[Any], None]) -> Callable[..., None]:
        """The callback in a form that leaves ``info`` set under either executor."""

        def informed(message: Any, info: dict[str, Any]) -> None:
            self.info = info
            callback(message)

        informed.plain = callback  # type: ignore[attr-defined]
        return informed if _PASSES_INFO else callback

    def spin(self, timeout_s: float) -> bool:
        """Wait for work and do it. Returns whether there was any."""
        if self.stock or any(chain(self._node.timers, self._node.clients)):
            return self._spin_stock(max(timeout_s, 0.0))
        try:
            heard, called = self._wait(0.0 if self._cut_short else timeout_s)
        except _CHANGED_API as error:
            return self._fall_back(error)
        self._deliver(heard)
        for service in called:
            self._answer(service)
        return bool(heard or called)

    def _fall_back(self, error: Exception) -> bool:
        if not self.stock:
            log.info("Using rclpy's own executor, which is slower: its wait set has changed (%s).", error)
        self.stock = True
        return False

    def _wait(self, timeout_s: float) -> tuple[list[Any], list[Any]]:
        subscriptions, services = list(self._node.subscriptions), list(self._node.services)
        if self._wait_set is None or self._shape != (len(subscriptions), len(services)):
            self._shape = (len(subscriptions), len(services))
            private = import_module("rclpy.impl.implementation_singleton").rclpy_implementation
            context = self._node.context.handle
            self._wait_set = private.WaitSet(len(subscriptions), 0, 0, 0, len(services), 0, context)
        waiting = self._wait_set
        waiting.clear_entities()
        for subscription in subscriptions:
            waiting.add_subscription(subscription.handle)
        for service in services:
            waiting.add_service(service.handle)
        waiting.wait(max(0, int(timeout_s * 1e9)))
        heard = [s for index, s in enumerate(subscriptions) if waiting.is_ready("subscription", index)]
        return heard, [s for index, s in enumerate(services) if waiting.is_ready("service", index)]

    def _deliver(self, subscriptions: list[Any]) -> None:
        """Take messages from the subscriptions in turn."""
        began = checked = time.monotonic()
        while subscriptions and checked < began + _BATCH_S:
            subscriptions = [subscription for subscription in subscriptions if self._turn(subscription)]
            checked = time.monotonic()
        self._cut_short = bool(subscriptions)
        if not subscriptions:
            self.idle_at = checked

    def _turn(self, subscription: Any) -> bool:
        """Returns whether more messages may be waiting."""
        if subscription.topic in self.eager:
            return all(self._take(subscription) for _ in range(_MOST_IN_A_TURN))
        return self._take(subscription)

    def _take(self, subscription: Any) -> bool:
        try:
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
            if not taken:
                return False
            message, self.info = taken
        except _CHANGED_API as error:
            return self._fall_back(error)
        getattr(subscription.callback, "plain", subscription.callback)(message)
        return True

    def _answer(self, service: Any) -> None:
        try:
            request, header = service.handle.service_take_request(service.srv_type.Request)
        except _CHANGED_API as error:
            self._fall_back(error)
            return
        if header is not None:
            service.send_response(service.callback(request, service.srv_type.Response()), header)

    def _spin_stock(self, timeout_s: float) -> bool:
        self._executor = self._executor or SingleThreadedExecutor(context=self._node.context)
        self._executor.add_node(self._node)
        self.info = {}
        if not (ready := self._ready()):
            self.idle_at = time.monotonic()
            with suppress(TimeoutException):
                ready = [self._executor.wait_for_ready_callbacks(timeout_sec=timeout_s)[:2]]
        worked, held = bool(ready), []
        for _ in range(_MOST_IN_A_TURN):  # what is held is not offered again, so the eager topics go first
            eager = [task for task, entity in ready if getattr(entity, "topic", None) in self.eager]
            held += [task for task, _ in ready if task not in eager]
            _run(eager)
            ready = self._ready() if eager else []
            if not ready:
                break
        _run(held + [task for task, _ in ready])
        return worked

    def _ready(self) -> list[Any]:
        """The stock executor's task for each entity that is ready now, with that entity."""
        ready = []
        with suppress(TimeoutException):
            while True:
                ready.append(self._executor.wait_for_ready_callbacks(timeout_sec=0)[:2])
        return ready


def _run(tasks: list[Any]) -> None:
    for task in tasks:
        task()
        task.result()  # raises what the callback raised

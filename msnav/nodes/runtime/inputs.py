"""A subscription that fits itself to its publishers, and says why it hears nothing."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from msnav.errors import InputError
from msnav.formats import packets
from msnav.formats.messages.decode import stamp_of
from msnav.formats.topics import CLOUD, CONVERTED, short_type
from msnav.nodes.runtime.backlog import BEHIND_S, WAITING, Backlog
from msnav.nodes.runtime.spin import Spinner

_SILENT_S = 3.0  # on the wall clock; sensors send at 1 Hz or faster
_RECENT_S = 5.0  # for how long a passing trouble stays in the diagnostics


def message_class(name: str) -> type:
    """The class of a type such as sensor_msgs/msg/Imu."""
    package, _, kind = name.split("/")
    return getattr(import_module(f"{package}.msg"), kind)


def _all_reliable(publishers: list[Any]) -> bool:
    return all(p.qos_profile.reliability == ReliabilityPolicy.RELIABLE for p in publishers)


def _all_durable(publishers: list[Any]) -> bool:
    return all(p.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL for p in publishers)


class Subscriber(Node):
    """A node that takes inputs."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.spinner = Spinner(self)
        self.inputs: list[Input] = []

    def refuse(self, error: InputError) -> None:
        """Called for a message that is bad input. By default the node carries on."""


class Input:
    """One topic, of any of several message types.

    A reliable subscription hears no best-effort publisher, and a best-effort one loses messages that a
    reliable publisher would have sent again. So this one is reliable whenever all its publishers are.
    """

    def __init__(
        self,
        node: Subscriber,
        topic: str,
        kinds: Sequence[str],
        handler: Callable[[Any], None],
        depth: int,
        *,
        optional: bool = False,
        latched: bool = False,
        advice: str = "",
    ) -> None:
        """``advice`` is for when nobody publishes the topic. By default, topics like it are suggested."""
        self.topic = node.resolve_topic_name(topic)
        self.received = self.lost = 0
        self.publishers: list[Any] = []
        self._node, self._name, self._handler, self._depth = node, topic, handler, depth
        self._kinds, self._advice = kinds, advice
        self.optional, self._latched = optional or latched, latched
        self._heard_at = time.monotonic()
        self._trouble, self._trouble_until = "", 0.0
        self._sequence = 0
        self._backlog = Backlog()
        self._subscriptions: dict[tuple[str, bool, bool], Any] = {}  # by type, reliability and durability
        self.refit()

    def refit(self) -> None:
        """Look at the publishers, and subscribe anew if their type or QoS calls for it."""
        self.publishers = self._node.get_publishers_info_by_topic(self.topic)
        usable = [p for p in self.publishers if p.topic_type in self._kinds]
        if not usable and self._subscriptions:
            return
        name = usable[0].topic_type if usable else self._kinds[0]
        if not find_spec(package := name.split("/")[0]):
            self.complain(f"it carries {name}: source the workspace of {package}, and start this node again")
            return
        fits = [(name, _all_reliable(usable), False)]
        if (
            self._latched
        ):  # only a durable subscription gets what was latched, and it hears no other publisher
            others = [p for p in usable if not (_all_reliable([p]) and _all_durable([p]))]
            fits = [(name, True, True)] + [(name, _all_reliable(others), _all_durable(others))] * bool(others)
        for fit in self._subscriptions.keys() - fits:
            self._node.destroy_subscription(self._subscriptions.pop(fit))
        for fit in fits:
            if fit not in self._subscriptions:
                self._subscriptions[fit], self._sequence = self._subscribe(*fit), 0

    def _subscribe(self, kind: str, reliable: bool, durable: bool) -> Any:
        qos = QoSProfile(
            depth=self._depth,
            reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if durable else DurabilityPolicy.VOLATILE,
        )
        receive = self._node.spinner.with_info(partial(self._receive, kind))
        return self._node.create_subscription(
            message_class(kind), self._name, receive, qos, raw=kind in CONVERTED
        )

    def close(self) -> None:
        while self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.popitem()[1])

    def _receive(self, kind: str, message: Any) -> None:
        self.received += 1
        self._heard_at = time.monotonic()
        try:
            message = self._converted(kind, message) if kind in CONVERTED else message
            self._watch_for_overload(message)
            self._handler(message)
        except InputError as error:
            self.complain(str(error))
            self._node.refuse(error)

    def _watch_for_overload(self, message: Any) -> None:
        """By the middleware's record of the message where there is one, and else by its stamp."""
        spinner = self._node.spinner
        sequence = spinner.info.get("publication_sequence_number")  # Cyclone DDS and Humble give none
        if not sequence:
            if hasattr(message, "header") and not self._latched:
                busy_s = self._heard_at - spinner.idle_at
                if trouble := self._backlog.push(stamp_of(message), self._heard_at, busy_s):
                    self.complain(trouble)
            return
        if self._sequence and sequence > self._sequence + 1 and len(self.publishers) == 1:
            self.lost += sequence - self._sequence - 1
            self.complain(f"{self.lost} messages were lost: this node or the network is not keeping up")
        self._sequence = sequence
        arrived = spinner.info.get("received_timestamp")
        if arrived and not self._latched and time.time() - 1e-9 * arrived > BEHIND_S:
            self.complain(WAITING)

    def _converted(self, kind: str, data: bytes) -> Any:
        """From the bytes, as in a bag: rclpy would make an object of each of a Livox's points."""
        from msnav.formats.messages.serialization import deserialize  # late: few nodes need rosbags

        if message := deserialize(data, kind, "cdr"):
            return message
        found, usual = short_type(kind), short_type(CONVERTED[kind])
        raise InputError(f"{self.topic}: a message is not laid out as {found} usually is. Use {usual}.")

    @property
    def taken(self) -> int:
        """How far the node has come in the publisher's messages."""
        return max(self.received + self.lost, self._sequence)

    def be_patient(self) -> None:
        """Do not count the silence so far, if there is a publisher."""
        if any(publisher.topic_type in self._kinds for publisher in self.publishers):
            self._heard_at = time.monotonic()

    def complain(self, trouble: str) -> None:
        self._trouble, self._trouble_until = trouble, time.monotonic() + _RECENT_S

    def fault(self) -> str | None:
        """What is wrong now, with its likely cause."""
        now = time.monotonic()
        if now < self._trouble_until:
            return self._trouble
        if now - self._heard_at < _SILENT_S:
            return None
        if other := {p.topic_type for p in self.publishers} - set(self._kinds):
            if remedy := packets.remedy(*other):
                return f"silent: it carries raw packets. {remedy}"
            usual = " or ".join(kind for kind in self._kinds if kind not in CONVERTED)
            return f"silent: it carries {', '.join(sorted(other))}, not {usual}"
        if self._latched or (self.optional and not self.received):
            return None
        if self.publishers:
            names = ", ".join(sorted({p.node_name for p in self.publishers}))
            if self.received:
                return f"silent: {names} has stopped sending; the sensor is off, or the bag is paused or over"
            return f"silent: {names} advertises it, but nothing arrives; check its input, and the firewall"
        if self.received:
            return "silent: its publisher has gone"
        return f"silent: nobody publishes it; {self._advice or self._suggestion()}"

    def _suggestion(self) -> str:
        mine = self._node.get_name()
        alike = [
            topic
            for topic, types in self._node.get_topic_names_and_types()
            if set(self._kinds) & set(types)
            and any(p.node_name != mine for p in self._node.get_publishers_info_by_topic(topic))
        ]
        if alike:
            return f"remap it, or name one of these under `input` in the config: {', '.join(alike[:5])}"
        for topic, types in self._node.get_topic_names_and_types() if CLOUD in self._kinds else ():
            if remedy := packets.remedy(*types):
                return f"{topic} carries raw packets. {remedy}"
        return "check the driver, the namespace and ROS_DOMAIN_ID"

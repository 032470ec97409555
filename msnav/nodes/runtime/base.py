"""What every executable shares: parameters, the main loop, /diagnostics and the journal's summary."""

from __future__ import annotations

import logging
import os
import sys
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from msnav.errors import InputError
from msnav.nodes.replay import journal
from msnav.nodes.runtime.inputs import Subscriber
from msnav.nodes.runtime.outputs import Output

TICK_S = 0.5  # of the wall clock: a fault must be seen even when simulated time stands still
_WAIT_S = 0.1  # Python sees a signal only between waits
_MOST_NOTES = 100


class _Forwarder(logging.Handler):
    """Sends the library's log records to the node's log, or keeps them for `msnav live` to show."""

    def __init__(self, node: Node, keep: bool) -> None:
        super().__init__(logging.INFO)
        self.notes: dict[str, int] = {}
        self._logger, self._keep = node.get_logger(), keep

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if self._keep:
            if len(self.notes) < _MOST_NOTES:
                self.notes[text] = record.levelno
        elif record.levelno >= logging.WARNING:
            self._logger.warning(text)
        else:
            self._logger.info(text)


class BaseNode(Subscriber):
    NICENESS = 0  # nodes that compute in long bursts give way to the IMU-rate output

    def __init__(self, name: str) -> None:
        super().__init__(name)
        folder = self.text("journal", "", "Set by `msnav live`: the folder in which results are gathered.")
        self.journal = Path(folder) if folder else None
        self._parent = os.getppid()
        self._diagnostics = Output(self, "/diagnostics", DiagnosticArray, 10)
        self._forwarder = _Forwarder(self, keep=bool(folder))
        self._faults: dict[str, str] = {}
        self._next_tick = 0.0
        logging.getLogger("msnav").addHandler(self._forwarder)
        logging.getLogger("msnav").setLevel(logging.INFO)

    @staticmethod
    def warm_up() -> None:
        """Do what is slow the first time, before any message can queue up."""

    def counts(self) -> Counter[str]:
        return Counter()

    def faults(self) -> dict[str, str]:
        """What is wrong now, by subject, beyond trouble with the input topics."""
        return {}

    def summary(self) -> dict[str, Any]:
        """What the node adds to a result."""
        return {"counts": self.counts(), "notes": self._forwarder.notes}

    def parameter(self, name: str, default: Any, description: str) -> Any:
        descriptor = ParameterDescriptor(description=description, read_only=True, dynamic_typing=True)
        return self.declare_parameter(name, default, descriptor).value

    def text(self, name: str, default: str, description: str) -> str:
        """A parameter as text, though ROS may have read it as a number or a list."""
        value = self.parameter(name, default, description)
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)

    def refuse(self, error: InputError) -> None:
        """Bad input ends a recorded run, as it does offline. On a vehicle the node carries on."""
        if self.journal:
            raise error

    def serve(self, stop: threading.Event) -> None:
        outcome: dict[str, Any] = {}
        try:
            self.run(stop)
        except (InputError, OSError) as error:
            if not self.journal:
                raise
            outcome = {"error": str(error), "bad_input": isinstance(error, InputError)}
            sys.exit(2)
        finally:
            self._write_summary(outcome)
            self.destroy_node()

    def _write_summary(self, outcome: dict[str, Any]) -> None:
        if self.journal:
            with suppress(OSError):  # on a full disk the earlier summary stands
                journal.write_summary(self.journal, self.get_name(), self.summary() | outcome)

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            self.work(stop)

    def work(self, stop: threading.Event, timeout_s: float = _WAIT_S) -> bool:
        """One turn of the main loop. Returns whether a message or a call was handled."""
        self.tick_if_due(stop)
        return self.spinner.spin(min(timeout_s, _WAIT_S))

    def tick_if_due(self, stop: threading.Event) -> None:
        if time.monotonic() >= self._next_tick:
            self._next_tick = time.monotonic() + TICK_S
            if self.journal and os.getppid() != self._parent:  # `msnav live` was killed
                stop.set()
            self.tick()

    def tick(self) -> None:
        for topic in self.inputs:
            topic.refit()
        faults = {topic.topic: fault for topic in self.inputs if (fault := topic.fault())} | self.faults()
        if not self.journal:  # a replay's topics fall silent as it starts and ends
            for subject in faults.keys() - self._faults.keys():
                self.get_logger().warning(f"{subject}: {faults[subject]}")
            for subject in self._faults.keys() - faults.keys():
                self.get_logger().info(f"{subject}: recovered")
        self._faults = faults
        if self._diagnostics.wanted:
            self._diagnose()
        self._write_summary({})

    def _diagnose(self) -> None:
        received = {f"{topic.topic} received": topic.received for topic in self.inputs}
        values = {**self._faults, **received, **dict(sorted(self.counts().items()))}
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if self._faults else DiagnosticStatus.OK,
            name=f"msnav: {self.get_fully_qualified_name().lstrip('/')}",
            hardware_id="msnav",
            message=" | ".join(f"{subject}: {fault}" for subject, fault in self._faults.items()) or "OK",
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        self._diagnostics.message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.message.status = [status]
        self._diagnostics.send()

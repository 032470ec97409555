"""Real nodes in processes of their own, and one node in the test that plays sensors to them and listens."""

import json
import os
import re
import signal
import time
from collections import defaultdict
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest

from msnav.nodes.replay import flow_control, processes
from msnav.nodes.runtime import dds

if not dds.ros_is_installed():
    if os.environ.get("CI"):
        pytest.fail("ROS 2 is missing: run `make setup`")
    pytest.skip("needs ROS 2: run `make setup`", allow_module_level=True)

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.signals import SignalHandlerOptions
from tf2_msgs.msg import TFMessage

from msnav.formats.messages.decode import stamp_of
from msnav.formats.messages.encode import Encoder
from msnav.formats.messages.transforms import rigid
from msnav.formats.topics import ROLES
from msnav.geometry.timescales import SECOND
from msnav.nodes.runtime.inputs import message_class
from msnav.nodes.runtime.spin import Spinner

GIVE_UP_S = 240  # only a failing test waits this long; a first run has to compile
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def position_of(odometry):
    p = odometry.pose.pose.position
    return np.array((p.x, p.y, p.z))


def sigma_of(odometry):
    return float(np.sqrt(np.trace(odometry.pose.covariance.reshape(6, 6)[:3, :3])))


def links_of(messages):
    """(parent, child) -> stamp -> pose."""
    links = defaultdict(dict)
    for link in (link for message in messages for link in message.transforms):
        pose = rigid(link.transform.translation, link.transform.rotation)
        links[link.header.frame_id, link.child_frame_id][stamp_of(link)] = pose
    return links


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def assert_same_result(live, offline):
    assert {path.name for path in live.iterdir()} == {path.name for path in offline.iterdir()}
    for track in offline.glob("*.tum"):
        assert np.loadtxt(live / track.name) == pytest.approx(np.loadtxt(track), abs=1e-3, rel=0), track.name
    counts = metrics_of(live)["counts"]
    assert {key: n for key, n in counts.items() if not key.startswith("played.")} == metrics_of(offline)[
        "counts"
    ]
    assert not metrics_of(live)["partial"]


def kill_hard(pid):
    """SIGKILL, and remove the shared memory that the process can then no longer remove itself."""
    held = []
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(OSError):
            held += re.findall(r"(/dev/shm/fast[a-z]+_[0-9a-f]{16})_el$", str(descriptor.readlink()))
    os.kill(pid, signal.SIGKILL)
    for name in held:
        for path in (name, f"{name}_el"):
            Path(path).unlink(missing_ok=True)


class Rig(ExitStack):
    """A ROS domain of its own, with a node in it."""

    def __init__(self, namespace="/", remaps=()):
        super().__init__()
        self._remaps = [word for remap in remaps for word in ("-r", remap)]  # of the nodes that it starts
        domain = self.enter_context(dds.unused_domain())
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        if os.environ.get("ROS_DISTRO") == "humble":
            os.environ["ROS_LOCALHOST_ONLY"] = "1"
        self.environment = {**os.environ, "ROS_DOMAIN_ID": str(domain)}
        with pytest.MonkeyPatch.context() as patch:
            for name, value in dds.transport_variables(os.environ).items():
                patch.setenv(name, value)
            context = rclpy.Context()
            arguments = ["--ros-args", "--disable-external-lib-logs"]
            rclpy.init(
                args=arguments,
                context=context,
                domain_id=domain,
                signal_handler_options=SignalHandlerOptions.NO,
            )
            self.callback(context.shutdown)
            self.node = rclpy.create_node("rig", namespace=namespace, context=context)
            self.callback(self.node.destroy_node)
        self.spinner = Spinner(self.node)
        self.members, self.processes, self.status = {}, {}, {}
        self.callback(self._stop_all)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._diagnosed, 100)

    def _diagnosed(self, message):
        for status in message.status:
            self.status[status.name.split()[-1].split("/")[-1]] = status

    def said(self, node):
        return self.status[node].message if node in self.status else ""

    def count(self, node, key):
        values = self.status[node].values if node in self.status else []
        return next((int(pair.value) for pair in values if pair.key == key), 0)

    def start(self, *members):
        for member in members:
            self.members[member.name] = member
            namespace = f"__ns:={self.node.get_namespace()}"
            self.processes[member.name] = processes.start(
                member, self.environment, "-r", namespace, *self._remaps
            )

    def kill(self, name):
        process = self.processes.pop(name)
        kill_hard(process.pid)
        process.wait()
        self.status.pop(name, None)

    def _stop_all(self):
        for process in self.processes.values():
            process.send_signal(signal.SIGCONT)
            process.send_signal(signal.SIGINT)
        processes.stop(list(self.processes.values()))

    def record(self, topic, kind, qos=2000):
        """A list that fills with the topic's messages."""
        messages = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def until(self, condition, meanwhile=None):
        end = time.monotonic() + GIVE_UP_S
        while not condition():
            said = {name: self.said(name) for name in self.status}
            assert time.monotonic() < end, f"gave up waiting; diagnostics: {said}"
            assert all(not process.poll() for process in self.processes.values()), "a node has failed"
            if meanwhile:
                meanwhile()
            self.spinner.spin(0.05)

    def call(self, service, kind, **fields):
        client, executor = (
            self.node.create_client(kind, service),
            SingleThreadedExecutor(context=self.node.context),
        )
        self.until(client.service_is_ready)
        for _ in range(GIVE_UP_S // 10):  # the reply is lost if the server has not discovered the client yet
            future = client.call_async(kind.Request(**fields))
            rclpy.spin_until_future_complete(self.node, future, executor, timeout_sec=10)
            if future.done():
                break
        self.node.destroy_client(client)
        return future.result()


class Vehicle:
    """Sends a simulated drive as its drivers would, never faster than the nodes take it."""

    def __init__(self, rig, simulation, settings, roles, best_effort=()):
        self.rig, self.simulation = rig, simulation
        self.encoder = Encoder(settings, lambda name: message_class(name)())
        self.ledger = flow_control.Ledger(rig.members)
        self.publishers = {}
        for role in roles:
            reliability = ReliabilityPolicy.BEST_EFFORT if role in best_effort else ReliabilityPolicy.RELIABLE
            qos = LATCHED if role == "initial_state" else QoSProfile(depth=1000, reliability=reliability)
            kind = message_class(ROLES[role].types[0])
            self.publishers[role] = rig.node.create_publisher(kind, ROLES[role].default, qos)
        self.static = rig.node.create_publisher(TFMessage, "/tf_static", LATCHED)
        rig.node.create_subscription(DiagnosticStatus, flow_control.TOPIC, self._reported, 100)
        self._clock, self._linked = 0, set()
        self.rewind()
        self.wait_for_nodes()

    def _reported(self, report):
        self._linked.add(report.name)
        if report.name in self.rig.processes:
            self.ledger.report(report.name, {pair.key: int(pair.value) for pair in report.values})

    def wait_for_nodes(self):
        def is_heard(publisher):
            return publisher.get_subscription_count() >= self.ledger.listeners(publisher.topic_name)

        self._linked.clear()
        self.rig.until(lambda: self._linked >= self.rig.processes.keys())
        self.rig.until(lambda: all(map(is_heard, self.publishers.values())))

    def rewind(self):
        self._stream, self.now = self.simulation.measurements(), self.simulation.start

    def send(self, role, message):
        self.publishers[role].publish(message)
        self.ledger.sent(self.publishers[role].topic_name, self._clock)

    def drive(self, seconds, without=(), through=None):
        """Send the next stretch. ``through`` stands in for ``send``."""
        end = self.now + round(seconds * SECOND)
        while self.now < end:
            measurement = next(self._stream)
            self._clock += max(measurement.stamp - self.now, 0)
            self.now = max(self.now, measurement.stamp)
            for role, message in self.encoder.encode(measurement):
                if role not in without:
                    (through or self.send)(role, message)
            self.rig.until(lambda: not self.ledger.behind(SECOND // 4))

    def truth(self, stamp):
        return self.simulation.state_at(np.array([stamp])).positions[0]

"""The topics of an odometry source."""

from __future__ import annotations

from typing import TYPE_CHECKING

from geometry_msgs.msg import Vector3Stamped
from nav_msgs.msg import Odometry
from std_msgs.msg import Bool

from msnav.core.measurements import OdometryUpdate, Source
from msnav.formats.messages.encode import fill_header, fill_vector
from msnav.nodes.runtime.messages import fill_update
from msnav.nodes.runtime.outputs import Output

if TYPE_CHECKING:
    from msnav.nodes.runtime.shell import Shell

_FAULT_AFTER = 5  # invalid updates in a row


class UpdateOutputs:
    def __init__(self, node: Shell, source: Source) -> None:
        self._node = node
        self._odometry = node.relay(f"{source}/odometry", Odometry)
        self._level = Output(node, f"{source}/protection_level", Vector3Stamped)
        self._valid = Output(node, f"{source}/valid", Bool)
        self._invalid_run = 0

    @property
    def failing(self) -> bool:
        return self._invalid_run >= _FAULT_AFTER

    def send(self, update: OdometryUpdate) -> None:
        self._invalid_run = 0 if update.valid else self._invalid_run + 1
        odometry = self._odometry.message
        fill_header(odometry.header, update.stamp, f"{update.source}_odom")
        odometry.child_frame_id = self._node.body_frame
        fill_update(odometry, update)
        self._odometry.send()
        if self._level.wanted:
            fill_header(self._level.message.header, update.stamp, self._node.body_frame)
            fill_vector(self._level.message.vector, update.protection_level)
            self._level.send()
        if self._valid.wanted:
            self._valid.message.data = bool(update.valid)
            self._valid.send()

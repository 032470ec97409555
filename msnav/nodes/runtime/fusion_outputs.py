"""What fusion_node publishes for each epoch."""

from __future__ import annotations

from nav_msgs.msg import Odometry
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix

from msnav.core.estimates import Epoch
from msnav.core.frames import FrameSettings
from msnav.formats.messages.encode import fill_header
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.wgs84 import LocalFrame
from msnav.nodes.runtime import messages
from msnav.nodes.runtime.outputs import Output, PathOutput


class FusionOutputs:
    """Odometry, fixes and paths are those of the base, as on /tf."""

    def __init__(self, node: Node, frames: FrameSettings) -> None:
        self._frames = frames
        self._fused = Output(node, "fused/odometry", Odometry)
        self._stage1 = Output(node, "ins_lidar/odometry", Odometry)
        self._fix = Output(node, "fused/fix", NavSatFix)
        self._stereo_fix = Output(node, "stereo/fix", NavSatFix)
        tracks = ("fused", "ins_lidar", "ins", "lidar", "stereo")
        self._paths = {track: PathOutput(node, f"{track}/path", frames.map) for track in tracks}
        self._frame: LocalFrame | None = None

    def clear(self) -> None:
        for path in self._paths.values():
            path.clear()

    def send(self, epoch: Epoch, frame: LocalFrame | None, body_from_base: Pose) -> None:
        if frame != self._frame:
            self._frame = frame
            self.clear()
        stamp, fix_is_wanted = epoch.fused.stamp, frame and self._fix.wanted
        for output, estimate in ((self._stage1, epoch.stage1), (self._fused, epoch.fused)):
            if output.wanted or (output is self._fused and fix_is_wanted):
                fill_header(output.message.header, stamp, self._frames.map)
                output.message.child_frame_id = self._frames.base
                messages.fill_estimate(output.message, estimate, body_from_base)
                output.send()
        if fix_is_wanted:
            covariance = self._fused.message.pose.covariance.reshape(6, 6)[:3, :3]
            self._send_fix(self._fix, stamp, epoch.fused.pose @ body_from_base, covariance)

        for track, pose in (
            ("fused", epoch.fused.pose),
            ("ins_lidar", epoch.stage1.pose),
            ("ins", epoch.ins),
        ):
            self._paths[track].add(stamp, pose, body_from_base)
        for update, pose in epoch.sources:
            self._paths[update.source].add(update.stamp, pose, body_from_base)
            if update.source == "stereo" and update.valid and self._stereo_fix.wanted:
                self._send_fix(self._stereo_fix, update.stamp, pose @ body_from_base, None)

    def _send_fix(self, output: Output, stamp: int, pose: Pose, covariance: Array | None) -> None:
        if self._frame:
            fill_header(output.message.header, stamp, self._frames.base)
            messages.fill_fix(output.message, self._frame, pose.translation, covariance)
            output.send()

    def send_paths(self) -> None:
        for path in self._paths.values():
            path.send()

"""stereo_odometry: image pairs in, the camera's pose out, for the bridge."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import Any

from nav_msgs.msg import Odometry

from msnav.core.measurements import StereoPair
from msnav.formats.messages.encode import fill_odometry
from msnav.formats.topics import IMAGE_ROLES, topic_name
from msnav.nodes.runtime.shell import Shell
from msnav.stereo.odometry import StereoOdometry

_FAULT_AFTER = 5  # pairs in a row without a pose


class StereoOdometryNode(Shell):
    NICENESS = 5
    SECTIONS = ("stereo",)

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._output = self.relay(topic_name(self.settings, "stereo_pose"), Odometry)
        for role in reversed(IMAGE_ROLES):  # each calibration is taken before the images sent with it
            self.listen(role, self._push, leads=role == "left_image")

    def start(self) -> None:
        self._odometry = StereoOdometry()
        self._pairs = self._lost_run = 0

    def _push(self, pair: StereoPair) -> None:
        pose = self._odometry.push(pair)
        self._pairs += 1
        self._lost_run = 0 if pose else self._lost_run + 1
        if pose:
            offset = self.settings.input.time_offset_s.nanoseconds("stereo")  # the bridge adds it again
            message = self._output.message
            fill_odometry(message, replace(pose, stamp=pose.stamp - offset))
            message.child_frame_id = self.decoder.frames.get("stereo", message.child_frame_id)
            self._output.send()

    def estimator_counts(self) -> Counter[str]:
        return self._odometry.counts

    def faults(self) -> dict[str, str]:
        if self._lost_run < _FAULT_AFTER:
            return {}
        return {
            "stereo": "tracking is lost; the images are dark, blank or frozen, or the calibration is wrong"
        }

    def summary(self) -> dict[str, Any]:
        timing = {"stereo_per_pair": 1e3 * self._odometry.seconds / max(self._pairs, 1)}
        return super().summary() | {"timing_ms": timing}

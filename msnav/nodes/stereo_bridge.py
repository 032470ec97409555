"""stereo_bridge: any SLAM's poses in, odometry updates of the body out."""

from __future__ import annotations

from collections import Counter, deque
from typing import Any

from msnav.core.measurements import SlamPose
from msnav.errors import InputError
from msnav.formats.messages.transforms import configured
from msnav.formats.topics import IMU, topic_name
from msnav.nodes.runtime.inputs import Input
from msnav.nodes.runtime.shell import Shell
from msnav.nodes.runtime.updates import UpdateOutputs
from msnav.stereo.bridge import PoseBridge

_MOST_HELD = 100  # poses, while the extrinsics are still to come


class BridgeNode(Shell):
    SECTIONS = ("bridge", "stereo", "lidar")

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._source = self.parameter("source", "stereo", "Whose poses these are: stereo or lidar.")
        if self._source not in ("stereo", "lidar"):
            raise InputError(f"The parameter source is {self._source!r}. Set it to stereo or lidar.")
        self._bridge: PoseBridge | None = None
        self._outputs = UpdateOutputs(self, self._source)
        self.listen(f"{self._source}_pose", self._push, leads=True)
        self._imu: Input | None = None
        if configured(self.settings, self._source) is None:  # TF will be asked, from the IMU's frame
            self._imu = Input(self, topic_name(self.settings, "imu"), [IMU], self._note_imu_frame, 1)
            self.inputs.append(self._imu)

    def _note_imu_frame(self, message: Any) -> None:
        self.decoder.note_frame("imu", message.header.frame_id)

    def tick(self) -> None:
        if self._imu and "imu" in self.decoder.frames:
            self.inputs.remove(self._imu)
            self._imu.close()
            self._imu = None
        super().tick()

    def start(self) -> None:
        self._bridge = None
        self._held: deque[SlamPose] = deque(maxlen=_MOST_HELD)

    def _push(self, pose: SlamPose) -> None:
        self._held.append(pose)
        if not self._bridge and (extrinsic := configured(self.decoder.resolved(), self._source)):
            self._bridge = PoseBridge(self._source, extrinsic.pose, self.settings.bridge)
        while self._bridge and self._held:
            if update := self._bridge.push(self._held.popleft()):
                self._outputs.send(update)

    def estimator_counts(self) -> Counter[str]:
        return self._bridge.counts if self._bridge else Counter()

    def faults(self) -> dict[str, str]:
        if self._held and (missing := self.decoder.missing(self._source)):
            return {"extrinsics": missing}
        if self._outputs.failing:
            return {self._source: "the poses are frozen, at the origin or jumping; the source has lost track"}
        return {}

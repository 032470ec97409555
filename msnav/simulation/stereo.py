"""The poses that a stereo SLAM system would give: they drift, jump and start again."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from msnav.core.measurements import SlamPose
from msnav.core.schema import Extrinsic
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.simulation.noise import generator, sample_times, scale_error, within
from msnav.simulation.platform import Platform
from msnav.simulation.sensors import StereoSpec

_BLOCK = 4096
_LEAST_STEP_M = 0.01  # a camera at rest still jitters, as if it had moved this far


class Stereo:
    def __init__(self, spec: StereoSpec, platform: Platform, seed: int) -> None:
        self._spec, self._platform, self._seed = spec, platform, seed
        self.scale_error = scale_error(
            generator(seed, "stereo scale"), spec.scale_percent, spec.fixed_scale_percent
        )
        self.body_from_camera = spec.body_from_camera.pose @ Extrinsic(rpy_deg=spec.mounting_error_deg).pose

    def measurements(self) -> Iterator[SlamPose]:
        spec, rng = self._spec, generator(self._seed, "stereo")
        origin = before = estimate = Pose.identity()
        previous = -math.inf
        for time, truth in self._true_poses():
            if previous < 0 or any(previous < end <= time for _, end in spec.restarts_s):
                origin, estimate = truth, Pose.identity()
            elif any(previous < closure <= time for closure in spec.loop_closures_s):
                estimate = origin.inverse() @ truth
            else:
                estimate = estimate @ self._disturbed(before.inverse() @ truth, rng)
            previous, before = time, truth
            yield SlamPose(
                "stereo", int(self._platform.stamps(np.array(time + spec.clock_offset_s))), estimate
            )

    def _true_poses(self) -> Iterator[tuple[float, Pose]]:
        times = sample_times(self._platform.duration, self._spec.rate_hz)
        times = times[~within(times, self._spec.restarts_s)]
        for first in range(0, len(times), _BLOCK):
            block = times[first : first + _BLOCK]
            camera = self._platform.states(block, self.body_from_camera)
            yield from zip(block.tolist(), map(Pose, camera.rotations, camera.positions), strict=True)

    def _disturbed(self, step: Pose, rng: np.random.Generator) -> Pose:
        shift, turn = math.sqrt(max(math.hypot(*step.translation), _LEAST_STEP_M)) * rng.standard_normal(
            (2, 3)
        )
        return Pose(
            step.rotation @ rotations.from_rotvec(math.radians(self._spec.drift_deg_rt_m) * turn),
            (1.0 + self.scale_error) * step.translation + self._spec.drift_m_rt_m * shift,
        )

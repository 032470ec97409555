"""Settings of the stereo odometry and of the pose bridge."""

from pydantic import Field

from msnav.core.schema import Extrinsic, Section


class StereoSettings(Section):
    body_from_camera: Extrinsic | None = Field(
        None,
        description="The rectified left camera's optical frame on the body. "
        "Unset: from /tf_static or KITTI's calibration.",
    )


class BridgeSettings(Section):
    max_gap_s: float = Field(
        0.5, gt=0, le=60, description="A longer silence of a pose source means that it lost tracking."
    )

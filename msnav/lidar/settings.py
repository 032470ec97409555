"""Settings of the LiDAR front end."""

from pydantic import Field

from msnav.schema import Extrinsic, Section


class LidarSettings(Section):
    body_from_lidar: Extrinsic | None = Field(
        None, description="The LiDAR's pose on the body. Unset: from /tf_static or KITTI's calibration."
    )

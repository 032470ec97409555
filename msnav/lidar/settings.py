"""Settings of the LiDAR front end."""

from pydantic import Field, model_validator

from msnav.core.schema import Extrinsic, Section


class LidarSettings(Section):
    body_from_lidar: Extrinsic | None = Field(
        None, description="The LiDAR's pose on the body. Unset: from /tf_static or KITTI's calibration."
    )
    min_range_m: float = Field(
        1.0, ge=0.05, le=50.0, description="Nearer points are dropped. Set it to clear the vehicle itself."
    )
    max_range_m: float = Field(120.0, ge=2.0, le=500.0, description="Farther points are dropped.")

    @model_validator(mode="after")
    def _ranges_are_ordered(self) -> "LidarSettings":
        if self.min_range_m >= self.max_range_m:
            raise ValueError("min_range_m must be less than max_range_m")
        return self

"""Settings of the LiDAR front end."""

from typing import Literal

from pydantic import Field, model_validator

from msnav.core.schema import Extrinsic, Section


class LidarSettings(Section):
    body_from_lidar: Extrinsic | None = Field(
        None, description="The LiDAR's pose on the body. Unset: from /tf_static or KITTI's calibration."
    )
    min_range_m: float | None = Field(
        None,
        ge=0.05,
        le=50.0,
        description="Nearer points are dropped. Set it to clear the vehicle itself. "
        "Unset: 1 m, or down to 0.25 m for odometry in a small space.",
    )
    max_range_m: float = Field(120.0, ge=2.0, le=500.0, description="Farther points are dropped.")
    covariance: Literal["measured", "features"] = Field(
        "measured",
        description="`features` widens the covariance to a model of 4 cm and 3.5 m for each feature.",
    )

    @model_validator(mode="after")
    def _ranges_are_ordered(self) -> "LidarSettings":
        if (self.min_range_m or 0.0) >= self.max_range_m:
            raise ValueError("min_range_m must be less than max_range_m")
        return self

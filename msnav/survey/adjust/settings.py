"""Settings of the joint adjustment."""

from pydantic import Field

from msnav.core.schema import Section


class AdjustSettings(Section):
    """A sigma says how far the given calibration may be off. Zero fixes that part of it."""

    knot_spacing_s: float = Field(
        0.05, ge=0.001, le=0.5, description="Time between spline knots; never less than between IMU samples."
    )
    window_s: float = Field(
        660.0, ge=10, le=7200, description="A longer survey is solved in overlapping windows of up to this."
    )
    boresight_sigma_deg: float = Field(
        1.0, ge=0, le=5, description="Error of the rotation in lidar.body_from_lidar. Zero fixes it."
    )
    scanner_origin_sigma_m: float = Field(
        0.0, ge=0, le=1, description="Error of the translation in lidar.body_from_lidar. Zero fixes it."
    )
    lever_arm_sigma_m: float = Field(0.1, ge=0, le=1, description="Error of gnss.lever_arm_m. Zero fixes it.")
    second_lever_arm_sigma_m: float = Field(
        0.1, ge=0, le=1, description="Error of gnss.second_lever_arm_m. Zero fixes it."
    )

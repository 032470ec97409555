"""Settings of the filter and its aiding sensors."""

from pydantic import Field

from msnav.schema import Extrinsic, LeverArm, Section


class GnssSettings(Section):
    lever_arm_m: LeverArm | None = Field(
        None, description="The first antenna in the body frame. Unset: from /tf_static, else zero."
    )
    second_lever_arm_m: LeverArm | None = Field(
        None, description="The second antenna in the body frame. Unset: from /tf_static."
    )
    outages_s: tuple[tuple[float, float], ...] = Field(
        (), description="Spans [from, to], in seconds after the first fix, in which GNSS is withheld."
    )


class VehicleSettings(Section):
    wheeled: bool = Field(True, description="The vehicle neither slides sideways nor leaves the ground.")
    body_from_vehicle: Extrinsic | None = Field(
        None,
        description="base_link in the body frame: the middle of the unsteered axle, x forward. "
        "Unset: from /tf_static, else the forward axis is found from the motion.",
    )


class FusionSettings(Section):
    output_rate_hz: float = Field(20.0, ge=10, le=500, description="Rate of the fused output.")
    max_lag_s: float = Field(1.0, gt=0, le=30, description="The longest wait for a late measurement.")

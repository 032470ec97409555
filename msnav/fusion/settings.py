"""Settings of the filter and its aiding sensors."""

from typing import Annotated, Literal

from pydantic import Field, field_validator

from msnav.core.schema import Extrinsic, LeverArm, Section

_Degrees = Annotated[float, Field(ge=0, le=20)]


class GnssSettings(Section):
    lever_arm_m: LeverArm | None = Field(
        None,
        description="The first antenna in the body frame. Unset: from /tf_static. Without either, the "
        "position that is put out is the antenna's.",
    )
    second_lever_arm_m: LeverArm | None = Field(
        None, description="The second antenna in the body frame. Unset: from /tf_static."
    )
    sigma_m: float = Field(
        2.0, gt=0, le=1e3, description="Horizontal error of a fix that states none; twice this in height."
    )
    velocity_sigma_m_s: float = Field(0.15, gt=0, le=100, description="Error of a velocity that states none.")
    heading_offset_deg: float | None = Field(
        None,
        ge=-360,
        le=360,
        description="The direction whose heading a two-antenna receiver gives, counterclockwise from the "
        "body's x axis: 0 is along it, 90 to its left. Unset: that heading is not used.",
    )
    heading_sigma_deg: float = Field(
        1.0,
        ge=0.01,
        le=10,
        description="Error of that heading beyond what it states, with that of the offset.",
    )
    correlated_share: float = Field(
        0.6, ge=0, le=0.99, description="The share of a fix's variance that lasts from one fix to the next."
    )
    correlation_s: float = Field(60.0, ge=0.1, le=1e5, description="How long that share lasts.")
    outages_s: tuple[tuple[float, float], ...] = Field(
        (), description="Spans [from, to], in seconds after the first fix, in which GNSS is withheld."
    )

    @field_validator("outages_s")
    @classmethod
    def _run_forward(cls, spans: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        if any(not 0 <= start < end for start, end in spans):
            raise ValueError("each span is [from, to] with 0 <= from < to")
        return spans


class VehicleSettings(Section):
    wheeled: bool | None = Field(
        None, description="The vehicle neither slides sideways nor leaves the ground. Unset: the data decide."
    )
    body_from_vehicle: Extrinsic | None = Field(
        None,
        description="base_link in the body frame: the middle of the unsteered axle, x forward. "
        "Unset: from /tf_static, else the forward axis is found from the motion.",
    )
    mounting_sigma_deg: tuple[_Degrees, _Degrees] = Field(
        (2.0, 2.0), description="Error of that pitch and that yaw, which are refined while running."
    )
    sideslip_deg: float = Field(
        0.5, gt=0, le=30, description="How far the motion strays from the forward axis in gentle driving."
    )
    odometer_sigma_m_s: float = Field(0.05, gt=0, le=10, description="Noise of the wheel speed at 10 Hz.")
    odometer_scale_ppm: float = Field(30000.0, ge=0, le=3e5, description="Its scale error. Estimated.")


class SourceSettings(Section):
    """How LiDAR or stereo odometry is fused. Its noise is estimated while running."""

    mode: Literal["increments", "velocity", "pose"] = Field(
        "increments", description="Fuse pose increments, body velocity, or the absolute pose."
    )
    mounting_sigma_deg: float = Field(0.5, ge=0, le=10, description="Error of its extrinsic rotation.")
    scale_ppm: float = Field(1000.0, ge=0, le=2e5, description="Error of its scale.")
    clock_sigma_s: float = Field(0.01, ge=0, le=0.5, description="Offset of its clock.")
    drift_deg_km: float = Field(1.0, ge=0, le=1e3, description="Its steady drift in attitude.")
    pose_sigma_m: float = Field(1.0, gt=0, le=1e3, description="Position error, for `mode: pose`.")
    pose_sigma_deg: float = Field(1.0, gt=0, le=90, description="Attitude error, for `mode: pose`.")


class StereoSourceSettings(SourceSettings):
    mounting_sigma_deg: float = Field(1.0, ge=0, le=10, description="Error of its extrinsic rotation.")
    scale_ppm: float = Field(10000.0, ge=0, le=2e5, description="Error of its scale.")
    drift_deg_km: float = Field(3.0, ge=0, le=1e3, description="Its steady drift in attitude.")


class StartSigma(Section):
    """One-sigma errors of a given start."""

    position_m: float = Field(0.1, gt=0, le=1e4, description="Error of a given start's position.")
    velocity_m_s: float = Field(0.1, gt=0, le=100, description="Error of its velocity.")
    tilt_deg: float = Field(0.5, gt=0, le=20, description="Error of its roll and pitch.")
    heading_deg: float = Field(1.0, gt=0, le=30, description="Error of its heading.")


class FusionSettings(Section):
    output_rate_hz: float = Field(20.0, ge=10, le=500, description="Rate of the fused output.")
    max_lag_s: float = Field(1.0, gt=0, le=30, description="The longest wait for a late measurement.")
    standstill: bool = Field(True, description="Fuse zero velocity and zero rate while the platform stands.")
    map_sigma_m: float = Field(
        0.03, gt=0, le=10, description="With --map: how far the map's surfaces may lie from their places."
    )
    start_sigma: StartSigma = Field(default_factory=StartSigma)
    lidar: SourceSettings = Field(default_factory=SourceSettings)
    stereo: StereoSourceSettings = Field(default_factory=StereoSourceSettings)

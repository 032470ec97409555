"""The sensors of a scenario: what they are, where they sit and how they err."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator

from msnav.core.schema import Extrinsic, LeverArm, Section, Vector

ZERO = (0.0, 0.0, 0.0)


def _ordered(span: tuple[float, float]) -> tuple[float, float]:
    if span[1] <= span[0]:
        raise ValueError("a span is [from, to], with from before to")
    return span


Span = Annotated[tuple[float, float], AfterValidator(_ordered)]

DATA_SHEET_KEYS = (
    *("gyro_bias_deg_h", "gyro_bias_stability_deg_h", "gyro_noise_deg_rt_h", "gyro_scale_ppm"),
    *("accel_bias_ug", "accel_bias_stability_ug", "accel_noise_ug_rt_hz", "accel_scale_ppm"),
)
CROSS_AXIS_KEYS = ("gyro_cross_axis_deg", "accel_cross_axis_deg")
_CROSS_AXIS_DEG = {"consumer": 0.3}  # the other devices' figures are not known
IMU_PRESETS = {
    "perfect": (0, 0, 0, 0, 0, 0, 0, 0),
    "consumer": (1000, 20, 0.5, 5000, 15000, 300, 200, 5000),
    "rt3003": (36, 2, 0.2, 1000, 1000, 20, 50, 1000),  # the accelerometer's figures are assumed
    "rqh": (0.003, 0.002, 0.002, 5, 25, 10, 8, 100),
}


class FixedImuErrors(Section):
    """Values for x, y and z that take the place of the drawn ones."""

    gyro_bias_deg_h: Vector | None = Field(None, description="Gyro bias at switch-on.")
    gyro_scale_ppm: Vector | None = Field(None, description="Gyro scale factor error.")
    accel_bias_ug: Vector | None = Field(None, description="Accelerometer bias at switch-on.")
    accel_scale_ppm: Vector | None = Field(None, description="Accelerometer scale factor error.")


class ImuSpec(Section):
    """Error figures are one sigma. The preset fills in those that are left out."""

    preset: Literal["perfect", "consumer", "rt3003", "rqh"] = Field("consumer", description="The device.")
    rate_hz: float = Field(100.0, ge=1, le=2000, description="Samples a second.")
    position_m: LeverArm = Field((0.0, 0.0, 0.9), description="The IMU in the vehicle frame.")
    mounting_error_deg: Vector = Field(ZERO, description="Hidden roll, pitch and yaw against the vehicle.")
    gyro_bias_deg_h: float = Field(0.0, ge=0, le=1e5, description="Gyro bias at switch-on.")
    gyro_bias_stability_deg_h: float = Field(0.0, ge=0, le=1e4, description="Gyro bias wander.")
    gyro_noise_deg_rt_h: float = Field(0.0, ge=0, le=1e3, description="Angle random walk.")
    gyro_scale_ppm: float = Field(0.0, ge=0, le=2e5, description="Gyro scale factor error.")
    accel_bias_ug: float = Field(0.0, ge=0, le=2e5, description="Accelerometer bias at switch-on.")
    accel_bias_stability_ug: float = Field(0.0, ge=0, le=1e5, description="Accelerometer bias wander.")
    accel_noise_ug_rt_hz: float = Field(0.0, ge=0, le=1e6, description="Velocity random walk.")
    accel_scale_ppm: float = Field(0.0, ge=0, le=2e5, description="Accelerometer scale factor error.")
    bias_correlation_s: float = Field(300.0, ge=1, le=1e6, description="Time constant of the wander.")
    non_orthogonality_deg: float = Field(0.0, ge=0, le=10, description="Between the axes of a triad.")
    misalignment_deg: float = Field(0.0, ge=0, le=10, description="Of each triad against the body.")
    gyro_cross_axis_deg: float = Field(0.0, ge=0, le=10, description="Each gyro's share of another axis.")
    accel_cross_axis_deg: float = Field(0.0, ge=0, le=10, description="The same for the accelerometers.")
    warming_c: float = Field(20.0, ge=-100, le=100, description="Temperature rise after switch-on.")
    gyro_thermal_deg_h_c: float = Field(0.0, ge=0, le=1e4, description="Gyro bias for each degree.")
    accel_thermal_ug_c: float = Field(0.0, ge=0, le=1e5, description="Accelerometer bias for each degree.")
    clock_offset_s: float = Field(0.0, ge=-60, le=60, description="Hidden: stamp minus true time.")
    clock_jitter_s: float = Field(0.0, ge=0, le=0.1, description="Noise on the stamps.")
    fixed: FixedImuErrors = Field(default_factory=FixedImuErrors)

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        preset = str(given.get("preset", "consumer"))
        figures = dict(zip(DATA_SHEET_KEYS, IMU_PRESETS.get(preset, ()), strict=False))
        return figures | dict.fromkeys(CROSS_AXIS_KEYS, _CROSS_AXIS_DEG.get(preset, 0.0)) | given


class GnssSpec(Section):
    rate_hz: float = Field(5.0, ge=0.01, le=100, description="Fixes a second.")
    lever_arm_m: LeverArm = Field((0.3, 0.0, 0.8), description="The first antenna in the body frame.")
    lever_arm_error_m: LeverArm = Field(ZERO, description="Hidden: true minus stated lever arm.")
    second_lever_arm_m: LeverArm | None = Field(None, description="A second antenna in the body frame.")
    second_lever_arm_error_m: LeverArm = Field(ZERO, description="Hidden: true minus stated lever arm.")
    second_delay_s: float = Field(0.0, ge=0, le=1, description="The second antenna samples this much later.")
    horizontal_m: float = Field(0.01, ge=0, le=100, description="White noise, east and north each.")
    vertical_m: float = Field(0.02, ge=0, le=100, description="White noise in height.")
    wander_m: float = Field(0.0, ge=0, le=100, description="Slow error on each axis, shared by the antennas.")
    correlation_s: float = Field(30.0, ge=1, le=1e5, description="Time constant of wander and float errors.")
    velocity_m_s: float | None = Field(0.03, ge=0, le=10, description="Velocity noise. Null: no velocity.")
    outages_s: tuple[Span, ...] = Field((), description="Spans with no fix.")
    floats_s: tuple[Span, ...] = Field((), description="Spans with a float solution.")
    float_m: float = Field(0.3, ge=0, le=100, description="Slow error of a float solution on each axis.")
    under_roof: Literal["lost", "float", "clear"] = Field("float", description="In the railway station.")
    false_fix_share: float = Field(0.0, ge=0, le=1, description="Fixes that are wrong and claim to be good.")
    false_fix_m: float = Field(5.0, ge=0, le=1e4, description="How far off they are.")
    clock_offset_s: float = Field(0.0, ge=-60, le=60, description="Hidden: stamp minus true time.")
    rinex: bool = Field(False, description="Also write raw observations of the first antenna and of a base.")
    base_m: Vector = Field((-300.0, 400.0, 10.0), description="That base: east, north and up of the origin.")


class OdometerSpec(Section):
    rate_hz: float = Field(20.0, ge=1, le=2000, description="Readings a second.")
    noise_m_s: float = Field(0.02, ge=0, le=3, description="White noise while the wheels turn.")
    scale_percent: float = Field(1.0, ge=0, le=20, description="One sigma of the scale error.")
    fixed_scale_percent: float | None = Field(None, ge=-50, le=50, description="The scale error itself.")
    slips_s: tuple[Span, ...] = Field((), description="Spans in which the wheel slips.")
    slip_percent: float = Field(30.0, ge=-100, le=1000, description="Excess speed in a slip; -100 is a skid.")


class StereoSpec(Section):
    rate_hz: float = Field(10.0, ge=1, le=200, description="Poses a second.")
    body_from_camera: Extrinsic = Field(
        Extrinsic(translation_m=(1.1, 0.3, 0.7), rpy_deg=(-90.0, 0.0, -90.0)),
        description="The camera's optical frame on the body.",
    )
    mounting_error_deg: Vector = Field(ZERO, description="Hidden turn about the camera's axes.")
    drift_m_rt_m: float = Field(0.015, ge=0, le=10, description="Position random walk over distance.")
    drift_deg_rt_m: float = Field(0.04, ge=0, le=10, description="Attitude random walk over distance.")
    scale_percent: float = Field(1.0, ge=0, le=20, description="One sigma of the scale error.")
    fixed_scale_percent: float | None = Field(None, ge=-50, le=50, description="The scale error itself.")
    restarts_s: tuple[Span, ...] = Field((), description="Spans of silence that end in a new origin.")
    loop_closures_s: tuple[float, ...] = Field((), description="Times at which the drift is taken back.")
    clock_offset_s: float = Field(0.0, ge=-60, le=60, description="Hidden: stamp minus true time.")


class LidarSpec(Section):
    model: Literal["vlp16", "hdl64e", "profiler", "rosette"] = Field("vlp16", description="The device.")
    rate_hz: float | None = Field(None, ge=1, le=500, description="Sweeps a second. Unset: the model's.")
    body_from_lidar: Extrinsic | None = Field(
        None, description="Unset: level on the roof; a profiler scans across the track, behind the vehicle."
    )
    mounting_error_deg: Vector = Field(ZERO, description="Hidden turn about the LiDAR's axes.")
    position_error_m: LeverArm = Field(ZERO, description="Hidden shift along the LiDAR's axes.")
    mounting_sigma_deg: float = Field(0.02, ge=0, le=10, description="What the config claims for that turn.")
    noise_m: float | None = Field(None, ge=0, le=1, description="Range noise. Unset: the model's.")
    dropout_share: float = Field(0.01, ge=0, le=1, description="Returns that are lost at random.")

    @property
    def mount(self) -> Extrinsic:
        if self.body_from_lidar is not None:
            return self.body_from_lidar
        if self.model == "profiler":
            return Extrinsic(translation_m=(-0.5, 0.0, 0.6), rpy_deg=(90.0, 0.0, 90.0))
        return Extrinsic(translation_m=(0.8, 0.0, 0.9))

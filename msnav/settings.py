"""All settings in one tree. The config file, the node parameters and config.yaml share its keys."""

from typing import Literal

from pydantic import Field

from msnav.core.frames import FrameSettings
from msnav.core.input_settings import InputSettings
from msnav.core.layers import Layer, merge, validate
from msnav.core.schema import Extrinsic, Section
from msnav.fusion.settings import FusionSettings, GnssSettings, VehicleSettings
from msnav.ins.settings import ImuSettings, StartState
from msnav.lidar.settings import LidarSettings
from msnav.mapping.localization.settings import LocalizationSettings
from msnav.mapping.settings import MappingSettings
from msnav.stereo.settings import BridgeSettings, StereoSettings
from msnav.survey.adjust.settings import AdjustSettings


class Settings(Section):
    version: Literal[1] = Field(1, description="The format version of the config file.")
    input: InputSettings = Field(default_factory=InputSettings)
    imu: ImuSettings = Field(default_factory=ImuSettings)
    start: StartState | None = Field(None, description="A given start. Unset: found from the data.")
    lidar: LidarSettings = Field(default_factory=LidarSettings)
    stereo: StereoSettings = Field(default_factory=StereoSettings)
    bridge: BridgeSettings = Field(default_factory=BridgeSettings)
    gnss: GnssSettings = Field(default_factory=GnssSettings)
    vehicle: VehicleSettings = Field(default_factory=VehicleSettings)
    fusion: FusionSettings = Field(default_factory=FusionSettings)
    localization: LocalizationSettings = Field(default_factory=LocalizationSettings)
    frames: FrameSettings = Field(default_factory=FrameSettings)
    mapping: MappingSettings = Field(default_factory=MappingSettings)
    adjust: AdjustSettings = Field(default_factory=AdjustSettings)


def updated(settings: Settings, layer: Layer) -> Settings:
    """A copy with ``layer`` on top."""
    return validate(Settings, merge(settings.model_dump(exclude_unset=True), layer), "settings")


def without_imu(settings: Settings) -> Settings:
    """For a run on scans alone. The body is the LiDAR's frame, unless the config places that on another."""
    mount = settings.lidar.body_from_lidar or Extrinsic()
    no_imu = {"topics": {"imu": ""}, "imu_axes": "flu"}
    return updated(settings, {"input": no_imu, "lidar": {"body_from_lidar": mount.model_dump()}})

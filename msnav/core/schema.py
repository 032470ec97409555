"""Building blocks of the settings."""

from __future__ import annotations

from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from msnav.geometry import rotations
from msnav.geometry.pose import Pose

Vector = tuple[float, float, float]
_Offset = Annotated[float, Field(ge=-1000.0, le=1000.0)]
LeverArm = tuple[_Offset, _Offset, _Offset]


class Section(BaseModel):
    """A group of settings. Every field has a description, and its unit in its name."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


class Extrinsic(Section):
    """Where a sensor sits on the body."""

    translation_m: LeverArm = Field((0.0, 0.0, 0.0), description="The sensor's origin in the body frame.")
    rpy_deg: Vector = Field(
        (0.0, 0.0, 0.0), description="The sensor's roll, pitch and yaw about the body's x, y and z axes."
    )

    @staticmethod
    def of(body_from_sensor: Pose) -> Extrinsic:
        rpy = np.degrees(rotations.to_rpy(body_from_sensor.rotation))
        return Extrinsic(translation_m=body_from_sensor.translation.tolist(), rpy_deg=rpy.tolist())

    @property
    def pose(self) -> Pose:
        return Pose(rotations.from_rpy(*np.radians(self.rpy_deg)), np.array(self.translation_m))

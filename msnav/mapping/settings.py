"""Settings of mapping."""

from pydantic import Field

from msnav.core.schema import Section


class MappingSettings(Section):
    voxel_m: float | None = Field(
        None,
        ge=0.02,
        le=1.0,
        description="The map keeps one point in each cube of this size. "
        "Unset: from 5 cm indoors to 20 cm in a street.",
    )
    obstacle_height_m: float = Field(
        2.0,
        ge=0.4,
        le=10.0,
        description="In the Nav2 grid, what hangs higher above the ground is no obstacle.",
    )

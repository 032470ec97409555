"""Settings of localization in a map."""

from typing import Annotated

from pydantic import Field

from msnav.core.schema import Section

_Coordinate = Annotated[float, Field(ge=-2e7, le=2e7)]


class LocalizationSettings(Section):
    start_m: tuple[_Coordinate, _Coordinate] | None = Field(
        None, description="About where the run starts: x and y in the map. Unset: it is sought everywhere."
    )
    start_yaw_deg: float | None = Field(
        None, ge=-360, le=360, description="The body's heading there, within 45 degrees. 0 is along x."
    )
    start_radius_m: float = Field(
        3.0, gt=0, le=1e4, description="How far off start_m, or a pose on initialpose, may be."
    )

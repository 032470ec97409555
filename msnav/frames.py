"""Names of the TF frames, and which transforms msnav publishes."""

from pydantic import Field

from msnav.schema import Section


class FrameSettings(Section):
    map: str = Field("map", description="The Earth-fixed east-north-up frame.")
    odom: str = Field("odom", description="The frame that drifts and never jumps.")
    base: str = Field("base_link", description="The vehicle's frame.")

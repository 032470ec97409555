"""Names of the TF frames, and which transforms msnav publishes."""

from pydantic import Field

from msnav.core.schema import Section


class FrameSettings(Section):
    map: str = Field("map", min_length=1, description="The Earth-fixed east-north-up frame.")
    odom: str = Field("odom", min_length=1, description="The frame that drifts and never jumps.")
    base: str = Field("base_link", min_length=1, description="The vehicle's frame.")
    publish_map_to_odom: bool = Field(True, description="Publish map -> odom on /tf.")
    publish_odom_to_base: bool = Field(
        True, description="Publish odom -> base_link on /tf. Off: map -> odom follows the node that does."
    )
    planar: bool = Field(
        False, description="Keep only x, y and yaw on /tf, for 2D navigation. The odometry topics stay 3D."
    )

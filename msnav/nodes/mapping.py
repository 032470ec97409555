"""The graph of mapping.launch.py: any graph with LiDAR odometry, and mapping_node above it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from msnav.core.frames import FrameSettings
from msnav.errors import InputError
from msnav.nodes.graph import Member
from msnav.nodes.replay.flow_control import PLAYER

NODE = "mapping_node"


def fused_frame(map_frame: str) -> str:
    """The filter's own frame, which loops do not move, between the map's and odom."""
    return f"{map_frame}_fused"


def with_mapping(members: list[Member], out: Path) -> list[Member]:
    nodes = {member.name: member for member in members}
    if "lidar_node" not in nodes:
        raise InputError(
            "A map needs the scans of a 3D LiDAR. Name lidar in `sensors`, and no outside poses."
        )
    shared = nodes["fusion_node"].parameters
    inner = {"frames.map": fused_frame(shared.get("frames.map", FrameSettings().map))}
    graph = []
    for member in members:
        changed = {"wait_for": f"{member.parameters['wait_for']},{NODE}"} if member.name == PLAYER else inner
        graph.append(replace(member, parameters=member.parameters | changed))
    return [*graph, Member(NODE, NODE, shared | {"out": str(out.resolve())})]

"""The graph of a rail survey: GNSS and IMU are fused, and the profiler's scans are placed, not matched."""

from __future__ import annotations

from dataclasses import replace

from msnav.errors import InputError
from msnav.formats.topics import parse_sensors, sensor_list
from msnav.nodes.graph import Member

NODE = "georeference_node"


def for_profiler(members: list[Member]) -> list[Member]:
    """A replay's graph, with georeference_node in the place of the LiDAR odometry."""
    player, *others = members
    nodes = {member.name: member for member in others}
    if "lidar_node" not in nodes:
        raise InputError(
            f"{player.parameters['bag']} has no PointCloud2 topic. Add the scanner with `msnav convert`."
        )
    scanner, fusion = nodes.pop("lidar_node"), nodes["fusion_node"]
    sensors = sensor_list(parse_sensors(fusion.parameters["sensors"]) - {"lidar"})
    nodes[fusion.name] = replace(fusion, parameters={**fusion.parameters, "sensors": sensors})
    nodes[NODE] = Member(NODE, NODE, scanner.parameters)
    return [replace(player, parameters={**player.parameters, "wait_for": ",".join(nodes)}), *nodes.values()]

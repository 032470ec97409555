"""The graph of a rail survey: GNSS and IMU are fused, and the profiler's scans are placed, not matched."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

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


def survey_commands(members: list[Member], out: Path) -> list[list[str]]:
    """The commands that keep the survey of ``for_profiler``'s graph: a smoothed run, and every point on it.

    They read the bag again, as the graph's own trajectory is causal and its cloud is thinned for display.
    """
    player, fusion = members[0].parameters, next(m for m in members if m.name == "fusion_node").parameters
    if player["loop"]:
        raise InputError(
            "out:= is written when the replay ends, and with loop:=true it never does. Give one."
        )
    bag, config = player["bag"], ["--config", player["config"]] if player["config"] else []
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"out:={out} is in use. Give a new or empty folder.")
    return [
        ["run", bag, "--sensors", fusion["sensors"], "--smooth", "--out", str(out), *config],
        ["georeference", bag, "--trajectory", str(out), "--out", str(out / "cloud.laz"), *config],
    ]

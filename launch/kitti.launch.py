"""Replay a recording through the graph: ros2 launch msnav kitti.launch.py bag:=PATH"""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument

from msnav.nodes import launching


def generate_launch_description() -> LaunchDescription:
    return launching.describe(
        lambda arguments: launching.replay(Path(arguments["bag"]).expanduser(), arguments),
        DeclareLaunchArgument("bag", description="A bag, a KITTI raw drive or a folder of scans."),
        *launching.replay_arguments(),
        use_sim_time=True,
    )

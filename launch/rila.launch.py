"""Fuse a rail survey's GNSS and IMU, and show its profiles: ros2 launch msnav rila.launch.py bag:=PATH"""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument

from msnav.nodes import launching


def members(arguments: launching.Arguments) -> list:
    from msnav.nodes import rila

    return rila.for_profiler(launching.replay(Path(arguments["bag"]).expanduser(), arguments))


def generate_launch_description() -> LaunchDescription:
    bag = DeclareLaunchArgument("bag", description="A bag with an IMU, GNSS and a profiler's clouds.")
    return launching.describe(
        members, bag, *launching.replay_arguments(), use_sim_time=True, layout="rila.rviz"
    )

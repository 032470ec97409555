"""Localize live sensors in a map: ros2 launch msnav localize.launch.py map:=PATH"""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument

from msnav.nodes import launching


def members(arguments: launching.Arguments) -> list:
    from msnav.formats.config import load_settings
    from msnav.formats.topics import parse_sensors
    from msnav.nodes import graph

    settings = load_settings(launching.path_of(arguments, "config"))
    return graph.navigation(
        settings, parse_sensors(arguments["sensors"]), Path(arguments["map"]).expanduser()
    )


def generate_launch_description() -> LaunchDescription:
    sensors = "Those of imu,lidar,stereo,gnss,odometer that the vehicle has."
    return launching.describe(
        members,
        DeclareLaunchArgument("map", description=launching.MAP_HELP),
        DeclareLaunchArgument("sensors", default_value="imu,lidar", description=sensors),
        use_sim_time=False,
    )

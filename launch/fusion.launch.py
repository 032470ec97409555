"""Fuse live sensors: ros2 launch msnav fusion.launch.py config:=my.yaml sensors:=imu,lidar,gnss"""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument

from msnav.nodes import launching


def members(arguments: launching.Arguments) -> list:
    from msnav.formats.config import load_settings
    from msnav.formats.topics import parse_sensors
    from msnav.nodes import graph

    settings = load_settings(launching.path_of(arguments, "config"))
    return graph.navigation(settings, parse_sensors(arguments["sensors"]))


def generate_launch_description() -> LaunchDescription:
    sensors = "Those of imu,lidar,stereo,gnss,odometer that the vehicle has."
    return launching.describe(
        members,
        DeclareLaunchArgument("sensors", default_value="imu,lidar", description=sensors),
        use_sim_time=False,
    )

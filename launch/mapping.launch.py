"""Navigate and map: ros2 launch msnav mapping.launch.py out:=DIR, with live sensors or with bag:=PATH"""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument

from msnav.nodes import launching


def members(arguments: launching.Arguments) -> list:
    from msnav.formats.config import load_settings
    from msnav.formats.topics import parse_sensors
    from msnav.mapping.pose_graph import solver
    from msnav.nodes import graph, mapping

    solver()  # without the extra, say so before any node starts
    if bag := launching.path_of(arguments, "bag"):
        navigation = launching.replay(bag, arguments)
    else:
        settings = load_settings(launching.path_of(arguments, "config"))
        navigation = graph.navigation(settings, parse_sensors(arguments["sensors"]))
    return mapping.with_mapping(navigation, Path(arguments["out"]).expanduser())


def generate_launch_description() -> LaunchDescription:
    arguments = {
        "out": ("map", "The folder for the map. If it exists, a number is added to its name."),
        "bag": ("", "A recording to play. Default: live sensors."),
        "sensors": ("imu,lidar", "Those of imu,lidar,stereo,gnss,odometer that the vehicle has."),
        "sigterm_timeout": ("600", "Seconds that the nodes get to end, and so to save the map."),
    }
    own = (DeclareLaunchArgument(name, default_value=v, description=d) for name, (v, d) in arguments.items())
    return launching.describe(
        members, *own, *launching.replay_arguments(), use_sim_time=False, layout="mapping.rviz"
    )

"""Fuse a rail survey's GNSS and IMU, and show its profiles: ros2 launch msnav rila.launch.py bag:=PATH"""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument

from msnav.nodes import launching


def members(arguments: launching.Arguments) -> list:
    from msnav.nodes import rila

    return rila.for_profiler(launching.replay(Path(arguments["bag"]).expanduser(), arguments))


def survey(arguments: launching.Arguments, graph: list) -> launching.Commands:
    from msnav.nodes import rila

    out = launching.path_of(arguments, "out")
    return rila.survey_commands(graph, out.resolve()) if out else []


def generate_launch_description() -> LaunchDescription:
    bag = DeclareLaunchArgument("bag", description="A bag with an IMU, GNSS and a profiler's clouds.")
    kept = "A new folder for the smoothed trajectory and the whole cloud, written when the replay ends."
    own = (
        bag,
        DeclareLaunchArgument("out", default_value="", description=kept),
        *launching.replay_arguments(localizes=False),
    )
    return launching.describe(members, *own, use_sim_time=True, layout="rila.rviz", afterwards=survey)

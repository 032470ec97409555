"""Turn a graph into actions for ``ros2 launch``.

``ros2 launch`` runs on the system's Python, without msnav's libraries. So this module and the launch files
import those only inside the function that gives the graph, and that runs in the nodes' own Python.
"""

from __future__ import annotations

import atexit
import json
import os
import runpy
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

from ament_index_python import get_package_prefix, get_packages_with_prefixes
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction, Shutdown
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from msnav.core.resources import shared_file
from msnav.errors import InputError
from msnav.nodes.replay import flow_control
from msnav.nodes.runtime import dds

if TYPE_CHECKING:
    from msnav.nodes.graph import Member

Arguments = Mapping[str, str]
Commands = list[list[str]]

MAP_HELP = "The map to localize in: a folder of `msnav map`, or a PCD, PLY, LAS or LAZ file."
_PLAN = "members.json"
_RESPAWN_DELAY_S = 1.0
_SWITCH = ["true", "false", "True", "False"]


def describe(
    members: Callable[[Arguments], list[Member]],
    *own: DeclareLaunchArgument,
    use_sim_time: bool,
    layout: str = "msnav.rviz",
    afterwards: Callable[[Arguments, list[Member]], Commands] = lambda arguments, members: [],
) -> LaunchDescription:
    """A launch description with the arguments that all launch files share, and the file's ``own``.

    ``members`` also gets the argument ``scratch``, a folder that lasts as long as the launch.
    ``afterwards`` gives msnav's commands to run, one after the other, when a replay is over.
    """
    shared = [
        DeclareLaunchArgument("config", default_value="", description="A YAML file of msnav's settings."),
        DeclareLaunchArgument("namespace", default_value="", description="Of all nodes and their topics."),
        switch("rviz", False, "Start RViz 2 with msnav's layout."),
        switch("use_sim_time", use_sim_time, "Follow /clock."),
    ]

    def start(context: Any) -> list[Node]:
        arguments = context.launch_configurations
        viewer = [_rviz(arguments, layout)] if is_on(arguments, "rviz") else []
        nodes, commands = _plan(members.__code__.co_filename, arguments)
        return [*(_node(member, arguments, commands) for member in nodes), *viewer]

    description = LaunchDescription([*own, *shared, OpaqueFunction(function=start)])
    description.msnav_members, description.msnav_afterwards = members, afterwards
    return description


def _plan(file: str, arguments: Arguments) -> tuple[list[Any], Commands]:
    """A launch file's graph and commands, from the Python that the executables name in their first line."""
    scratch = Path(tempfile.mkdtemp(prefix="msnav-launch-"))
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)
    script = Path(get_package_prefix("msnav"), "lib/msnav/msnav").read_text()
    python = shlex.split(script.splitlines()[0].removeprefix("#!"))
    texts = {name: value for name, value in arguments.items() if isinstance(value, str)}
    command = [*python, "-m", __name__, file, json.dumps(texts | {"scratch": str(scratch)})]
    if subprocess.run(command, check=False).returncode:
        raise InputError(f"{Path(file).name} could not start, for the reason above.")
    members, commands = json.loads((scratch / _PLAN).read_text())
    return [SimpleNamespace(**member) for member in members], commands


def _write_plan(file: str, arguments: Arguments) -> None:
    try:
        description = runpy.run_path(file)["generate_launch_description"]()
        members = description.msnav_members(arguments)
        commands = description.msnav_afterwards(arguments, members)
    except ModuleNotFoundError as error:
        sys.exit(f"error: {error}. Run `make setup` in msnav's checkout, then `colcon build` again.")
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
    plan = [vars(member) for member in members], [[sys.executable, "-m", "msnav", *c] for c in commands]
    Path(arguments["scratch"], _PLAN).write_text(json.dumps(plan))


def switch(name: str, default: bool, description: str) -> DeclareLaunchArgument:
    value = str(default).lower()
    return DeclareLaunchArgument(name, default_value=value, choices=_SWITCH, description=description)


def is_on(arguments: Arguments, name: str) -> bool:
    return arguments[name].lower() == "true"


def path_of(arguments: Arguments, name: str) -> Path | None:
    return Path(arguments[name]).expanduser() if arguments.get(name) else None


def replay_arguments(localizes: bool = True) -> list[DeclareLaunchArgument]:
    rate = "Speed of the replay; 0 is as fast as the nodes can go."
    return [
        DeclareLaunchArgument("rate", default_value="1.0", description=rate),
        switch("loop", False, "Start again at the end."),
        *([DeclareLaunchArgument("map", default_value="", description=MAP_HELP)] if localizes else []),
    ]


def replay(bag: Path, arguments: Arguments) -> list[Member]:
    """The graph that plays a recording, as ``replay_arguments`` ask."""
    from msnav.nodes import graph
    from msnav.nodes.replay.playback import open_playback

    config = path_of(arguments, "config")
    playback = open_playback(bag, config)
    return graph.replay(
        playback, bag, config, arguments["rate"], is_on(arguments, "loop"), path_of(arguments, "map")
    )


def _then(commands: Commands, arguments: Arguments) -> Callable[[Any, Any], list[Any]]:
    """What follows a process: the next command unless it failed, and else the end unless RViz is open."""

    def on_exit(event: Any, context: Any) -> list[Any]:
        if commands and event.returncode == 0 and not context.is_shutdown:
            following = _then(commands[1:], arguments)
            return [ExecuteProcess(cmd=commands[0], name="msnav", output="screen", on_exit=following)]
        return [] if is_on(arguments, "rviz") else [Shutdown(reason="the replay is over")]

    return on_exit


def _node(member: Member, arguments: Arguments, afterwards: Commands) -> Node:
    parameters = {
        name: ParameterValue(value, value_type=str) if isinstance(value, str) else value
        for name, value in member.parameters.items()
    }
    is_player = member.name == flow_control.PLAYER
    parameters["use_sim_time"] = is_on(arguments, "use_sim_time") and not is_player
    return Node(
        package="msnav",
        executable=member.executable,
        name=member.name,
        namespace=arguments["namespace"] or None,
        parameters=[parameters],
        output="screen",
        respawn=not is_player,
        respawn_delay=_RESPAWN_DELAY_S,
        on_exit=_then(afterwards, arguments) if is_player else None,
    )


def _rviz(arguments: Arguments, layout: str) -> Node:
    if "rviz2" not in get_packages_with_prefixes():  # launch would fail later, and leave the nodes running
        raise InputError("RViz 2 is not installed. Install the ROS package rviz2, or leave out rviz:=true.")
    return Node(
        package="rviz2",
        executable="rviz2",
        namespace=arguments["namespace"] or None,  # the layout's topics are relative
        arguments=["-d", str(shared_file(f"rviz/{layout}"))],
        parameters=[{"use_sim_time": is_on(arguments, "use_sim_time")}],
        additional_env=dds.transport_variables(os.environ),
        on_exit=Shutdown(reason="RViz was closed"),
    )


if __name__ == "__main__":
    _write_plan(sys.argv[1], json.loads(sys.argv[2]))

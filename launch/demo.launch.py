"""Simulate a short street drive and replay it through the graph: ros2 launch msnav demo.launch.py"""

import atexit
import shutil
import tempfile
from pathlib import Path

from launch import LaunchDescription

from msnav.nodes import launching
from msnav.nodes.graph import Member
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario


def simulate_and_replay(arguments: launching.Arguments) -> list[Member]:
    folder = Path(tempfile.mkdtemp(prefix="msnav-demo-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    Simulation(load_scenario("demo")).write(folder)
    return launching.replay(folder / "bag", arguments)


def generate_launch_description() -> LaunchDescription:
    return launching.describe(simulate_and_replay, *launching.replay_arguments(), use_sim_time=True)

"""Simulate a short street drive and replay it through the graph: ros2 launch msnav demo.launch.py"""

from pathlib import Path

from launch import LaunchDescription

from msnav.nodes import launching


def simulate_and_replay(arguments: launching.Arguments) -> list:
    from msnav.simulation.drive import Simulation
    from msnav.simulation.scenario import load_scenario

    folder = Path(arguments["scratch"], "demo")
    Simulation(load_scenario("demo")).write(folder)
    return launching.replay(folder / "bag", arguments)


def generate_launch_description() -> LaunchDescription:
    return launching.describe(simulate_and_replay, *launching.replay_arguments(), use_sim_time=True)

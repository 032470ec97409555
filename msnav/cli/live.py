"""msnav live"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options
from msnav.errors import InputError


def live(
    bag: Annotated[Path, typer.Argument(help="A bag, a KITTI raw drive or a folder of scans.")],
    out: options.Out,
    config: options.Config = None,
    sensors: options.Sensors = None,
    rate: Annotated[float, typer.Option(metavar="R", help="Speed; 0 is as fast as the nodes can go.")] = 1.0,
    imu: options.Imu = None,
    gnss: options.Gnss = None,
    wheels: options.Wheels = None,
    map_path: options.Map = None,
    overwrite: options.Overwrite = False,
    strict: options.Strict = False,
    network: options.Network = False,
) -> None:
    """Play a recording through the ROS 2 nodes, and write the same results as run."""
    from msnav.cli.progress import progress_bar
    from msnav.nodes import graph
    from msnav.nodes.replay.playback import open_playback
    from msnav.nodes.replay.session import run_graph
    from msnav.nodes.runtime import dds
    from msnav.results.folder import result_folder
    from msnav.results.publish import summary, write_run

    if not dds.ros_is_installed():
        raise InputError(
            "msnav live needs ROS 2, and rclpy or tf2_msgs is missing. Source ROS, or run `make setup` in "
            "msnav's checkout. `msnav run` gives the same result without ROS."
        )
    with result_folder(out, (bag, config, imu, gnss, wheels, map_path), overwrite) as folder:
        playback = open_playback(bag, config, sensors, imu, gnss, wheels)
        recording, members = playback.recording, graph.replay(playback, bag, config, rate, map_path=map_path)
        with progress_bar(f"Playing {recording.name}") as progress:
            result, interrupted = run_graph(recording, members, progress, folder.notes, network)
        metrics = write_run(result, recording.reference(), folder)
    print(summary(metrics))
    if result.partial:
        raise typer.Exit(130 if interrupted else 1)
    print(f"Report: {out / 'report.html'}")
    if strict and result.verdict and result.verdict["level"] == "unreliable":
        raise typer.Exit(3)

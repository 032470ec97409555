"""msnav inspect"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options


def inspect(
    input: Annotated[
        Path | None, typer.Argument(help="What run takes as INPUT, or an IMU, GNSS, wheel or pose file.")
    ] = None,
    config: options.Config = None,
    sensors: options.Sensors = None,
    imu: options.Imu = None,
    gnss: options.Gnss = None,
    wheels: options.Wheels = None,
    lidar_poses: options.LidarPoses = None,
    stereo_poses: options.StereoPoses = None,
    write_config: Annotated[
        Path | None, typer.Option(metavar="YAML", help="Write a starting config.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Say what a recording holds, what a run would use, and what is wrong."""
    from msnav.inspection.findings import inspect_input
    from msnav.results.folder import result_file

    files = {
        "imu": imu,
        "gnss": gnss,
        "lidar_poses": lidar_poses,
        "stereo_poses": stereo_poses,
        "wheels": wheels,
    }
    found = inspect_input(input, config, sensors, {flag: path for flag, path in files.items() if path})
    print(found.report())
    if write_config:
        with result_file(write_config, (input, config, *files.values()), overwrite) as temporary:
            temporary.write_text(found.config(), encoding="utf-8")
        print(f"\nWrote {write_config}")

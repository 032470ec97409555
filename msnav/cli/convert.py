"""msnav convert"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options


def convert(
    drive: Annotated[
        Path, typer.Argument(metavar="KITTI_DRIVE", help="A KITTI raw drive, _sync or _extract.")
    ],
    bag: Annotated[Path, typer.Argument(metavar="BAG", help="The folder to write.")],
    config: options.Config = None,
    sensors: options.Sensors = None,
    imu: options.Imu = None,
    gnss: options.Gnss = None,
    lidar_poses: options.LidarPoses = None,
    stereo_poses: options.StereoPoses = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a KITTI drive as a ROS 2 bag (MCAP) with /tf_static."""
    from msnav.cli.progress import progress_bar
    from msnav.formats.conversion import write_bag
    from msnav.formats.recording import open_recording

    recording = open_recording(drive, config, sensors, imu, gnss, lidar_poses, stereo_poses)
    with progress_bar(recording.name) as progress:
        write_bag(recording, bag, config, overwrite, progress)
    print(f"Wrote {', '.join(sorted(recording.sensors))} to {bag}")

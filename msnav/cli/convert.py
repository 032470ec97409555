"""msnav convert"""

from pathlib import Path
from typing import Annotated

import typer


def convert(
    drive: Annotated[
        Path, typer.Argument(metavar="KITTI_DRIVE", help="A KITTI raw drive, _sync or _extract.")
    ],
    bag: Annotated[Path, typer.Argument(metavar="BAG", help="The folder to write.")],
    sensors: Annotated[
        str | None,
        typer.Option(help="Which of imu,lidar,stereo,gnss to write. Default: all present but gnss."),
    ] = None,
    imu: Annotated[Path | None, typer.Option(help="An IMU CSV file, in place of the OXTS samples.")] = None,
    gnss: Annotated[Path | None, typer.Option(help="An RTKLIB .pos file or an NMEA log.")] = None,
    lidar_poses: Annotated[
        Path | None, typer.Option(help="TUM or KITTI poses, in place of the scans.")
    ] = None,
    stereo_poses: Annotated[
        Path | None, typer.Option(help="TUM or KITTI poses, in place of the images.")
    ] = None,
    config: Annotated[Path | None, typer.Option(help="Settings, which then go with the bag.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier bag.")] = False,
) -> None:
    """Write a KITTI drive as a ROS 2 bag (MCAP) with /tf_static."""
    from msnav.cli.progress import progress_bar
    from msnav.formats.conversion import write_bag
    from msnav.formats.recording import open_recording

    recording = open_recording(drive, config, sensors, imu, gnss, lidar_poses, stereo_poses)
    with progress_bar(recording.name) as progress:
        write_bag(recording, bag, config, overwrite, progress)
    print(f"Wrote {', '.join(sorted(recording.sensors))} to {bag}")

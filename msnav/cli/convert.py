"""msnav convert"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options
from msnav.errors import InputError


def convert(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="[INPUT] BAG",
            help="A KITTI raw drive or a folder of scans, unless --imu is given; and the folder to write.",
        ),
    ],
    config: options.Config = None,
    sensors: options.Sensors = None,
    imu: options.Imu = None,
    gnss: options.Gnss = None,
    wheels: options.Wheels = None,
    lidar_poses: options.LidarPoses = None,
    stereo_poses: options.StereoPoses = None,
    scanner: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Points in a scanner's frame: LAS, LAZ or CSV.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a drive, scans, or exported IMU, GNSS and scanner files as a ROS 2 bag (MCAP) with /tf_static."""
    from msnav.cli.progress import progress_bar
    from msnav.formats.conversion import write_bag
    from msnav.formats.recording import open_recording
    from msnav.results.folder import result_folder

    if len(paths) > 2 or (len(paths) == 1 and imu is None):
        raise InputError("Give INPUT and the bag to write, or only the bag and files, with --imu.")
    drive, bag, layer = paths[0] if len(paths) == 2 else None, paths[-1], None
    inputs = (drive, config, imu, gnss, lidar_poses, stereo_poses, wheels, scanner)
    with result_folder(bag, inputs, overwrite) as folder:
        recording = open_recording(drive, config, sensors, imu, gnss, lidar_poses, stereo_poses, wheels)
        if scanner:
            from msnav.formats.survey.scanner_stream import POINT_TIMES, with_scanner

            recording, layer = with_scanner(recording, scanner, config), POINT_TIMES
        with progress_bar(recording.name) as progress:
            write_bag(recording, folder.path, config, progress, layer, bag.resolve().name)
    print(f"Wrote {', '.join(sorted(recording.sensors))} to {bag}")

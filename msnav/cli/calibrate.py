"""msnav calibrate"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options


def calibrate(
    out: options.Out,
    input: Annotated[
        Path | None, typer.Argument(help="A bag, a KITTI raw drive or a folder of scans.")
    ] = None,
    config: options.Config = None,
    sensors: options.Sensors = None,
    imu: options.Imu = None,
    gnss: options.Gnss = None,
    lidar_poses: options.LidarPoses = None,
    stereo_poses: options.StereoPoses = None,
    wheels: options.Wheels = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Find the sensors' mountings and clock offsets, and the wheels' scale, from ordinary motion."""
    from msnav.cli.progress import progress_bar
    from msnav.formats.recording import open_recording
    from msnav.jobs.calibrate.job import write_calibration
    from msnav.jobs.calibrate.report import summary
    from msnav.results.folder import result_folder

    files = (imu, gnss, lidar_poses, stereo_poses, wheels)
    with result_folder(out, (input, config, *files), overwrite) as folder:
        recording = open_recording(input, config, sensors, *files, needs_mountings=False)
        with progress_bar(f"Calibrating {recording.name}") as progress:
            metrics = write_calibration(recording, config, folder, progress)
    print(summary(metrics))
    print(f"Config: {out / 'config.yaml'}\nReport: {out / 'report.html'}")

"""msnav adjust"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options


def adjust(
    out: options.Out,
    input: Annotated[Path | None, typer.Argument(help="A bag or a KITTI raw drive.")] = None,
    config: options.Config = None,
    sensors: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="imu,gnss or imu,gnss,lidar. Default: all that are found."),
    ] = None,
    imu: options.Imu = None,
    gnss: options.Gnss = None,
    control: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A LAS or LAZ cloud whose planes are taken as true.")
    ] = None,
    crs: Annotated[
        str | None, typer.Option("--crs", metavar="CRS", help="Of the cloud. Default: the UTM zone.")
    ] = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Adjust GNSS, IMU and scanner together: a trajectory, a cloud and the calibration."""
    from msnav.cli.progress import progress_bar
    from msnav.jobs.adjust.inputs import Request
    from msnav.jobs.adjust.job import adjust_recording
    from msnav.jobs.adjust.wording import summary

    request = Request(input, config, sensors, imu, gnss, control, crs, scheduler)
    print(summary(adjust_recording(request, out, overwrite, progress_bar)))
    print(f"Report: {out / 'report.html'}")

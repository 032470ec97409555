"""msnav map"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options


def map(
    inputs: Annotated[
        list[Path],
        typer.Argument(metavar="INPUT...", help="Recordings of one place, and any saved maps to extend."),
    ],
    out: options.Out,
    config: options.Config = None,
    sensors: options.Sensors = None,
    imu: options.Imu = None,
    gnss: options.Gnss = None,
    wheels: options.Wheels = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Close the loops of LiDAR recordings, and write one cloud, its Nav2 grid and the trajectories."""
    from msnav.cli.progress import progress_bar
    from msnav.jobs.map.job import run_job
    from msnav.jobs.map.recordings import RecordingPaths
    from msnav.jobs.map.report import summary

    given = [RecordingPaths(path, config, sensors, imu, gnss, wheels) for path in inputs]
    with progress_bar("Mapping") as progress:
        metrics = run_job(given, out, scheduler, overwrite, progress)
    print(summary(metrics))
    print(f"Report: {out / 'report.html'}")

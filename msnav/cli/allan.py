"""msnav allan"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options


def allan(
    out: options.Out,
    input: Annotated[Path | None, typer.Argument(help="A bag of an IMU at rest.")] = None,
    imu: options.Imu = None,
    config: options.Config = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Find an IMU's noise settings from the Allan deviation of a recording at rest."""
    from msnav.jobs.allan import analyse_recording

    print(analyse_recording(input, imu, config, out, overwrite), end="")
    print(f"Report: {out / 'report.html'}")

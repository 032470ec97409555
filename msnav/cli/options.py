"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder for the result.")]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace an earlier result. Your own files are kept.")
]
Config = Annotated[Path | None, typer.Option(metavar="YAML", help="Settings that differ from the defaults.")]
Sensors = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="Some of imu,lidar,stereo,gnss,odometer. Default: all that are found."),
]
Imu = Annotated[
    Path | None,
    typer.Option(metavar="CSV", help="IMU samples, or a phone's folder of them, in place of the input's."),
]
Gnss = Annotated[
    Path | None, typer.Option(metavar="FILE", help="GNSS fixes: RTKLIB .pos, NMEA, GPX or a table.")
]
Wheels = Annotated[Path | None, typer.Option(metavar="CSV", help="Wheel speeds, in place of the input's.")]
Network = Annotated[
    bool, typer.Option("--network", help="Let the nodes reach other machines, as your ROS settings allow.")
]
Map = Annotated[
    Path | None,
    typer.Option("--map", metavar="PATH", help="Localize in this map: a map folder, PCD, PLY, LAS or LAZ."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler. Default: this machine's cores.")
]
LidarPoses = Annotated[
    Path | None, typer.Option(metavar="FILE", help="An outside LiDAR odometry's poses, TUM or KITTI.")
]
StereoPoses = Annotated[
    Path | None, typer.Option(metavar="FILE", help="An outside stereo SLAM's poses, TUM or KITTI.")
]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 3 if the verdict is unreliable.")]

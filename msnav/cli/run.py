"""msnav run"""

import gc
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options


def run(
    out: options.Out,
    input: Annotated[
        Path | None, typer.Argument(help="A bag, a KITTI raw drive or a folder of scans.")
    ] = None,
    config: options.Config = None,
    sensors: options.Sensors = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Also smooth, and export SBET and GeoJSON.")
    ] = False,
    imu: options.Imu = None,
    gnss: options.Gnss = None,
    wheels: options.Wheels = None,
    lidar_poses: options.LidarPoses = None,
    stereo_poses: options.StereoPoses = None,
    map_path: options.Map = None,
    overwrite: options.Overwrite = False,
    strict: options.Strict = False,
) -> None:
    """Fuse a recording without ROS, and write trajectories, metrics and a report."""
    gc.set_threshold(1_000_000)  # the libraries below load 0.3 s sooner
    from msnav.cli.progress import progress_bar
    from msnav.formats.maps.clouds import open_map
    from msnav.inspection.diagnosis import open_mended
    from msnav.offline import process
    from msnav.results.folder import result_folder
    from msnav.results.publish import summary, write_run

    files = {
        "imu": imu,
        "gnss": gnss,
        "wheels": wheels,
        "lidar_poses": lidar_poses,
        "stereo_poses": stereo_poses,
    }
    with result_folder(out, (input, config, map_path, *files.values()), overwrite) as folder:
        recording = open_mended(input, config, sensors, **files)
        with (
            open_map(map_path) if map_path else nullcontext() as prior,
            progress_bar(f"Fusing {recording.name}") as progress,
        ):
            result = process(recording, smooth, progress, prior=prior)
        metrics = write_run(result, recording.reference(), folder)
    print(summary(metrics))
    if result.partial:
        raise typer.Exit(130)
    print(f"Report: {out / 'report.html'}")
    if strict and result.verdict and result.verdict["level"] == "unreliable":
        raise typer.Exit(3)

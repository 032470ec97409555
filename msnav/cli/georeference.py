"""msnav georeference"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options


def georeference(
    points: Annotated[Path, typer.Argument(help="Points in the scanner's frame: a bag, LAS, LAZ or CSV.")],
    trajectory: Annotated[
        Path, typer.Option(metavar="PATH", help="SBET, Inertial Explorer text, TUM, or a result folder.")
    ],
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="The cloud to write: .las or .laz.")],
    crs: Annotated[
        str | None, typer.Option("--crs", metavar="CRS", help="Such as EPSG:7415. Default: the UTM zone.")
    ] = None,
    config: options.Config = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Place a scanner's points on Earth, each by the pose at its own time."""
    from msnav.cli.progress import progress_bar
    from msnav.jobs.georeference import georeference_file

    with progress_bar(f"Georeferencing {points.name}") as progress:
        counts = georeference_file(points, trajectory, out, config, crs, overwrite, progress)
    print(f"Wrote {counts.pop('points.placed'):,} points to {out}")
    for key, count in sorted(counts.items()):
        print(f"Left out, {key.partition('.')[2].replace('_', ' ')}: {count:,}")

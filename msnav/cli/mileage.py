"""msnav mileage"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options
from msnav.cli.fasteners import Model
from msnav.errors import InputError


def mileage(
    bag: Annotated[Path, typer.Argument(help="A bag with an IMU, an odometer and a profiler.")],
    out: options.Out,
    spacing: Annotated[
        float | None, typer.Option(metavar="METRES", help="The sleepers' nominal spacing, such as 0.6.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="MILEAGE", help="At the first scan line, such as K660+0.97.")
    ] = None,
    descending: Annotated[bool, typer.Option("--descending", help="The mileage falls on the way.")] = False,
    plates: Annotated[Path | None, typer.Option(metavar="CSV", help="Mileage plates, with times.")] = None,
    control: Annotated[Path | None, typer.Option(metavar="CSV", help="Surveyed targets to fuse.")] = None,
    check: Annotated[Path | None, typer.Option(metavar="CSV", help="Surveyed targets to compare.")] = None,
    crs: Annotated[
        str | None, typer.Option("--crs", metavar="CRS", help="Of the targets and the cloud. Default: UTM.")
    ] = None,
    model: Model = None,
    tiles: Annotated[bool, typer.Option("--tiles", help="Keep the images of the track bed.")] = False,
    no_cloud: Annotated[bool, typer.Option("--no-cloud", help="Do not write points.laz.")] = False,
    config: options.Config = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Correct a railway survey's mileage by its fasteners, then smooth and georeference it."""
    from msnav.cli.progress import progress_bar
    from msnav.formats.survey import control_tables
    from msnav.formats.survey.crs import parse_crs
    from msnav.jobs.mileage import job
    from msnav.jobs.mileage.report import summary, write_outcome
    from msnav.results.folder import result_file, result_folder
    from msnav.results.manifest import OF_FOLDER
    from msnav.survey.fasteners.detector import Detector

    first = control_tables.parse_mileage(start, "--start") if start is not None else None
    system = parse_crs(crs) if crs else None
    with result_folder(out, (bag, config, plates, control, check, model), overwrite) as folder:
        recording, scanner = job.open_survey(bag, config)
        passed = control_tables.read_plates(plates, recording.span) if plates else []
        _check_scale(spacing, len(passed) + (first is not None))
        fused, compared = (
            control_tables.read_targets(p, recording.span, system) if p else [] for p in (control, check)
        )
        known, detector = job.Known(spacing, first, passed, descending, fused, compared), Detector(model)
        with progress_bar(f"Surveying {recording.name}") as progress:
            images = folder.path / job.TILES if tiles else None
            outcome = job.survey(recording, scanner, known, detector, images, progress)
        figures = write_outcome(outcome, recording.reference(), folder)
    print(f"{summary(figures)}\nReport: {out / 'mileage.html'}", flush=True)
    if not no_cloud:  # last and apart, so that a full disk or Ctrl-C costs only the cloud
        cloud = result_file(out / job.CLOUD, (), True, OF_FOLDER)
        with cloud as path, progress_bar("Georeferencing") as progress:
            job.write_cloud(outcome, scanner, path, system, progress)


def _check_scale(spacing: float | None, plates: int) -> None:
    from msnav.survey.mileage.counting import PITCHES_M

    if spacing is None and plates < 2:
        raise InputError("Nothing gives the scale. Give --spacing, such as 0.6, or two plates with --plates.")
    if spacing is not None and not PITCHES_M[0] <= spacing <= PITCHES_M[1]:
        raise InputError(f"--spacing is {spacing:g}. Give metres, from {PITCHES_M[0]} to {PITCHES_M[1]}.")

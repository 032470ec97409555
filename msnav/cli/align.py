"""msnav align"""

from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options


class Method(str, Enum):
    joint = "joint"
    rigid = "rigid"
    poles = "poles"
    sections = "sections"
    trajectory = "trajectory"


def align(
    source: Annotated[
        list[Path], typer.Option(metavar="LAS", help="The cloud to correct. Three or more for a consensus.")
    ],
    trajectory: Annotated[
        list[Path],
        typer.Option(metavar="PATH", help="Of each source: SBET, Inertial Explorer text, TUM or a result."),
    ],
    out: options.Out,
    reference: Annotated[Path | None, typer.Option(metavar="LAS", help="The better cloud.")] = None,
    method: Annotated[Method, typer.Option(help="All but joint are the published methods.")] = Method.joint,
    sections: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=1_000_000, help="For sections and trajectory. Default: 500."),
    ] = None,
    no_ground: Annotated[
        bool,
        typer.Option("--no-ground", help="For rigid and sections: match only what stands above the ground."),
    ] = False,
    reference_trajectory: Annotated[
        Path | None, typer.Option(metavar="PATH", help="The reference's own, for --method trajectory.")
    ] = None,
    accuracy: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Each source's SBET accuracy file, for a consensus."),
    ] = None,
    truth: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="Each source's true trajectory, for the report.")
    ] = None,
    scheduler: options.Scheduler = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Pull a survey run onto a better one, or several onto each other, and correct their trajectories."""
    from msnav.cli.progress import progress_bar
    from msnav.jobs.align.job import Job, run_job
    from msnav.jobs.align.report import summary

    choices = method.value, sections, accuracy or (), truth or (), no_ground, reference_trajectory
    job = Job(source, trajectory, reference, *choices)
    with progress_bar("Aligning") as progress:
        metrics = run_job(job, out, scheduler, overwrite, progress)
    print(summary(metrics))
    print(f"Report: {out / 'report.html'}")

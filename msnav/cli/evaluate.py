"""msnav evaluate"""

from pathlib import Path
from typing import Annotated

import typer


def evaluate(
    estimate: Annotated[
        Path, typer.Argument(help="A result folder, or a TUM file in the reference's frame.")
    ],
    reference: Annotated[Path, typer.Argument(help="A KITTI drive, a bag, a TUM file or a result folder.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")] = False,
) -> None:
    """Score a trajectory against a reference."""
    import json

    from msnav.jobs import evaluate

    figures = evaluate.evaluate(estimate, reference)
    print(json.dumps(figures, indent=2) if as_json else evaluate.as_text(figures))

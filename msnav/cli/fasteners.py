"""msnav fasteners"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options
from msnav.errors import InputError

Model = Annotated[Path | None, typer.Option(metavar="ONNX", help="A detector in place of the shipped one.")]
STEPS = 4000  # as for the shipped weights


def fasteners(
    image_dir: Annotated[Path, typer.Argument(help="A folder of images of track, seen from above.")],
    out: options.Out,
    model: Model = None,
    train: Annotated[
        Path | None,
        typer.Option(metavar="LABEL_DIR", help="Train on these YOLO labels, and write fasteners.onnx."),
    ] = None,
    steps: Annotated[int, typer.Option(min=20, max=10**7, help="The length of the training.")] = STEPS,
    overwrite: options.Overwrite = False,
) -> None:
    """Find rail fasteners in images, and write a YOLO label file for each. Or train the detector."""
    from msnav.cli.progress import progress_bar
    from msnav.formats.survey.yolo import list_images
    from msnav.jobs.fasteners import label_images, train_detector
    from msnav.results.folder import result_folder

    if train and model:
        raise InputError("--train makes a new model from nothing. Leave out --model.")
    paths = list_images(image_dir)
    with (
        result_folder(out, (image_dir, model, train), overwrite) as folder,
        progress_bar("Training" if train else "Finding fasteners") as progress,
    ):
        if train:
            told = train_detector(paths, train, steps, folder.path, progress)
        else:
            told = label_images(paths, model, folder.path, progress)
    print(f"{told}\nWritten: {out}")

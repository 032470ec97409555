"""msnav fasteners"""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options
from msnav.errors import InputError

Model = Annotated[Path | None, typer.Option(metavar="ONNX", help="A detector in place of the shipped one.")]
STEPS = 20_000

log = logging.getLogger("msnav.fasteners")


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
    from msnav.formats.output import result_folder
    from msnav.formats.yolo import list_images

    if train and model:
        raise InputError("--train makes a new model from nothing. Leave out --model.")
    paths = list_images(image_dir)
    with result_folder(out, (image_dir, model, train), overwrite) as staging:
        told = _train(paths, train, steps, staging) if train else _detect(paths, model, staging)
    print(f"{told}\nWritten: {out}")


def _detect(paths: list[Path], model: Path | None, folder: Path) -> str:
    from msnav.cli.progress import progress_bar
    from msnav.formats.yolo import read_image, write_labels
    from msnav.survey.fasteners.detector import Detector

    detector, found, unread = Detector(model), 0, []
    with progress_bar("Finding fasteners") as progress:
        for done, path in enumerate(paths):
            progress(done / len(paths))
            try:
                image = read_image(path)
            except InputError as error:
                unread.append(error)
                continue
            boxes = detector.detect(image).boxes
            write_labels(folder / f"{path.stem}.txt", boxes, image)
            found += len(boxes)
    if len(unread) == len(paths):
        raise unread[0]
    for problem in unread:
        log.warning("%s It gets no label file.", problem)
    return f"{found} fasteners in {len(paths) - len(unread)} images"


def _train(paths: list[Path], labels: Path, steps: int, folder: Path) -> str:
    from importlib.util import find_spec

    from msnav.cli.progress import progress_bar
    from msnav.formats.yolo import read_labelled, split_by_original
    from msnav.geometry.arrays import Array
    from msnav.survey.fasteners.boxes import score
    from msnav.survey.fasteners.detector import SHIPPED, Detector

    parts = split_by_original(paths)
    if not any(len(read_labelled(path, labels).boxes) for path in parts["training"]):
        raise InputError(f"{labels} has no box of class 0 for these images. Give NAME.txt for each NAME.jpg.")
    if not (find_spec("torch") and find_spec("onnx")):
        raise InputError('Training needs PyTorch and ONNX. In msnav\'s folder: pip install ".[train]"')
    from msnav.survey.fasteners import training

    for path in (*parts["validation"], *parts["test"]):
        read_labelled(path, labels)  # a bad file shall not wait to be found until the training is over
    with progress_bar("Training") as progress:
        examples = (read_labelled(path, labels) for path in parts["training"])
        network = training.train(examples, steps, lambda share, _: progress(share))
    (folder / SHIPPED.name).write_bytes(training.to_onnx(network))
    detector = Detector(folder / SHIPPED.name)

    def pairs(part: list[Path]) -> Iterator[tuple[Array, Array]]:
        for image, boxes in (read_labelled(path, labels) for path in part):
            yield detector.detect(image).boxes, boxes

    return "\n".join(
        f"{name}, {len(part)} images: {score(pairs(part))}" for name, part in parts.items() if part
    )

"""The jobs behind `msnav fasteners`. Each writes into a folder, and returns what to tell the user."""

import logging
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from msnav.errors import InputError
from msnav.formats.survey.yolo import read_image, read_labelled, split_by_original, write_labels
from msnav.survey.fasteners.boxes import score
from msnav.survey.fasteners.detector import SHIPPED, Detector

log = logging.getLogger("msnav.fasteners")


def label_images(
    paths: list[Path], model: Path | None, folder: Path, progress: Callable[[float], None]
) -> str:
    detector, found, unread = Detector(model), 0, []
    for done, path in enumerate(paths):
        progress(done / len(paths))
        try:
            image = read_image(path)
        except InputError as error:
            unread.append(str(error))
            continue
        boxes = detector.detect(image).boxes
        write_labels(folder / f"{path.stem}.txt", boxes, image)
        found += len(boxes)
    if len(unread) == len(paths):
        raise InputError(unread[0])
    for problem in unread:
        log.warning("%s It gets no label file.", problem)
    return f"{found} fasteners in {len(paths) - len(unread)} images"


def train_detector(
    paths: list[Path], labels: Path, steps: int, folder: Path, progress: Callable[[float], None]
) -> str:
    parts = {name: part for name, part in split_by_original(paths).items() if part}
    # Reading all files now keeps a bad one from being found only when the training is over.
    boxes = {path: len(read_labelled(path, labels).boxes) for path in paths}
    if not any(boxes[path] for path in parts["training"]):
        raise InputError(f"{labels} has no box of class 0 for these images. Give NAME.txt for each NAME.jpg.")
    if not (find_spec("torch") and find_spec("onnx")):
        raise InputError('Training needs PyTorch and ONNX. In msnav\'s folder: pip install ".[train]"')
    from msnav.survey.fasteners import training

    network = training.train((read_labelled(path, labels) for path in parts["training"]), steps, progress)
    (folder / SHIPPED.name).write_bytes(training.to_onnx(network))
    detector, lines = Detector(folder / SHIPPED.name), []
    for name, part in parts.items():
        examples = (read_labelled(path, labels) for path in part)
        result = score((detector.detect(image).boxes, wanted) for image, wanted in examples)
        lines.append(f"{name}, {len(part)} images: {result}")
    return "\n".join(lines)

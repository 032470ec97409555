"""Folders of images, and of YOLO labels: a line for each box, with its class, centre and size as shares."""

from __future__ import annotations

import hashlib
from collections import Counter
from pathlib import Path

import cv2
import numpy as np

from msnav.errors import InputError, quoted
from msnav.formats.text.files import read_lines
from msnav.formats.text.table import parse_number
from msnav.geometry.arrays import Array
from msnav.survey.fasteners.boxes import Labelled, centres, from_centres, sizes

IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp")
FASTENER = 0
TEST_SHARE, VALIDATION_SHARE = 0.2, 0.15


def list_images(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds the images.")
    paths = sorted(p for p in folder.iterdir() if p.suffix.lower() in IMAGE_SUFFIXES and p.name[0] != ".")
    if not paths:
        inner = f" Did you mean {folder / 'images'}?" if (folder / "images").is_dir() else ""
        raise InputError(f"{folder} holds no image ({', '.join(IMAGE_SUFFIXES)}).{inner}")
    stem, uses = Counter(path.stem for path in paths).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{folder}: {uses} images would share the label file {stem}.txt. Rename them.")
    return paths


def read_image(path: Path) -> Array:
    """(rows, columns, 3) uint8, red first. A deeper image is scaled by its brightest pixel."""
    try:
        image = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH)
    except (cv2.error, OSError):
        image = None
    if image is None:
        raise InputError(f"{path} cannot be read as an image. Copy it again, or take it out of the folder.")
    if image.dtype != np.uint8:
        image = cv2.convertScaleAbs(image, alpha=255.0 / (float(image.max()) or 1.0))
    return cv2.cvtColor(image, cv2.COLOR_BGR2RGB)


def write_image(path: Path, image: Array) -> None:
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(cv2.imencode(path.suffix, image[..., ::-1])[1].tobytes())


def write_labels(path: Path, boxes: Array, image: Array) -> None:
    shares = np.hstack((centres(boxes), sizes(boxes))) / (image.shape[1::-1] * 2)
    path.write_text("".join(f"{FASTENER} {x:.6f} {y:.6f} {w:.6f} {h:.6f}\n" for x, y, w, h in shares))


def read_labels(path: Path, image: Array) -> Array:
    """The fasteners' boxes in pixels. Other classes are passed over, and no file means no boxes."""
    rows = []
    for number, line in read_lines(path) if path.exists() else ():
        try:
            row = [parse_number(cell) for cell in line.split()]
        except ValueError:
            row = [np.nan]
        if row and not (len(row) == 5 and row[0] >= 0 and all(0.0 <= share <= 1.001 for share in row[1:])):
            raise InputError(
                f"{path}, line {number}: {quoted(line)} is no YOLO box. Write the class, then x, y, width "
                "and height as shares of the image."
            )
        if row and row[0] == FASTENER:
            rows.append(row[1:])
    return from_centres(np.reshape(rows, (-1, 4)) * (image.shape[1::-1] * 2))


def read_labelled(path: Path, labels: Path) -> Labelled:
    image = read_image(path)
    return Labelled(image, read_labels(labels / f"{path.stem}.txt", image))


def split_by_original(paths: list[Path]) -> dict[str, list[Path]]:
    """Training, validation and test images, by a hash of their names.

    Roboflow names its variants of one photograph alike up to ".rf.", and those stay together.
    """
    originals = {path: path.name.split(".rf.")[0] for path in paths}
    order = sorted(set(originals.values()), key=lambda name: hashlib.sha256(name.encode()).digest())
    test, held = round(TEST_SHARE * len(order)), round((TEST_SHARE + VALIDATION_SHARE) * len(order))
    parts = {"training": order[held:], "validation": order[test:held], "test": order[:test]}
    return {part: [p for p in paths if originals[p] in names] for part, names in parts.items()}

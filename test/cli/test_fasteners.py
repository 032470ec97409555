import os
from importlib.util import find_spec

import numpy as np
import pytest

from msnav.errors import InputError
from msnav.formats.survey import yolo
from msnav.survey.fasteners.boxes import score
from msnav.survey.fasteners.detector import Detector
from msnav.survey.fasteners.synthetic import synthetic_tile


@pytest.fixture
def labelled(tmp_path):
    rng = np.random.default_rng(7)
    (tmp_path / "labels").mkdir()
    for number in range(6):
        image, boxes = synthetic_tile(rng)
        yolo.write_image(tmp_path / "images" / f"tile.{number}.PNG", image)
        yolo.write_labels(tmp_path / "labels" / f"tile.{number}.txt", boxes, image)
    return tmp_path


def test_each_image_gets_a_label_file_with_no_training_framework(msnav, labelled):
    (labelled / "images" / "broken.jpg").write_bytes(b"")
    for name in ("torch", "onnx"):
        (labelled / f"{name}.py").write_text("raise ImportError")
    hidden = os.environ | {"PYTHONPATH": os.pathsep.join((str(labelled), os.environ.get("PYTHONPATH", "")))}
    done = msnav("fasteners", labelled / "images", "--out", labelled / "found", env=hidden)
    assert "broken.jpg cannot be read" in done.stderr
    assert sorted(p.name for p in (labelled / "found").glob("*.txt")) == [f"tile.{n}.txt" for n in range(6)]
    result = score(
        [yolo.read_labelled(path, labelled / folder).boxes for folder in ("found", "labels")]
        for path in (labelled / "images").glob("*.PNG")
    )
    assert min(result.precision, result.recall) > 0.85


def test_a_folder_with_no_images_and_a_file_that_is_no_model_are_refused(msnav, labelled):
    assert "Did you mean" in msnav("fasteners", labelled, "--out", labelled / "x", code=2).stderr
    with pytest.raises(InputError, match="ONNX"):
        Detector(labelled / "labels" / "tile.0.txt")


def test_labels_in_pixels_are_refused_before_any_training(msnav, labelled):
    for path in (labelled / "labels").iterdir():
        path.write_text("0 100 120 30 20\n")
    done = msnav(
        "fasteners", labelled / "images", "--train", labelled / "labels", "--out", labelled / "x", code=2
    )
    assert "line 1" in done.stderr


@pytest.mark.skipif(not find_spec("torch"), reason="needs the train extra")
def test_training_writes_a_model_that_the_detector_runs(msnav, labelled):
    out = labelled / "model"
    done = msnav(
        "fasteners", labelled / "images", "--train", labelled / "labels", "--steps", 20, "--out", out
    )
    assert "test, 1 images: precision" in done.stdout
    image = yolo.read_image(labelled / "images" / "tile.0.PNG")
    assert len(Detector(out / "fasteners.onnx").detect(image, least_score=0.001).boxes)

import cv2
import numpy as np
import pytest

from msnav.errors import InputError
from msnav.formats.survey import yolo
from msnav.survey.fasteners import augment, boxes
from msnav.survey.fasteners.detector import SHIPPED, Detector
from msnav.survey.fasteners.synthetic import synthetic_tile


def field(number, content):
    """A field of a protocol buffer, which is all that an ONNX file is."""

    def varint(value):
        return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)

    if isinstance(content, int):
        return varint(number << 3) + varint(content)
    return varint(number << 3 | 2) + varint(len(content)) + content


def constant_model(path, input_shape, output):
    """A model of another make, which gives the same output for any image."""

    def declared(name, shape):
        dimensions = b"".join(field(1, field(1, side)) for side in shape)
        return field(1, name) + field(2, field(1, field(1, 1) + field(2, dimensions)))

    tensor = b"".join(field(1, side) for side in output.shape)
    tensor += field(2, 1) + field(8, b"table") + field(9, output.astype("<f4").tobytes())
    graph = field(1, field(1, b"table") + field(2, b"out") + field(4, b"Identity")) + field(2, b"g")
    graph += field(5, tensor) + field(11, declared(b"in", input_shape))
    graph += field(12, declared(b"out", output.shape))
    path.write_bytes(field(1, 8) + field(7, graph) + field(8, field(2, 17)))
    return path


def test_clips_are_found_in_real_images_that_training_never_saw(data):
    parts = yolo.split_by_original(yolo.list_images(data / "fasteners" / "images"))
    originals = [{path.name.split(".rf.")[0] for path in paths} for paths in parts.values()]
    assert [len(names) for names in originals] == [26, 6, 8]
    assert len(set.union(*originals)) == 40
    detector = Detector()
    examples = [yolo.read_labelled(path, data / "fasteners" / "labels") for path in parts["test"]]
    result = boxes.score((detector.detect(image).boxes, labels) for image, labels in examples)
    assert result.precision >= 0.92
    assert result.recall >= 0.90


def test_the_weights_are_small():
    assert SHIPPED.stat().st_size < 2_000_000


def test_fasteners_are_found_in_fresh_made_up_laser_tiles():
    rng, detector = np.random.default_rng(12345), Detector()
    tiles = [synthetic_tile(rng) for _ in range(20)]
    result = boxes.score((detector.detect(image).boxes, labels) for image, labels in tiles)
    assert min(result.precision, result.recall) > 0.9


@pytest.mark.parametrize("shape", [(1, 1), (512, 512), (30, 4000), (700, 300)])
@pytest.mark.parametrize("shade", (0, 128, 255))
def test_a_blank_image_of_any_shape_holds_none(shape, shade):
    assert not len(Detector().detect(np.full((*shape, 3), shade, np.uint8)).boxes)


def test_another_model_with_a_fixed_size_and_more_classes_can_be_brought(tmp_path):
    output = np.zeros((1, 6, 50))
    output[0, :, :3] = np.transpose(
        [(320, 160, 64, 32, 0.9, 0), (321, 160, 64, 32, 0.1, 0), (99, 99, 9, 9, 0, 1)]
    )
    detector = Detector(constant_model(tmp_path / "own.onnx", (1, 3, 640, 640), output))
    found = detector.detect(np.zeros((100, 200, 3), np.uint8))
    assert found.boxes == pytest.approx(np.array([(90, 45, 110, 55)]))


@pytest.mark.parametrize(
    ("shape", "output"),
    [
        ((1, 9), np.zeros((1, 5, 9))),
        ((1, 1, 64, 64), np.zeros((1, 5, 9))),
        ((1, 3, 64, 64), np.zeros((1, 300, 6))),
    ],
)
def test_a_model_of_another_layout_is_refused_with_the_right_one(tmp_path, shape, output):
    with pytest.raises(InputError, match=r"4 \+ classes"):
        Detector(constant_model(tmp_path / "own.onnx", shape, output)).detect(np.zeros((9, 9, 3), np.uint8))


def test_suppression_merges_boxes_of_one_object_and_keeps_its_neighbour():
    candidates = np.array([(0, 0, 10, 10), (2, 0, 12, 10), (1, 4, 11, 5), (20, 0, 30, 10.0)])
    kept, scores = boxes.suppress(candidates, np.array((0.8, 0.8, 0.7, 0.9)))
    assert kept == pytest.approx(np.array([(20, 0, 30, 10), (1, 0, 11, 10)]))
    assert scores.tolist() == [0.9, 0.8]


def test_a_label_is_matched_once_and_only_at_half_overlap():
    labels = np.array([(0, 0, 10, 10), (20, 0, 30, 10.0)])
    found = np.array([(0, 0, 10, 6), (0, 0, 10, 10), (20, 0, 30, 4.0)])
    assert boxes.score([(found, labels), (found[:1], labels[:0])]) == boxes.Score(1, 4, 2)


@pytest.mark.parametrize("seed", range(20))
def test_labels_move_with_the_image_that_is_augmented(seed):
    image = np.zeros((200, 200, 3), np.uint8)
    image[90:110, 80:110] = 255
    crop = augment.laser_crop(
        boxes.Labelled(image, np.array([(80, 90, 110, 110.0)])), np.random.default_rng(seed)
    )
    x, y, width, height = cv2.boundingRect((crop.image[..., 1] > 0.5).astype(np.uint8))
    assert crop.boxes[0] == pytest.approx((x, y, x + width, y + height), abs=1.0)

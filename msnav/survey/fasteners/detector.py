"""Run a fastener detector from ONNX, on the CPU."""

from __future__ import annotations

from pathlib import Path

import cv2
import numpy as np

from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.survey.fasteners.boxes import Detections, from_centres, sizes, suppress
from msnav.survey.fasteners.picture import COLUMNS

SHIPPED = Path(__file__).with_name("fasteners.onnx")
LEAST_SCORE = 0.6  # chosen on the validation images

_SHORTER_SIDE = 256  # pixels at which an image is searched: about 12 mm each, if it shows the whole track
_SIZE_STEP = 32
_LONGEST_SIDE = 8192
_VOTING = 0.6  # boxes with this share of the least score still help to place a better one
_MOST_CANDIDATES = 5000
_CONTRACT = (
    "A detector takes one float32 image of shape (1, 3, rows, columns) and gives (1, 4 + classes, boxes): "
    "x, y, width and height in pixels, then a score from 0 to 1 for each class."
)


def working_scale(image: Array) -> float:
    """The factor from an image to the size at which it is searched. Laser tiles have that size already."""
    rows, columns = image.shape[:2]
    if columns == COLUMNS:
        return 1.0
    return min(_SHORTER_SIDE / min(rows, columns), _LONGEST_SIDE / max(rows, columns))


class Detector:
    def __init__(self, model: Path | None = None) -> None:
        import onnxruntime

        self._path = model or SHIPPED
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        content = self._path.read_bytes()
        try:
            self._session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        except Exception as error:  # its exceptions share no other base
            raise InputError(
                f"{self._path} cannot be loaded as an ONNX model ({error}). Export it as one .onnx file."
            ) from None
        inputs = self._session.get_inputs()
        if len(inputs) != 1 or len(inputs[0].shape) != 4:
            raise InputError(f"{self._path} has the inputs {[i.shape for i in inputs]}. {_CONTRACT}")
        self._input, sides = inputs[0].name, inputs[0].shape[2:]
        self._fixed = sides if all(isinstance(side, int) for side in sides) else None

    def detect(self, image: Array, least_score: float = LEAST_SCORE) -> Detections:
        """The fasteners in a (rows, columns, 3) uint8 image, red first, in that image's pixels."""
        batch, scales = self._fit(image)
        candidates = self._run(batch)
        candidates = candidates[candidates[:, 4] >= _VOTING * least_score]
        candidates = candidates[np.argsort(-candidates[:, 4])[:_MOST_CANDIDATES]].astype(np.float64)
        boxes = np.clip(from_centres(candidates) / np.tile(scales, 2), 0.0, image.shape[1::-1] * 2)
        inside = (sizes(boxes) > 0.0).all(axis=1)
        boxes, scores = suppress(boxes[inside], candidates[inside, 4])
        return Detections(boxes[scores >= least_score], scores[scores >= least_score])

    def _fit(self, image: Array) -> tuple[Array, Array]:
        """Resize, and pad below and to the right. Also gives the factors on x and y."""
        shape = np.array(image.shape[:2])
        scale = (self._fixed / shape).min() if self._fixed else working_scale(image)
        rows, columns = np.maximum(np.round(shape * scale), 1).astype(int).tolist()
        padded = self._fixed or [-(-side // _SIZE_STEP) * _SIZE_STEP for side in (rows, columns)]
        batch = np.zeros((1, 3, *padded), np.float32)
        resized = cv2.resize(image, (columns, rows), interpolation=cv2.INTER_AREA)
        batch[0, :, :rows, :columns] = resized.transpose(2, 0, 1) / np.float32(255.0)
        return batch, np.array((columns, rows)) / shape[::-1]

    def _run(self, batch: Array) -> Array:
        """(boxes, 5): the first class alone."""
        try:
            output = np.asarray(self._session.run(None, {self._input: batch})[0])
        except Exception as error:
            raise InputError(f"{self._path} does not run ({error}). {_CONTRACT}") from None
        if output.ndim != 3 or not 5 <= output.shape[1] <= output.shape[2]:
            raise InputError(f"{self._path} gives an array of shape {output.shape}. {_CONTRACT}")
        if np.any(np.abs(output[0, 4] - 0.5) > 0.501):
            raise InputError(f"{self._path} gives scores outside 0 to 1. {_CONTRACT}")
        return output[0, :5].T

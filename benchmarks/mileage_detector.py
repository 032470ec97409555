"""Precision and recall of the shipped fastener detector on the real camera images in MSNAV_TEST_DATA."""

import os
import time
from pathlib import Path

from msnav.formats.survey import yolo
from msnav.survey.fasteners.boxes import score
from msnav.survey.fasteners.detector import Detector


def main():
    folder, detector = Path(os.environ["MSNAV_TEST_DATA"], "fasteners"), Detector()
    print("| Real images | Count | Clips | Precision | Recall | Time an image |\n|---|---|---|---|---|---|")
    for name, paths in yolo.split_by_original(yolo.list_images(folder / "images")).items():
        examples = [yolo.read_labelled(path, folder / "labels") for path in paths]
        began = time.process_time()
        pairs = [(detector.detect(image).boxes, labels) for image, labels in examples]
        milliseconds, result = 1e3 * (time.process_time() - began) / len(paths), score(pairs)
        print(
            f"| {name.capitalize()} | {len(paths)} | {result.labelled} | {result.precision:.3f} | "
            f"{result.recall:.3f} | {milliseconds:.0f} ms |"
        )


if __name__ == "__main__":
    main()

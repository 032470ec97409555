"""Train the detector on the CPU, and export it to ONNX."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterable

import cv2
import numpy as np
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from msnav.survey.fasteners.augment import CROP, camera_crop, laser_crop
from msnav.survey.fasteners.boxes import Labelled, centres, sizes
from msnav.survey.fasteners.detector import working_scale
from msnav.survey.fasteners.network import FastenerNet, loss
from msnav.survey.fasteners.synthetic import synthetic_tile

_OWN, _SYNTHETIC = 12, 4  # crops of each kind in a batch
_SYNTHETIC_TILES = 600
_RATE, _DECAY = 4e-3, 0.05
_AVERAGED_SHARE = 0.04  # the weights that are kept are a running mean over this share of the steps
_SPARE_DETAIL = 1.25  # sources are kept this much finer than the detector sees them, for zooming in
_NOWHERE = (-1e4, -1e4, 1.0, 1.0)


def train(examples: Iterable[Labelled], steps: int, progress: Callable[[float], None]) -> FastenerNet:
    """Train from random weights, on ``examples`` and on made-up laser tiles."""
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    torch.set_num_threads(1)  # a second thread gains little on so small a network
    cv2.setNumThreads(1)
    own = [_shrunk(example) for example in examples]
    synthetic = [synthetic_tile(rng) for _ in range(min(_SYNTHETIC_TILES, steps))]
    network = FastenerNet().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    blend = get_ema_multi_avg_fn(1.0 - 1.0 / max(_AVERAGED_SHARE * steps, 1.0))
    mean = AveragedModel(network, multi_avg_fn=blend, use_buffers=True)
    optimiser = torch.optim.AdamW(network.parameters(), _RATE, weight_decay=_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, total_steps=steps, pct_start=0.08)
    half_precision = torch.cpu._is_avx512_bf16_supported()
    for step in range(steps):
        crops = [camera_crop(own[i], 1 / _SPARE_DETAIL, rng) for i in rng.integers(len(own), size=_OWN)]
        crops += [laser_crop(synthetic[i], rng) for i in rng.integers(len(synthetic), size=_SYNTHETIC)]
        with torch.autocast("cpu", torch.bfloat16, enabled=half_precision):
            error = loss(network, *_batch(crops))
        optimiser.zero_grad()
        error.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 5.0)
        optimiser.step()
        schedule.step()
        mean.update_parameters(network)
        progress((step + 1) / steps)
    return mean.module  # type: ignore[return-value]


def to_onnx(network: FastenerNet) -> bytes:
    """A model that takes an image of any size that is a multiple of 16."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # the newer exporter needs a further package
        torch.onnx.export(
            network.eval(),
            (torch.zeros(1, 3, CROP, CROP),),
            buffer,  # type: ignore[arg-type]
            input_names=["images"],
            output_names=["boxes"],
            dynamic_axes={"images": {2: "rows", 3: "columns"}, "boxes": {2: "cells"}},
            opset_version=17,
            dynamo=False,
        )
    return buffer.getvalue()


def _shrunk(example: Labelled) -> Labelled:
    scale = _SPARE_DETAIL * working_scale(example.image)
    image = cv2.resize(example.image, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    return Labelled(image, example.boxes * scale)


def _batch(crops: list[Labelled]) -> tuple[torch.Tensor, torch.Tensor]:
    labels = np.full((len(crops), 1 + max(len(crop.boxes) for crop in crops), 4), _NOWHERE, np.float32)
    for rows, (_, boxes) in zip(labels, crops, strict=True):
        rows[: len(boxes)] = np.hstack((centres(boxes), sizes(boxes)))
    images = np.stack([crop.image for crop in crops], dtype=np.float32)
    return torch.from_numpy(images).permute(0, 3, 1, 2), torch.from_numpy(labels)

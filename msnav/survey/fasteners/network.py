"""The detector's network and its loss. Only training imports this, as it needs PyTorch.

It is single-stage and anchor-free, in the manner of YOLO: each cell of a grid gives one box and its score.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

STRIDE = 8
_USUAL_SIDE = 24.0  # pixels


def _layer(inputs: int, outputs: int, stride: int = 1, dilation: int = 1) -> nn.Sequential:
    convolution = nn.Conv2d(inputs, outputs, 3, stride, dilation, dilation, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True))


class FastenerNet(nn.Module):
    """(batch, 3, rows, columns) from 0 to 1 in; (batch, 5, cells) of x, y, width, height and score out."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.Sequential(_layer(3, 16, 2), _layer(16, 32, 2), _layer(32, 48, 2))
        self.detail = _layer(48, 48)
        self.down = _layer(48, 64, 2)
        self.context = nn.ModuleList((_layer(64, 64), _layer(64, 64, dilation=2)))
        self.up = nn.Conv2d(64, 48, 1)
        self.neck = _layer(48, 48)
        self.head = nn.Conv2d(48, 5, 1)
        self.head.weight.data *= 0.1
        self.head.state_dict()["bias"].copy_(torch.tensor((0.0, 0.0, 0.0, 0.0, -4.0)))  # few cells hold one

    def forward(self, images: Tensor) -> Tensor:
        boxes, logits, _ = self.predict(images)
        return torch.cat((boxes, logits.sigmoid()[:, None]), dim=1)

    def predict(self, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Boxes (batch, 4, cells), the logits of their scores, and the cells' centres (2, cells)."""
        fine = self.stem(4.0 * images - 1.5)
        fine = fine + self.detail(fine)
        coarse = self.down(fine)
        for layer in self.context:
            coarse = coarse + layer(coarse)
        features = self.neck(fine + functional.interpolate(self.up(coarse), scale_factor=2.0))
        with torch.autocast("cpu", enabled=False):
            raw = self.head(features.float())
        ones = torch.ones_like(raw[0, 0])
        cells = STRIDE * (torch.stack((ones.cumsum(1), ones.cumsum(0))).flatten(1) - 0.5)
        raw = raw.flatten(2)
        sides = _USUAL_SIDE * raw[:, 2:4].clamp(-4.0, 3.0).exp()
        return torch.cat((cells + STRIDE * raw[:, :2], sides), dim=1), raw[:, 4], cells


def loss(network: FastenerNet, images: Tensor, labels: Tensor) -> Tensor:
    """``labels`` is (batch, n, 4) of x, y, width and height, padded with boxes far outside the image."""
    boxes, logits, cells = network.predict(images)
    reach = (0.3 * labels[..., 2:]).clamp(min=0.75 * STRIDE)
    away = ((cells - labels[..., :2, None]).abs() / reach[..., None]).amax(dim=2)
    nearest, owner = away.min(dim=1)
    image, cell = torch.nonzero(nearest <= 1.0, as_tuple=True)
    found, wanted = boxes[image, :, cell], labels[image, owner[image, cell]]
    overlap, generalised = _overlaps(found, wanted)
    # A score learns how well its own box fits, so that suppression keeps the best box.
    target = torch.zeros_like(logits)
    target[image, cell] = (0.3 + overlap.detach()).clamp(max=1.0)
    focus = (logits.sigmoid() - target).abs().pow(1.5)
    scoring = (focus * functional.binary_cross_entropy_with_logits(logits, target, reduction="none")).sum()
    placing = (found[:, :2] - wanted[:, :2]).abs().sum() / STRIDE
    return (2.0 * scoring + 2.0 * (1.0 - generalised).sum() + 0.5 * placing) / max(len(cell), 1)


def _overlaps(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Intersection over union, and its generalised form, which has a gradient for boxes that are apart."""
    pair = torch.stack((first, second))
    low, high = pair[..., :2] - pair[..., 2:] / 2, pair[..., :2] + pair[..., 2:] / 2
    shared = (high.amin(0) - low.amax(0)).clamp(min=0.0).prod(1)
    union = pair[..., 2:].prod(2).sum(0) - shared
    hull = (high.amax(0) - low.amin(0)).prod(1)
    return shared / union, shared / union - (hull - union) / hull

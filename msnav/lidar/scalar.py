"""Single-precision arithmetic for the per-point kernels, with no branch that stops SIMD."""

import math

import numpy as np

from msnav.geometry.compiled import kernel

f32 = np.float32


@kernel
def fast_atan2(y: np.float32, x: np.float32) -> np.float32:
    """atan2 in float32, good to 0.005 degrees."""
    ax, ay = abs(x), abs(y)
    t = min(ax, ay) / (max(ax, ay) + f32(1e-20))
    s = t * t
    angle = t * (f32(0.9992150) + s * (f32(-0.3211819) + s * (f32(0.1462766) - s * f32(0.0389929))))
    angle = f32(math.pi / 2) - angle if ay > ax else angle
    angle = f32(math.pi) - angle if x < 0 else angle
    return -angle if y < 0 else angle

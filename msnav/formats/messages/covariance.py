"""What a reported covariance means: zero is unknown, -1 is absent, and nonsense is rejected."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

Verdict = Literal["known", "unknown", "absent", "bad"]

HUGE_VARIANCE = 9999.0  # what drivers write for "do not trust this", or less
HUGE_POSITION_VARIANCE = 1e6  # m^2; a fix that is good to 100 m is still a fix
_FLATTEST = 1e-14  # the ratio of variances below which the smallest is only rounding


def judge(values: Any, huge: float = HUGE_VARIANCE) -> Verdict:
    """Classify a square covariance, flat or not."""
    flat = np.asarray(values, float).ravel()
    if flat[0] == -1.0:
        return "absent"
    if not flat.any():
        return "unknown"
    if not (np.abs(flat) < huge).all():
        return "bad"
    matrix = flat.reshape(-1, round(len(flat) ** 0.5))
    if np.abs(matrix - matrix.T).max() > 1e-4 * np.abs(flat).max():
        return "bad"
    extremes = np.linalg.eigvalsh(matrix)[[0, -1]]
    return "known" if extremes[0] > max(_FLATTEST * extremes[1], 0.0) else "bad"

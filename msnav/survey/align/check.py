"""Whether a correction may be applied: it must fit held-out matches, and be an error that an INS can make."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from msnav.geometry.arrays import Array

# The most that a correction may be. No match reaches further, and a surveying INS holds its attitude better.
LARGEST_SHIFT_M, LARGEST_TILT_DEG, LARGEST_HEADING_DEG = 3.0, 2.0, 5.0
_POOLED_SECTIONS = 21
_FEWEST_MATCHES = 20
_LEAST_AGREEING = 0.5
_WORSE = 0.1  # a fall in the share that agrees
_MOST_FAILING = 0.5


@dataclass(frozen=True, eq=False)
class HeldOut:
    """For each section, counts of the held-out matches on stable surfaces."""

    matches: Array
    before: Array  # that agree with the run as it came
    after: Array  # and as it is corrected

    def _pooled(self) -> Array:
        counts = np.array((self.matches, self.before, self.after))
        return convolve1d(counts, np.ones(_POOLED_SECTIONS), axis=1, mode="constant")

    @property
    def checked(self) -> Array:
        return self._pooled()[0] >= _FEWEST_MATCHES

    @property
    def failed(self) -> Array:
        """The sections around which most matches disagree, or clearly more than before."""
        matches, before, after = self._pooled()
        return self.checked & (after < np.maximum(_LEAST_AGREEING * matches, before - _WORSE * matches))


def refusal(values: Array, held_out: HeldOut) -> str | None:
    """Why (n, 6) shifts and turns must not be applied at all, if so."""
    turns = np.degrees(values[:, 3:])
    for what, sizes, most, unit in (
        ("move it", np.linalg.norm(values[:, :3], axis=1), LARGEST_SHIFT_M, "m"),
        ("tilt it", np.hypot(turns[:, 0], turns[:, 1]), LARGEST_TILT_DEG, "deg"),
        ("turn it", np.abs(turns[:, 2]), LARGEST_HEADING_DEG, "deg"),
    ):
        if not sizes.max() <= most:
            return (
                f"the correction would {what} by {sizes.max():.1f} {unit}, and the limit is {most:g} {unit}"
            )
    share = held_out.failed.sum() / max(held_out.checked.sum(), 1)
    if share > _MOST_FAILING:
        return f"the correction does not fit the held-out matches on {100 * share:.0f} % of the run"
    return None

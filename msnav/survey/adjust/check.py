"""Whether the planes' correction may stand: it must fit held-out planes, and be one that an INS can need."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.planes import Ties
from msnav.survey.adjust.network import Network
from msnav.survey.georeference import Georeferencer

_HELD_EVERY = 16
_FEWEST_FEATURES = 10  # of held-out planes, for them to overrule the rest
_WORSE, _WORSE_M = 1.25, 0.001
# While GNSS is good, the GNSS/IMU trajectory is better than this nineteen times in twenty.
_LARGEST_SHIFT_M, _LARGEST_TURN_DEG = 1.0, 5.0


class Misfits(NamedTuple):
    """The median distance of held-out features from their planes."""

    features: int
    before_m: float
    after_m: float


def hold_out(ties: Ties) -> tuple[Ties, Ties]:
    """The planes to adjust on, and those to check with."""
    held = ties.planes % _HELD_EVERY == _HELD_EVERY - 1
    return ties.select(~held)[0], ties.select(held)[0]


def misfits(ties: Ties, before: Network, after: Network) -> Misfits:
    def median(network: Network) -> float:
        scanner = Georeferencer(network.trajectory, network.calibration.body_from_scanner)
        centres = scanner.place(ties.features.times, ties.features.vectors[:, 0])[0]
        heights = np.sum((centres - ties.anchors[ties.planes]) * ties.axes[ties.planes, 0], axis=1)
        planes = np.where(ties.fixed, 0.0, np.bincount(ties.planes, heights) / np.bincount(ties.planes))
        return float(np.median(abs(heights - planes[ties.planes])))

    return Misfits(len(ties.features), median(before), median(after))


def refusal(held_out: Misfits, before: Network, after: Network, good_fixes: Array) -> str | None:
    reason = None
    if held_out.features >= _FEWEST_FEATURES and held_out.after_m > _WORSE * held_out.before_m + _WORSE_M:
        reason = f"held-out planes would miss by {held_out.after_m:.4f} m, not {held_out.before_m:.4f} m"
    elif len(good_fixes):
        stamps = np.clip(before.survey.stamps(good_fixes), *before.trajectory.stamps[[0, -1]])
        old, new = before.trajectory.at(stamps), after.trajectory.at(stamps)
        shift = np.percentile(np.linalg.norm(new.positions - old.positions, axis=1), 95)
        turn = np.degrees(np.percentile((new.rotations * old.rotations.inv()).magnitude(), 95))
        if shift > _LARGEST_SHIFT_M or turn > _LARGEST_TURN_DEG:
            reason = f"it would move the trajectory by {shift:.2f} m and {turn:.1f} deg while GNSS is good"
    return reason and (
        f"The adjustment on planes fails its check: {reason}. The GNSS/IMU result is kept. Check the control "
        "cloud, the lever arms and the scanner's clock."
    )

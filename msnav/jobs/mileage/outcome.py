"""All that a survey of a railway has found."""

from collections.abc import Sequence
from dataclasses import dataclass

from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.results.run import Run
from msnav.survey.mileage.chainage import Chainage
from msnav.survey.mileage.targets import Target
from msnav.survey.mileage.travel import Travel


@dataclass(frozen=True, eq=False)
class Outcome:
    run: Run  # with the corrected speed and the control points
    travel: Travel
    chainage: Chainage
    lines: Array  # the stamp of each scan line
    body_from_scanner: Pose
    control: Sequence[Target]
    check: Sequence[Target]

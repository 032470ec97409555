"""What a test says, and the rule by which an explanation is accepted.

A misfit is the share of one sensor's signal, in variance, that the other sensor leaves unexplained.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from msnav.geometry.arrays import Array

GOOD = 0.2  # a misfit below this is a fit
DECISIVE = 4.0  # how many times better an explanation has to fit than the input as given
ALIKE = 1.5  # misfits within this factor do not tell two explanations apart
LONGEST_OFFSET_S = 40.0  # covers GPS time and TAI

NOTICEABLE = 0.03  # a smaller misfit is no sign of a mistake, however much smaller another is
_UNITS = {"km/h": 1 / 3.6, "knots": 0.514444, "mph": 0.44704, "ft/s": 0.3048, "cm/s": 0.01, "mm/s": 0.001}


@dataclass(frozen=True)
class Outcome:
    subject: str  # what was tested, as in "the GNSS velocity's axes and unit"
    verdict: Literal["passed", "untested", "mistake"]
    why: str = ""  # why it could not be tested; or the mistake, in whole sentences
    remedy: dict[str, Any] = field(default_factory=dict)  # dotted settings; none if the data leave a doubt
    unusable: str | None = None  # a sensor that no setting can mend


def as_text(remedy: dict[str, Any]) -> str:
    return " and ".join(f"{key}: {json.dumps(value)}" for key, value in remedy.items())


def advice(mistake: Outcome) -> str:
    return f"{mistake.why} Set {as_text(mistake.remedy)}." if mistake.remedy else mistake.why


def beats(misfit: Any, given: Any) -> Any:
    """Whether an explanation fits well, and decisively better than the input as given."""
    return (misfit < GOOD) & (given > DECISIVE * misfit) & (given > NOTICEABLE)


def speed_unit(scale: float) -> tuple[float, str]:
    """The factor to m/s, exact where it is near a usual unit's, and words for it."""
    name, exact = min(_UNITS.items(), key=lambda unit: abs(np.log(scale / unit[1])))
    if abs(scale / exact - 1) < 0.04:
        return round(exact, 6), f"is in {name}"
    return float(f"{scale:.3g}"), f"reads {1 / scale:.3g} times the true speed"


def clock_offset(
    misfit: Callable[[Array], Array], least_s: float, usual: Sequence[float] = ()
) -> float | None:
    """The shift that fits decisively better than none: 0.0 if none fits, None if the motion does not tell.

    ``misfit`` gives a value for each of several shifts in seconds, with infinity where it cannot. A shift
    under ``least_s`` is left to the filter. One of the ``usual`` ones is preferred where it fits as well.
    """
    near = np.arange(-10, 11) * 0.2
    given, *misfits = misfit(np.append(0.0, near))
    shifts = near if given < GOOD / DECISIVE else np.arange(-LONGEST_OFFSET_S, LONGEST_OFFSET_S, 0.25)
    coarse = np.array(misfits) if shifts is near else misfit(shifts)
    fine = shifts[coarse.argmin()] + np.arange(-12, 13) * 0.02
    misfits = list(misfit(fine))
    best, least = float(fine[np.argmin(misfits)]), min(misfits)
    for shift in (shift for shift in usual if abs(shift - best) < 2.0):
        best = shift if abs(shift - best) < least_s or misfit(np.array([shift]))[0] < ALIKE * least else best
    if abs(best) >= least_s and np.isfinite(given) and beats(least, given):
        rivals = coarse[np.abs(shifts - best) > max(0.5 * abs(best), 1.0)]  # motion that repeats fits twice
        return best if not len(rivals) or rivals.min() > 2 * least else None
    return 0.0 if given < GOOD and coarse[np.isfinite(coarse)].max() > 2 * given else None

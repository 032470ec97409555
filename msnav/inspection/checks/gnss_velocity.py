"""The GNSS velocity against the change of the fixes."""

from __future__ import annotations

import numpy as np

from msnav.core.input_settings import axes_matrix
from msnav.formats.recording import Recording
from msnav.formats.topics import topic_name
from msnav.geometry.arrays import Array
from msnav.inspection.checks.outcome import DECISIVE, GOOD, Outcome, beats, speed_unit
from msnav.inspection.checks.travel import NO_TRAVEL, TravelFit, misfit, surely_travels, travel_of
from msnav.inspection.sample import Excerpt

SUBJECT = "the GNSS velocity's axes and unit"

_LEVEL_AXES = ("en", "ne", "nw", "se", "ws", "es", "wn", "sw")
_WORDS = {"e": "east", "w": "west", "n": "north", "s": "south", "u": "up", "d": "down"}
_SAME_SCALE = 0.1
_CLIMB_M_S = 0.15  # the RMS vertical speed from which its sign can show


def _level(velocities: Array) -> Array:
    return velocities[..., 0] + 1j * velocities[..., 1]


def _vertical_sign(travel: TravelFit, up: Array) -> int:
    """Whether these values go with the fixes' climb (1), against it (-1), or neither (0)."""
    climb = travel.velocity[:, 2]
    if np.sqrt(np.mean(up**2)) < _CLIMB_M_S or not climb.any():
        return 0
    same, opposite = misfit(np.array([up, -up]), climb)
    return 1 if beats(same, opposite) else -1 if beats(opposite, same) else 0


def _unmendable(sample: Excerpt, travel: TravelFit, stated: Array, given: float) -> str | None:
    """What the velocity is, if its size is right and no choice of level axes gives its direction."""
    assert sample.frame
    if not sample.velocities.values.any():
        return "is zero throughout, while the fixes travel" if surely_travels(sample) else None
    if beats(misfit(_level(stated), np.abs(travel.level)), given):
        return "is along x wherever the fixes head: it is in the vehicle's axes, or is only a speed"
    if beats(misfit(_level(stated @ sample.frame.ecef_from_local.rotation), travel.level), given):
        return "is in Earth-centred (ECEF) axes"
    if (stated[:, :2] >= 0).all() and beats(misfit(_level(stated), _level(np.abs(travel.velocity))), given):
        return "has no signs"
    return None


def check(recording: Recording, sample: Excerpt) -> Outcome | None:
    if not len(sample.velocities):
        return None
    if not (travel := travel_of(sample, sample.velocities)):
        return Outcome(SUBJECT, "untested", NO_TRAVEL)
    settings, in_file = recording.settings, "gnss" in recording.files
    origin = (
        "The GNSS file's velocity" if in_file else f"The velocity on {topic_name(settings, 'gnss_velocity')}"
    )
    without = {"input.gnss_velocity_axes": "none"} if in_file else {"input.topics.gnss_velocity": ""}
    stated = sample.velocities.mean(travel.starts, travel.ends)
    given = float(misfit(_level(stated), travel.level))
    if cause := _unmendable(sample, travel, stated, given):
        return Outcome(SUBJECT, "mistake", f"{origin} {cause}. msnav needs east, north and up.", without)

    raw = stated @ axes_matrix(settings.input.gnss_velocity_axes)
    scale = float(np.median(np.abs(travel.level)) / max(np.median(np.abs(_level(raw))), 1e-9))
    scale = scale if abs(scale - 1) > _SAME_SCALE else 1.0
    turned = np.array([_level(raw @ axes_matrix(f"{axes}u").T) for axes in _LEVEL_AXES])
    misfits = misfit(scale * turned, travel.level)
    best, rival = np.argsort(misfits)[:2]
    level, vertical = _LEVEL_AXES[best], _vertical_sign(travel, scale * raw[:, 2])
    if beats(misfits[best], given) and misfits[rival] > DECISIVE * misfits[best]:
        vertical = vertical or round(np.linalg.det(axes_matrix(f"{level}u")))  # else taken as right-handed
        axes, causes = level + "du"[vertical > 0], []
        remedy: dict[str, object] = {}
        if axes != settings.input.gnss_velocity_axes:
            remedy["input.gnss_velocity_axes"] = axes
            causes.append(f"has the axes {', '.join(_WORDS[letter] for letter in axes)}")
        if scale != 1.0:
            remedy["input.gnss_velocity_scale"], words = speed_unit(
                scale * settings.input.gnss_velocity_scale
            )
            causes.append(words)
        return Outcome(SUBJECT, "mistake", f"{origin} {' and '.join(causes)}, as the fixes show.", remedy)
    if given > GOOD:
        sizes = misfit(scale * np.abs(_level(stated)), np.abs(travel.level))
        if beats(sizes, given):
            why = f"{origin} keeps pace with the fixes, but points elsewhere: it is in another frame."
            return Outcome(SUBJECT, "mistake", f"{why} msnav needs east, north and up.", without)
        return Outcome(SUBJECT, "untested", "it and the fixes disagree, in none of the usual ways")
    if _vertical_sign(travel, stated[:, 2]) < 0:
        axes = settings.input.gnss_velocity_axes
        remedy = {"input.gnss_velocity_axes": axes[:2] + "du"[axes[2] == "d"]}
        return Outcome(SUBJECT, "mistake", f"{origin} has the wrong sign upwards, as the fixes show.", remedy)
    return Outcome(SUBJECT, "passed")

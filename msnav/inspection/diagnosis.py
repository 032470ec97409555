"""Test a recording for the usual set-up mistakes, and mend those that it shows beyond doubt."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

from msnav.core.layers import Layer, merge, nested
from msnav.core.notes import silenced
from msnav.errors import InputError
from msnav.formats.config import read_layer
from msnav.formats.recording import Recording, open_recording
from msnav.formats.topics import named_sensors, sensor_list
from msnav.inspection import unused
from msnav.inspection.checks import clocks, gnss_velocity, imu_signs, lever_arm, mounting, vehicle, wheels
from msnav.inspection.checks.outcome import Outcome, advice, as_text
from msnav.inspection.sample import Excerpt, take_sample

log = logging.getLogger("msnav.input")

Check = Callable[[Recording, Excerpt], Outcome | None]

# Each relies on those before it.
_CHECKS: tuple[Check, ...] = (
    imu_signs.check,
    clocks.check_gnss,
    clocks.check_wheels,
    gnss_velocity.check,
    wheels.check,
    vehicle.check,
    lever_arm.check,
    partial(mounting.check, sensor="lidar"),
    partial(mounting.check, sensor="stereo"),
)
_SHORTEST_S = 3.0
_MOST_REMEDIES = 3  # for one subject, as for a twist that is zero beside a pose in another unit


@dataclass(frozen=True)
class Opener:
    """``open_recording``'s arguments, for opening the recording again with other settings or sensors."""

    input: Path | None
    config: Path | None = None
    sensors: str | Iterable[str] | None = None
    files: dict[str, Any] = field(default_factory=dict)

    def __call__(self, layer: Layer, sensors: Iterable[str] | None = None) -> Recording:
        asked = self.sensors
        if asked is not None and _stated(layer, "input.topics.wheel_odometry") == "":
            asked = named_sensors(asked, "--sensors") - {"odometer"}
        return open_recording(self.input, self.config, sensors or asked, **self.files, layer=layer)


@dataclass
class Diagnosis:
    recording: Recording  # opened with the remedies
    layer: Layer = field(default_factory=dict)  # those remedies
    mistakes: list[Outcome] = field(default_factory=list)  # a remedy that is left here was tried, and works
    others: list[Outcome] = field(default_factory=list)


def as_layer(remedy: dict[str, Any]) -> Layer:
    return reduce(merge, (nested(key, value) for key, value in remedy.items()), {})


def _mend(found: Diagnosis, sample: Excerpt, check: Check, reopen: Opener) -> Excerpt:
    """Run one test, and keep its remedies if the recording no longer fails it once they are applied."""
    recording, mended, layer = found.recording, sample, found.layer
    tried: list[Outcome] = []
    outcome = check(recording, sample)
    while outcome and outcome.remedy and len(tried) < _MOST_REMEDIES:
        tried.append(outcome)
        layer = merge(layer, as_layer(outcome.remedy))
        try:
            with silenced(log):
                recording = reopen(layer)
        except InputError:
            break
        mended = take_sample(recording)
        outcome = check(recording, mended)
    if outcome and outcome.remedy:
        doubt = f"{tried[0].why} But {as_text(tried[0].remedy)} does not mend that."
        found.mistakes.append(replace(tried[0], why=doubt, remedy={}))
        return sample
    found.recording, found.layer = recording, layer
    found.mistakes += tried
    if outcome and outcome.verdict == "mistake":
        found.mistakes.append(outcome)
    elif outcome and not tried:
        found.others.append(outcome)
    return mended


def diagnose(recording: Recording, reopen: Opener) -> Diagnosis:
    found = Diagnosis(recording)
    if "imu" not in recording.sensors:
        return found
    sample = take_sample(recording)
    if sample.rates.times[-1] - sample.rates.times[0] < _SHORTEST_S:
        found.others.append(
            Outcome("the sensors against each other", "untested", "the recording is too short")
        )
        return found
    for check in _CHECKS:
        sample = _mend(found, sample, check, reopen)
    return found


def _stated(layer: Any, key: str) -> Any:
    return reduce(
        lambda part, name: part.get(name) if isinstance(part, dict) else None, key.split("."), layer
    )


def _mended(mistake: Outcome, stated: Layer) -> str:
    overridden = {key: value for key in mistake.remedy if (value := _stated(stated, key)) is not None}
    instead = f", in place of the config's {as_text(overridden)}" if overridden else ""
    left_out = all(value in ("", "none") for value in mistake.remedy.values())
    action = "It is left out, with" if left_out else "This run uses"
    return f"{mistake.why} {action} {as_text(mistake.remedy)}{instead}."


def _without_unusable(found: Diagnosis, reopen: Opener) -> Recording:
    """Leave out the sensors that nothing mends, or stop if only the IMU would be left."""
    recording = found.recording
    for mistake in (mistake for mistake in found.mistakes if mistake.unusable):
        others = recording.sensors - {mistake.unusable}
        if others == {"imu"}:
            raise InputError(
                f"{recording.name}: {mistake.why} To run all the same, set input.setup_check: warn."
            )
        log.warning("%s This run goes without it, as with --sensors %s.", mistake.why, sensor_list(others))
        with silenced(log):
            recording = reopen(found.layer, others)
    return recording


def open_mended(
    input: Path | None, config: Path | None = None, sensors: str | None = None, **files: Path | None
) -> Recording:
    """``open_recording``, with a warning of each set-up mistake, and with the remedies that work."""
    reopen = Opener(input, config, sensors, files)
    recording = reopen({})
    mode = recording.settings.input.setup_check
    if mode != "none":
        found = diagnose(recording, reopen)
        stated = merge(recording.source.layer, read_layer(config) if config else {})
        for mistake in found.mistakes:
            if mistake.unusable and mode == "mend":
                continue
            log.warning(
                "%s", _mended(mistake, stated) if mistake.remedy and mode == "mend" else advice(mistake)
            )
        recording = _without_unusable(found, reopen) if mode == "mend" else recording
    for line in unused.warnings(recording, sensors is not None):
        log.warning("%s", line)
    return recording

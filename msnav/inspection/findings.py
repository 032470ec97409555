"""What an input holds, what a run would use of it, and what is wrong."""

from __future__ import annotations

import logging
import tempfile
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from msnav.core.layers import Layer, merge, nested
from msnav.core.measurements import SENSORS
from msnav.errors import InputError, SettingNeeded
from msnav.formats.config import dump_layer, load_settings, read_layer
from msnav.formats.messages.transforms import SETTING_OF, configured
from msnav.formats.recording import Recording
from msnav.geometry.timescales import DAY, midnight
from msnav.inspection import contents, unused
from msnav.inspection.checks import saturation
from msnav.inspection.checks.outcome import advice
from msnav.inspection.diagnosis import Opener, diagnose

_MOST_GUESSES = 20
_FIRST_MEASUREMENTS = 300  # read as a run would, for the faults that only show then


@dataclass
class Inspection:
    contents: list[str] = field(default_factory=list)
    used: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # each would stop a run
    warnings: list[str] = field(default_factory=list)
    mistakes: list[str] = field(default_factory=list)  # of the set-up, found by comparing the sensors
    passed: list[str] = field(default_factory=list)
    untested: list[str] = field(default_factory=list)
    layer: Layer = field(default_factory=dict)  # the user's config, what was found, and the guesses
    guesses: dict[str, Any] = field(default_factory=dict)  # None where only the user can know

    def report(self) -> str:
        guessed = " once the problems are mended" if self.problems else ""
        sections = {
            "Contents": self.contents,
            f"A run would use{guessed}": self.used,
            "Problems that stop a run": [f"- {line}" for line in self.problems],
            "Set-up mistakes": [f"- {line}" for line in self.mistakes],
            "Warnings": [f"- {line}" for line in self.warnings],
            "Tested for gross mistakes, and found right": [f"- {line}" for line in self.passed],
            "Could not be tested": [f"- {line}" for line in self.untested],
        }
        blocks = ["\n  ".join([f"{title}:", *lines]) for title, lines in sections.items() if lines]
        if not (self.problems or self.mistakes or self.warnings):
            blocks.append(
                "Nothing is wrong in what could be tested." if self.untested else "No problem found."
            )
        text = "\n\n".join(blocks)
        return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)  # names come from the data

    def config(self) -> str:
        """A starting config. What only the user can know is left commented out, and so still stops a run."""
        notes = [
            f"A guess, to check: {key}" if value is not None else f"Still to measure and set: {key}"
            for key, value in self.guesses.items()
        ]
        head = "".join(f"# {line}\n" for line in ["A starting config from msnav inspect.", *notes])
        blanks: Layer = {}
        for key in (key for key, value in self.guesses.items() if value is None):
            blanks = merge(blanks, nested(key, _placeholder(key)))
        body = dump_layer(self.layer) if self.layer else ""
        return head + body + (textwrap.indent(dump_layer(blanks), "# ") if blanks else "")


def _placeholder(key: str) -> Any:
    return [0.0, 0.0, 0.0] if key.endswith("_m") else {"translation_m": [0.0] * 3, "rpy_deg": [0.0] * 3}


@contextmanager
def _warnings_into(found: list[str]) -> Iterator[None]:
    """Keep the readers' messages off the console: they are read more than once here."""

    def keep(record: logging.LogRecord) -> bool:
        if (
            record.levelno >= logging.WARNING
            and record.getMessage() not in found
            and "--sensors" not in record.msg
        ):
            found.append(record.getMessage())
        return False

    logger = logging.getLogger("msnav.input")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)


def _test_set_up(found: Inspection, recording: Recording, reopen: Opener) -> Recording:
    """Note what comparing the sensors shows, and give the recording with the remedies."""
    if any(value is None for value in found.guesses.values()):
        found.untested.append("the sensors against each other: a mounting is missing")
        return recording
    diagnosis = diagnose(recording, reopen)
    found.layer = merge(found.layer, diagnosis.layer)
    found.mistakes += map(advice, diagnosis.mistakes)
    found.passed += [each.subject for each in diagnosis.others if each.verdict == "passed"]
    found.untested += [f"{each.subject}: {each.why}" for each in diagnosis.others if each.verdict != "passed"]
    found.warnings += unused.warnings(diagnosis.recording, reopen.sensors is not None)
    return diagnosis.recording


def _open_with_guesses(
    found: Inspection, path: Path | None, sensors: str | None, files: dict[str, Any]
) -> Recording | None:
    """Open it as a run would. Where a setting is needed, note that, assume it, and look further."""
    assumed = found.layer
    with tempfile.TemporaryDirectory(prefix="msnav-") as folder:
        trial = Path(folder, "config.yaml")
        for _ in range(_MOST_GUESSES):
            trial.write_text(dump_layer(assumed), encoding="utf-8")
            warnings: list[str] = []
            reopen = Opener(path, trial, sensors, files)
            try:
                with _warnings_into(warnings):
                    recording = reopen({})
                    for _ in islice(recording.measurements(), _FIRST_MEASUREMENTS):
                        pass
                    if "imu" in recording.sensors:
                        # All of it is read: rates in deg/s may only show in the first bend.
                        warnings += saturation.warnings(reopen({}, ["imu"]))
                    recording = _test_set_up(found, recording, reopen)
            except InputError as error:
                found.problems.append(str(error))
                if not isinstance(error, SettingNeeded) or error.key in found.guesses:
                    return None
                key, value = error.key, error.value
                found.guesses[key] = value
                assumed = merge(assumed, nested(key, _placeholder(key) if value is None else value))
                found.layer = found.layer if value is None else merge(found.layer, nested(key, value))
            else:
                found.warnings += [line for line in warnings if line not in found.warnings]
                return recording
    return None


def _note_choices(found: Inspection, recording: Recording) -> None:
    settings = recording.settings
    found.used.append("sensors: " + ", ".join(sensor for sensor in SENSORS if sensor in recording.sensors))
    chosen = {f"input.topics.{role}": name for role, name in settings.input.topics if name}
    for part, keys in SETTING_OF.items():
        if (value := configured(settings, part)) is not None:
            chosen[".".join(keys)] = (
                list(value) if isinstance(value, tuple) else value.model_dump(mode="json")
            )
    for key, value in chosen.items():
        if found.guesses.get(key, "") is not None:
            found.layer = merge(found.layer, nested(key, value))
            found.used.append(f"{key}: {value}".replace("'", ""))
    offsets = settings.input.time_offset_s.model_dump(exclude_defaults=True)
    found.used += [f"input.time_offset_s.{sensor}: {offset}" for sensor, offset in offsets.items()]
    for sensor in (sensor for sensor in SENSORS if sensor not in recording.sensors):
        if "input.topics" in (reason := recording.source.lacks(sensor) or ""):
            found.used.append(f"no {sensor}: {reason}")
    if settings.start or recording.source.initial_state():
        found.used.append("a given start")


def inspect_input(
    path: Path | None,
    config: Path | None = None,
    sensors: str | None = None,
    files: dict[str, Path] | None = None,
) -> Inspection:
    """``files`` is keyed as ``open_recording``'s arguments. Raises InputError if INPUT cannot be read."""
    found, files = Inspection(layer=read_layer(config) if config else {}), dict(files or {})
    settings = load_settings(config)
    day = settings.input.day
    if path and (flag := contents.kind_of_file(path)) and flag not in files:
        files[flag], path = path, None
    if not path and not files:
        raise InputError("There is nothing to inspect. Give a recording or a file.")
    with _warnings_into(found.warnings):
        found.contents += contents.of_input(path, config) if path else []
    recording = _open_with_guesses(found, path, sensors, files)
    if recording:
        _note_choices(found, recording)
    with _warnings_into(found.warnings):
        for flag, file in files.items():
            sensor = "odometer" if flag == "wheels" else flag.removesuffix("_poses")
            if recording and sensor in recording.files:
                found.contents += contents.of_stream(recording, sensor, file)
            elif not path:
                found.contents += contents.of_file(
                    flag, file, midnight(day) + DAY // 2 if day else None, settings
                )
    return found

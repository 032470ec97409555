"""Write docs/settings.md and docs/commands.md from the code. A test checks that they are up to date."""

import json
from collections.abc import Iterable, Iterator
from enum import Enum
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from msnav.cli.main import build_app
from msnav.core.layers import section_of
from msnav.core.schema import Extrinsic
from msnav.settings import Settings

DOCS = Path(__file__).parents[1] / "docs"

SETTINGS_INTRODUCTION = """\
# Settings

One YAML tree serves every command and every node. Each dot in a key below is one level of nesting. Give only
what differs from the defaults:

```yaml
imu: {gyro_noise_deg_rt_h: 0.2, gyro_bias_deg_h: 36}
lidar:
  body_from_lidar: {translation_m: [0.8, 0.0, 0.9], rpy_deg: [0, 0, 90]}
```

`--config` overrides a bag folder's `msnav.yaml` or the KITTI preset, and those override the defaults.
`config/` holds commented presets, and each result folder holds the settings that were in force. An unknown
key is an error. A node takes the same keys as [parameters](ros.md#parameters). Errors and sigmas are one
standard deviation. A `body_from_...` key is a pose in the IMU's forward-left-up frame: `translation_m`, and
`rpy_deg` about the fixed x, y and z axes. A file may state its format as `version: 1`.

A config file may also give such a pose as other tools print it. It takes a point from the sensor's frame to
the body's.

| Key | Form |
|---|---|
| `quaternion` | In place of `rpy_deg`: `[x, y, z, w]` as in ROS, or by name, as `{w: 1, x: 0, y: 0, z: 0}` |
| `matrix` | 4 x 4 or 3 x 4 in place of both keys, or 3 x 3 for `rpy_deg`; as rows, or flat, row by row |

Rounding of up to 0.02 is forgiven. Anything further from a rotation is an error, as is a mirror image.

`python scripts/write_reference.py` makes this page.
"""

COMMANDS_INTRODUCTION = """\
# Commands

Bad input gets one message and exit code 2. Ctrl-C gives 130, and a node's death in `live` gives 1; what was
computed is then kept and marked as partial. No command writes over an input, or over an earlier result
without `--overwrite`, and [your own files are kept](results.md#replacing-a-result).
`msnav --version` prints the version.

`python scripts/write_reference.py` makes this page.
"""

MORE = {
    "run": "results.md",
    "live": "ros.md#launch",
    "convert": "../bags/README.md",
    "inspect": "data.md",
    "simulate": "simulation.md",
    "evaluate": "results.md#scoring-afterwards",
    "georeference": "georeference.md",
    "align": "align.md",
    "mileage": "mileage.md",
    "fasteners": "mileage.md",
    "adjust": "adjust.md",
    "allan": "adjust.md",
}


def group_of(field: FieldInfo) -> type[BaseModel] | None:
    """A pose counts as one setting."""
    section = section_of(field.annotation)
    return None if section is Extrinsic else section


def choices_of(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in choices_of(part)]


def meaning(text: str | None, choices: Iterable[Any]) -> str:
    listed = ", ".join(f"`{choice}`" for choice in choices)
    return cell(f"{text} One of {listed}." if listed else text)


def cell(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", "\\|")


def setting_rows(model: type[BaseModel], prefix: str) -> Iterator[str]:
    for name, field in model.model_fields.items():
        if inner := group_of(field):
            yield from setting_rows(inner, f"{prefix}{name}.")
            continue
        default = "required" if field.is_required() else field.get_default(call_default_factory=True)
        shown = "" if default is None else default if isinstance(default, str) else json.dumps(default)
        yield f"| `{prefix}{name}` | {shown} | {meaning(field.description, choices_of(field.annotation))} |"


def settings_page() -> str:
    parts = [SETTINGS_INTRODUCTION]
    for name, field in Settings.model_fields.items():
        if inner := group_of(field):
            rows = ["| Key | Default | Meaning |", "|---|---|---|", *setting_rows(inner, f"{name}.")]
            blocks = (f"## `{name}`", cell(field.description), "\n".join(rows))
            parts.append("\n\n".join(filter(None, blocks)) + "\n")
    return "\n".join(parts)


def as_typed(option: Any) -> str:
    if option.param_type_name == "argument":
        return option.metavar or option.name.upper()
    return option.opts[0] if option.is_flag else f"{option.opts[0]} {option.metavar or option.name.upper()}"


def option_row(option: Any) -> str:
    default, choices = option.default, []
    if isinstance(default, Enum):
        default, choices = default.value, [choice.value for choice in type(default)]
    unset = default is None or default is False or default in ([], ())
    shown = "required" if option.required else "" if unset else default
    return f"| `{as_typed(option)}` | {shown} | {meaning(option.help, choices)} |"


def commands_page() -> str:
    parts = [COMMANDS_INTRODUCTION]
    for name, command in typer.main.get_command(build_app()).commands.items():
        options = sorted(command.params, key=lambda option: option.param_type_name != "argument")
        rows = ["| | Default | Meaning |", "|---|---|---|", *map(option_row, options)]
        about = cell(command.help) + (f" [More]({MORE[name]})." if name in MORE else "")
        parts.append(f"## `msnav {name}`\n\n{about}\n\n" + "\n".join(rows) + "\n")
    return "\n".join(parts)


PAGES = {"settings.md": settings_page, "commands.md": commands_page}

if __name__ == "__main__":
    for file, make in PAGES.items():
        (DOCS / file).write_text(make())

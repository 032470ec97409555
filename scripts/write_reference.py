"""Write docs/settings.md and docs/commands.md from the code. A test checks that they are up to date."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from msnav.cli.main import build_app
from msnav.settings import Settings

DOCS = Path(__file__).parents[1] / "docs"

SETTINGS_INTRODUCTION = """\
# Settings

One YAML tree serves every command and every node. Give only what differs from the defaults:

```yaml
imu: {gyro_noise_deg_rt_h: 0.2, gyro_bias_deg_h: 36}
lidar:
  body_from_lidar: {translation_m: [0.8, 0.0, 0.9], rpy_deg: [0, 0, 90]}
```

`--config` overrides a bag folder's `msnav.yaml` or the KITTI preset, and those override the defaults.
`config/` holds commented presets, and each result folder holds the settings that were in force. An unknown
key is an error. A node takes the same keys as [parameters](ros.md#parameters). Errors and sigmas are one
standard deviation. A `body_from_...` key is a pose in the IMU's forward-left-up frame: `translation_m`, and
`rpy_deg` about the fixed x, y and z axes.

`python scripts/write_reference.py` makes this page.
"""

COMMANDS_INTRODUCTION = """\
# Commands

Bad input gets one message and exit code 2. Ctrl-C gives 130, and what was computed is kept and marked as
partial. No command writes over an input, or over an earlier result without `--overwrite`.

`python scripts/write_reference.py` makes this page.
"""


def section_of(field: FieldInfo) -> type[BaseModel] | None:
    kinds = (field.annotation, *get_args(field.annotation))
    model = next((kind for kind in kinds if isinstance(kind, type) and issubclass(kind, BaseModel)), None)
    return None if model is None or model.__name__ == "Extrinsic" else model


def cell(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", "\\|")


def setting_rows(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        if inner := section_of(field):
            yield from setting_rows(inner, f"{prefix}{name}.")
            continue
        default = "required" if field.is_required() else field.get_default(call_default_factory=True)
        shown = "" if default is None else default if isinstance(default, str) else json.dumps(default)
        yield f"| `{prefix}{name}` | {shown} | {cell(field.description)} |"


def settings_page() -> str:
    parts = [SETTINGS_INTRODUCTION]
    for name, field in Settings.model_fields.items():
        inner = section_of(field)
        rows = ["| Key | Default | Meaning |", "|---|---|---|", *setting_rows(inner)] if inner else []
        blocks = (f"## `{name}`", cell(field.description), "\n".join(rows))
        parts.append("\n\n".join(filter(None, blocks)) + "\n")
    return "\n".join(parts)


def option_row(option: Any) -> str:
    name = option.name.upper() if option.param_type_name == "argument" else option.opts[0]
    unset = option.default is None or option.default is False or option.default in ([], ())
    default = (
        "required" if option.required else "" if unset else getattr(option.default, "value", option.default)
    )
    return f"| `{name}` | {default} | {cell(option.help)} |"


def commands_page() -> str:
    parts = [COMMANDS_INTRODUCTION]
    for name, command in typer.main.get_command(build_app()).commands.items():
        rows = ["| | Default | Meaning |", "|---|---|---|", *map(option_row, command.params)]
        parts.append(f"## `msnav {name}`\n\n{cell(command.help)}\n\n" + "\n".join(rows) + "\n")
    return "\n".join(parts)


PAGES = {"settings.md": settings_page, "commands.md": commands_page}

if __name__ == "__main__":
    for file, make in PAGES.items():
        (DOCS / file).write_text(make())

"""The settings tree as flat ROS parameters with dotted names. Works without ROS."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from msnav.core.layers import section_of
from msnav.settings import Settings


class Leaf(NamedTuple):
    name: str
    value: Any  # None where the setting is unset
    description: str


def leaves(settings: Settings) -> Iterator[Leaf]:
    """Every setting, those of unset groups included."""
    return _leaves(Settings, settings.model_dump(mode="json"), "", "")


def _leaves(model: type[BaseModel], values: dict[str, Any], prefix: str, context: str) -> Iterator[Leaf]:
    for key, field in model.model_fields.items():
        description = f"{context} {field.description or ''}".strip()
        if group := section_of(field.annotation):
            yield from _leaves(group, values.get(key) or {}, f"{prefix}{key}.", description)
        else:
            yield Leaf(prefix + key, _to_parameter(values.get(key)), description)


def _to_parameter(value: Any) -> Any:
    """A parameter holds no mapping and no empty, mixed or nested list, so those travel as JSON text."""
    if isinstance(value, list) and {type(item) for item in value} in ({float}, {int}, {str}):
        return value
    return json.dumps(value) if isinstance(value, list | dict) else value


def to_parameters(settings: Settings) -> dict[str, Any]:
    """The parameters that turn the default settings into these."""
    defaults = {leaf.name: leaf.value for leaf in leaves(Settings())}
    changed = (leaf for leaf in leaves(settings) if leaf.value != defaults[leaf.name])
    return {leaf.name: "null" if leaf.value is None else leaf.value for leaf in changed}

"""Settings written as ROS parameters: with dotted names, and in a file under each node's name."""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from msnav.core.layers import Layer
from msnav.errors import InputError, quoted
from msnav.settings import Settings

log = logging.getLogger("msnav.input")

_KEY = "ros__parameters"
_OURS = re.compile(
    r"(ins|lidar|fusion|georeference|mapping|localization)_node|stereo_odometry|(stereo|lidar)_bridge"
)
_OF_EVERY_NODE = ("use_sim_time", "qos_overrides", "start_type_description_service")


def to_layer(parameters: Mapping[str, Any]) -> Layer:
    """Nest parameters as a config file would."""
    layer: Layer = {}
    for name, value in parameters.items():
        *groups, key = name.split(".")
        group = layer
        for part in groups:
            group = group.setdefault(part, {})
        group[key] = _from_parameter(value)
    return layer


def _from_parameter(value: Any) -> Any:
    if not isinstance(value, str):
        return list(value) if hasattr(value, "__len__") else value
    if value == "null" or value.startswith(("[", "{")):
        with suppress(ValueError):
            return json.loads(value)
    return value


def _nodes(tree: Mapping[Any, Any], name: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if key == _KEY:
            yield name.rpartition("/")[2], value
        elif isinstance(value, dict):
            yield from _nodes(value, str(key))


def _flat(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items() if isinstance(tree, dict) else ():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def is_parameter_file(content: Layer) -> bool:
    return any(True for _ in _nodes(content))


def from_parameter_file(content: Layer, path: Path) -> Layer:
    """The settings under the wildcard and under msnav's nodes; where those are not named, under any node."""

    def is_setting(name: str) -> bool:
        return name.split(".")[0] in Settings.model_fields

    nodes = [(node, dict(_flat(parameters))) for node, parameters in _nodes(content)]
    ours = [(node, given) for node, given in nodes if _OURS.fullmatch(node)]
    shared = [(node, given) for node, given in nodes if not node.strip("*")]
    ours = ours or [
        it for it in nodes if it not in shared and any("." in key and is_setting(key) for key in it[1])
    ]
    merged: dict[str, Any] = {}
    for group in (shared, ours):
        seen: dict[str, Any] = {}
        for name, value in (item for _, given in group for item in given.items()):
            if is_setting(name) and seen.setdefault(name, value) != value:
                raise InputError(f"{path}: its nodes differ in {quoted(name)}. Set it once, under /**.")
            merged[name] = value
    if others := [
        name for name in merged if not is_setting(name) and name.split(".")[0] not in _OF_EVERY_NODE
    ]:
        log.warning(
            "%s: these parameters are no settings, and are not used: %s.",
            path.name,
            quoted(", ".join(others), 200),
        )
    if not any(map(is_setting, merged)):
        log.warning("%s is a ROS parameter file with none of msnav's settings in it.", path.name)
    try:
        return to_layer({name: value for name, value in merged.items() if is_setting(name)})
    except (TypeError, AttributeError):
        raise InputError(f"{path} gives one name both a value and keys below it. Remove one.") from None

"""YAML config files, and the layering of settings."""

from __future__ import annotations

import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar, get_args

import yaml
from pydantic import BaseModel, ValidationError

from msnav.core.limits import MAX_CONFIG_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES
from msnav.errors import InputError
from msnav.formats.text.files import open_text, quoted, require_file
from msnav.settings import Settings

Layer = dict[str, Any]
Model = TypeVar("Model", bound=BaseModel)

SIDECAR = "msnav.yaml"  # in a bag's folder: a layer below the config file
_MOST_PROBLEMS_SHOWN = 5
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")


class _Loader(yaml.SafeLoader):
    """Safe YAML without its silent surprises: a repeated key, 010 as octal, 1:30 as ninety."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        None, None, f"{quoted(key.value)} is set twice", key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_number(self, node: yaml.ScalarNode) -> Any:
        if ":" in node.value:
            return node.value
        if re.fullmatch(r"[-+]?\d+", node.value):
            return int(node.value)
        return self.construct_yaml_int(node) if node.tag.endswith("int") else self.construct_yaml_float(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_number)
_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_number)


def _check_size(text: str, path: Path) -> None:
    """Count depth and values on the parser's events, before anything is built from them."""
    sizes: dict[str | None, int] = {}
    opened: list[tuple[str | None, int]] = []
    values = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            sizes[event.anchor] = MAX_YAML_VALUES  # an alias inside its own anchor never ends
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = values - before
        values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(opened) > MAX_YAML_DEPTH:
            raise InputError(
                f"{path} is nested deeper than the limit of {MAX_YAML_DEPTH} levels. Flatten it."
            )
        if values > MAX_YAML_VALUES:
            raise InputError(
                f"{path} holds more than the limit of {MAX_YAML_VALUES} values, counting aliases in full. "
                "Check that this is the right file."
            )


def read_layer(path: Path) -> Layer:
    """The mapping that a YAML file holds, not yet validated."""
    if require_file(path) > MAX_CONFIG_BYTES:
        raise InputError(
            f"{path} is larger than the limit of {MAX_CONFIG_BYTES >> 20} MiB for a YAML file. "
            "Check that this is the right file."
        )
    with open_text(path) as file:
        text = file.read().replace("\u00a0", " ").replace("\u2212", "-").rstrip("\0\x1a")
    try:
        _check_size(text, path)
        layer = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = "Indent with spaces, not tabs." if "\\t" in str(error.problem) else "Correct the YAML there."
        raise InputError(f"{path}{line}: {error.problem}. {hint}") from None
    except (yaml.YAMLError, ValueError, KeyError, IndexError, AttributeError) as error:  # from tagged scalars
        raise InputError(f"{path} is not valid YAML: {str(error).splitlines()[0]}. Correct it.") from None
    if layer is not None and not isinstance(layer, dict):
        raise InputError(f"{path} holds no settings. Write them as `key: value` lines, grouped by indenting.")
    return layer or {}


def merge(base: Mapping[str, Any], layer: Mapping[str, Any]) -> Layer:
    """``layer`` over ``base``, key by key at every depth."""
    merged = dict(base)
    for key, value in layer.items():
        below = merged.get(key)
        merged[key] = merge(below, value) if isinstance(below, dict) and isinstance(value, dict) else value
    return merged


def section_of(annotation: Any) -> type[BaseModel] | None:
    """The group of settings that a field holds, if it holds one."""
    for option in (annotation, *get_args(annotation)):
        if isinstance(option, type) and not get_args(option) and issubclass(option, BaseModel):
            return option
    return None


def _keys(model: type[BaseModel], prefix: str = "") -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        section = section_of(field.annotation)
        keys += [prefix + name, *(_keys(section, f"{prefix}{name}.") if section else ())]
    return keys


def _as_meant(model: type[BaseModel], layer: Layer) -> Layer:
    """A heading whose keys are all commented out sets nothing, and `yes` is not the number 1."""
    kept: Layer = {}
    for key, value in layer.items():
        field = model.model_fields.get(key)
        section = section_of(field.annotation) if field else None
        if section and isinstance(value, dict):
            kept[key] = _as_meant(section, value)
        elif (
            field and isinstance(value, bool) and bool not in (field.annotation, *get_args(field.annotation))
        ):
            kept[key] = str(value).lower()
        elif not (field and value is None and section is field.annotation):
            kept[key] = value
    return kept


def _describe(model: type[BaseModel], problem: Mapping[str, Any]) -> str:
    key = ".".join(map(str, problem["loc"]))[:200]
    if problem["type"] == "extra_forbidden":
        keys = _keys(model)
        moved = [known for known in keys if known.split(".")[-1] == str(problem["loc"][-1])]
        close = moved[:1] if len(moved) == 1 else difflib.get_close_matches(key.lower(), keys, 1)
        if close == [key]:
            return f"{key} must be written as nested keys, one level of indent for each dot."
        return f"unknown key {key}. " + (f"Did you mean {close[0]}?" if close else "Remove it.")
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing" or not key:
        return f"{key}: {message}.".removeprefix(": ")
    hint = " Write a decimal point, not a comma." if _DECIMAL_COMMA.fullmatch(str(problem["input"])) else ""
    return f"{key} is {quoted(problem['input'])}: {message[0].lower()}{message[1:]}.{hint}"


def validate(model: type[Model], values: Mapping[str, Any], origin: object) -> Model:
    """Build a model, or say which keys of ``origin`` are wrong."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems = [_describe(model, problem) for problem in error.errors()[:_MOST_PROBLEMS_SHOWN]]
        raise InputError(f"{origin}: " + " ".join(problems)) from None


def load_settings(config: Path | None, *layers: Layer) -> Settings:
    """The defaults, under each of ``layers`` in turn, under the config file."""
    merged: Layer = {}
    for layer in (*layers, read_layer(config) if config else {}):
        merged = merge(merged, _as_meant(Settings, layer))
    return validate(Settings, merged, config or "settings")


def updated(settings: Settings, layer: Layer) -> Settings:
    """A copy with ``layer`` on top."""
    return validate(Settings, merge(settings.model_dump(exclude_unset=True), layer), "settings")


class _Dumper(yaml.SafeDumper):
    def represent_row(self, values: Any) -> yaml.Node:
        return self.represent_sequence("tag:yaml.org,2002:seq", values, flow_style=True)

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_representer(list, _Dumper.represent_row)
_Dumper.add_representer(tuple, _Dumper.represent_row)


def dump_layer(layer: Layer) -> str:
    return yaml.dump(layer, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=110)


def dump_settings(settings: Settings) -> str:
    """Every setting in force, as a config file that gives them again."""
    return dump_layer(settings.model_dump(mode="json"))

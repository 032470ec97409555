"""Settings come in layers, each a nested mapping. Merge them, and say what is wrong with the result."""

import difflib
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import reduce
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from msnav.core.schema import Extrinsic, in_angles
from msnav.errors import InputError, quoted

Layer = dict[str, Any]
Model = TypeVar("Model", bound=BaseModel)

_MOST_PROBLEMS_SHOWN = 5
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")


def merge(base: Mapping[str, Any], layer: Mapping[str, Any]) -> Layer:
    """``layer`` over ``base``, key by key at every depth."""
    merged = dict(base)
    for key, value in layer.items():
        below = merged.get(key)
        merged[key] = merge(below, value) if isinstance(below, dict) and isinstance(value, dict) else value
    return merged


def nested(key: str, value: Any) -> Layer:
    """The layer that sets one dotted key."""
    first, _, rest = key.partition(".")
    return {first: nested(rest, value) if rest else value}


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
        if section is Extrinsic:  # so that a quaternion replaces the angles of a layer below
            with suppress(ValueError):  # which validation will report
                value = in_angles(value)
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


def layered(model: type[Model], layers: Iterable[Layer], origin: object) -> Model:
    """The model's defaults, under each layer in turn."""
    return validate(model, reduce(merge, (_as_meant(model, layer) for layer in layers)), origin)

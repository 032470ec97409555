"""Settings in YAML files."""

import logging
import re
from pathlib import Path
from typing import Any

import yaml

from msnav.core.layers import Layer, layered
from msnav.core.limits import MAX_CONFIG_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES
from msnav.errors import InputError, quoted
from msnav.formats.ros_parameters import from_parameter_file, is_parameter_file
from msnav.formats.text.files import open_text, require_file
from msnav.settings import Settings

SIDECAR = "msnav.yaml"  # in a recording's folder: a layer below the config file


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
    """The mapping that a YAML file holds, or the settings in a ROS parameter file; not yet validated."""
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
    return from_parameter_file(layer, path) if layer and is_parameter_file(layer) else layer or {}


def load_settings(config: Path | None, *layers: Layer) -> Settings:
    """The defaults, under each of ``layers`` in turn, under the config file."""
    return layered(Settings, (*layers, read_layer(config) if config else {}), config or "settings")


def sidecar_layer(folder: Path) -> Layer:
    """The settings that come with a recording."""
    path = folder / SIDECAR
    if layer := read_layer(path) if path.exists() else {}:
        load_settings(path)  # so that a mistake in it is reported under its own name
        logging.getLogger("msnav.input").info("Using the settings in %s.", path)
    return layer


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

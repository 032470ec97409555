"""The environment variables that choose DDS's transports and reach. Works without ROS."""

from __future__ import annotations

import logging
import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from msnav.core.resources import shared_file
from msnav.errors import InputError

log = logging.getLogger("msnav.live")

_PROFILE = "FASTDDS_DEFAULT_PROFILES_FILE"  # Fast DDS 3, in Kilted
_OLD_PROFILE = "FASTRTPS_DEFAULT_PROFILES_FILE"  # Fast DDS 2, in Humble and Jazzy
_USERS_CHOICES = (_PROFILE, _OLD_PROFILE, "FASTDDS_BUILTIN_TRANSPORTS")
_USERS_FILES = ("DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml")  # read from the cwd
_SKIP_FILES = "SKIP_DEFAULT_XML_FILE"
_LEADS_OUT = (
    *_USERS_CHOICES,
    "ROS_LOCALHOST_ONLY",
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "ROS_SUPER_CLIENT",
    "ROS2_EASY_MODE",
    "FASTDDS_ENVIRONMENT_FILE",
    "CYCLONEDDS_URI",
)
_DOMAINS = range(101, 30, -1)  # those above 101 use ports that Linux hands out to other programs


def ros_is_installed() -> bool:
    return all(find_spec(name) for name in ("rclpy", "tf2_msgs"))


def transport_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """What to add to an environment to select msnav's Fast DDS profile; nothing if the user has one."""
    has_file = environment.get(_SKIP_FILES) != "1" and any(map(os.path.exists, _USERS_FILES))
    if has_file or any(environment.get(name) for name in _USERS_CHOICES):
        return {}
    distribution = environment.get("ROS_DISTRO")
    local = environment.get("ROS_LOCALHOST_ONLY") == "1" or (
        distribution != "humble" and environment.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    )
    profile: Path = shared_file("config/fastdds_localhost.xml" if local else "config/fastdds.xml")
    return {_OLD_PROFILE if distribution in ("humble", "iron", "jazzy") else _PROFILE: str(profile)}


def confined(environment: Mapping[str, str]) -> dict[str, str]:
    """The environment without anything that could lead DDS to another machine.

    A sourced ROS sets the discovery range for everyone, so finding it set says nothing of the user's wish.
    """
    kept = {name: value for name, value in environment.items() if name not in _LEADS_OUT}
    middleware = environment.get("RMW_IMPLEMENTATION", "")
    if middleware and not any(name in middleware for name in ("fastrtps", "fastdds", "cyclonedds")):
        log.warning("msnav cannot keep %s to this machine: its own settings decide.", middleware)
    if environment.get("ROS_DISTRO") == "humble":
        kept["ROS_LOCALHOST_ONLY"] = "1"
    return kept | {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", _SKIP_FILES: "1"}


@contextmanager
def replay_environment(environment: Mapping[str, str], network: bool = False) -> Iterator[dict[str, str]]:
    """For a replay's nodes: on this machine unless ``network``, and in a free domain unless one is set."""
    variables = dict(environment) if network else confined(environment)
    if environment.get("ROS_DOMAIN_ID"):
        yield variables
        return
    with unused_domain() as domain:
        yield {**variables, "ROS_DOMAIN_ID": str(domain)}


@contextmanager
def unused_domain() -> Iterator[int]:
    """Hold a domain id that no other msnav process on this machine holds."""
    for domain in _DOMAINS:
        with socket.socket(socket.AF_UNIX) as claim:
            try:
                claim.bind(f"\0msnav-domain-{domain}")  # an abstract name: it ends with its process
            except OSError:
                continue
            yield domain
            return
    raise InputError("No ROS domain is free on this machine. Set ROS_DOMAIN_ID.")

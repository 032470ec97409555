"""The environment variables that choose DDS's transports and reach. Works without ROS."""

from __future__ import annotations

import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from msnav.core.resources import shared_file
from msnav.errors import InputError

_PROFILE = "FASTDDS_DEFAULT_PROFILES_FILE"  # Fast DDS 3, in Kilted
_OLD_PROFILE = "FASTRTPS_DEFAULT_PROFILES_FILE"  # Fast DDS 2, in Humble and Jazzy
_USERS_CHOICES = (_PROFILE, _OLD_PROFILE, "FASTDDS_BUILTIN_TRANSPORTS")
_USERS_FILES = ("DEFAULT_FASTDDS_PROFILES.xml", "DEFAULT_FASTRTPS_PROFILES.xml")  # read from the cwd
_DOMAINS = range(101, 30, -1)  # those above 101 use ports that Linux hands out to other programs


def ros_is_installed() -> bool:
    return all(find_spec(name) for name in ("rclpy", "tf2_msgs"))


def transport_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """What to add to an environment to select msnav's Fast DDS profile; nothing if the user has one."""
    if any(environment.get(name) for name in _USERS_CHOICES) or any(map(os.path.exists, _USERS_FILES)):
        return {}
    distribution = environment.get("ROS_DISTRO")
    local = environment.get("ROS_LOCALHOST_ONLY") == "1" or (
        distribution != "humble" and environment.get("ROS_AUTOMATIC_DISCOVERY_RANGE") == "LOCALHOST"
    )
    profile: Path = shared_file("config/fastdds_localhost.xml" if local else "config/fastdds.xml")
    return {_OLD_PROFILE if distribution in ("humble", "iron", "jazzy") else _PROFILE: str(profile)}


@contextmanager
def private_network(environment: Mapping[str, str]) -> Iterator[dict[str, str]]:
    """Variables that keep a replay away from real robots and other replays, unless the user set them."""
    variables = {}
    if not {"ROS_AUTOMATIC_DISCOVERY_RANGE", "ROS_LOCALHOST_ONLY"} & environment.keys():
        variables["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if environment.get("ROS_DISTRO") == "humble" and "ROS_LOCALHOST_ONLY" not in environment:
        local = {**environment, **variables}["ROS_AUTOMATIC_DISCOVERY_RANGE"] == "LOCALHOST"
        variables["ROS_LOCALHOST_ONLY"] = str(int(local))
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

"""Start and stop a graph's nodes where ``ros2 launch`` is absent. Works without importing ROS."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from typing import IO, Any

from msnav.nodes.graph import Member

_STOP_S = 20.0  # for a node to flush and end; then it is killed


def command(member: Member, *ros_arguments: str) -> list[str]:
    words = [sys.executable, "-m", "msnav.nodes.main", member.executable, "--ros-args"]
    words += ["--disable-external-lib-logs", "-r", f"__node:={member.name}", *ros_arguments]
    for name, value in member.parameters.items():
        words += ["-p", f"{name}:={json.dumps(value, ensure_ascii=False)}"]
    return words


def start(
    member: Member, environment: Mapping[str, str], *ros_arguments: str, output: IO[Any] | None = None
) -> subprocess.Popen[bytes]:
    """Each node gets a process group of its own, so that Ctrl-C reaches it only in its turn."""
    return subprocess.Popen(
        command(member, *ros_arguments),
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=output,
        stderr=output,
        preexec_fn=os.setpgrp,
    )


def stop(processes: Sequence[subprocess.Popen[bytes]]) -> None:
    """One after another, so that each node's last output reaches those after it."""
    for process in processes:
        process.send_signal(signal.SIGINT)
        try:
            process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()

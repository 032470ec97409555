"""Run a recording through the live graph, and gather the outcome as the offline runner would give it."""

from __future__ import annotations

import logging
import os
import signal
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from msnav.errors import InputError
from msnav.formats.recording import Recording
from msnav.nodes.graph import Member
from msnav.nodes.replay import flow_control, journal, processes
from msnav.nodes.runtime import dds
from msnav.offline import judge_localization, warn_of_unused
from msnav.results.collector import Collector
from msnav.results.run import Run

log = logging.getLogger("msnav.live")

Summaries = dict[str, dict[str, Any]]

_POLL_S = 0.2


class ReplayResult(NamedTuple):
    run: Run
    interrupted: bool


def run_graph(
    recording: Recording,
    members: list[Member],
    progress: Callable[[float], None],
    said: Iterable[str] = (),
    network: bool = False,
) -> ReplayResult:
    """After Ctrl-C or the death of a node, returns what there is, marked as partial.

    What the nodes log is logged here, unless it is among what was ``said`` already. Only with ``network``
    may the nodes reach other machines.
    """
    began = time.perf_counter()
    with (
        tempfile.TemporaryDirectory(prefix="msnav-live-") as name,
        dds.replay_environment(os.environ, network) as environment,
        _interruption() as interrupted,
    ):
        folder = Path(name)
        if not os.environ.get("ROS_DOMAIN_ID"):
            log.info("To watch the topics: export ROS_DOMAIN_ID=%s", environment["ROS_DOMAIN_ID"])
        nodes: dict[str, subprocess.Popen[bytes]] = {}
        told = set(said)
        try:
            for member in members:
                recorded = replace(member, parameters={**member.parameters, "journal": str(folder)})
                nodes[member.name] = processes.start(recorded, environment)
            while not interrupted.is_set() and all(node.poll() is None for node in nodes.values()):
                time.sleep(_POLL_S)
                progress(_listen(folder, nodes, told)[flow_control.PLAYER].get("share", 0.0))
        finally:
            processes.stop(list(nodes.values()))
        summaries = _listen(folder, nodes, told)
        failures = _failures(nodes, summaries)
        run = _gather(recording, folder, summaries, failures, interrupted.is_set())
    run.timing_ms["total"] = 1e3 * (time.perf_counter() - began)
    return ReplayResult(run, interrupted.is_set())


@contextmanager
def _interruption() -> Iterator[threading.Event]:
    """Turn Ctrl-C into a flag, so that a second one cannot leave nodes running."""
    flag = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = {number: signal.signal(number, lambda *_: flag.set()) for number in numbers}
    try:
        yield flag
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _listen(folder: Path, nodes: Iterable[str], told: set[str]) -> Summaries:
    """Read the nodes' summaries, and pass on what they have logged, once however many said it."""
    summaries = {name: journal.read_summary(folder, name) for name in nodes}
    for summary in summaries.values():
        for text, level in summary.get("notes", {}).items():
            if text not in told:
                told.add(text)
                log.log(level, "%s", text)
    return summaries


def _failures(nodes: dict[str, subprocess.Popen[bytes]], summaries: Summaries) -> list[str]:
    return [
        summaries[name].get("error") or f"{name} ended with code {node.returncode}."
        for name, node in nodes.items()
        if node.returncode not in (0, -signal.SIGINT)
    ]


def _gather(
    recording: Recording, folder: Path, summaries: Summaries, failures: list[str], interrupted: bool
) -> Run:
    for summary in summaries.values():
        if summary.get("bad_input"):
            raise InputError(summary["error"])
    collector = Collector()
    for epoch, frame in journal.read_epochs(folder):
        collector.add(epoch, frame)
    if collector.empty and interrupted:
        raise KeyboardInterrupt
    if collector.empty and failures:
        raise InputError(
            f"{failures[0]} Nothing was computed. `msnav run` gives the same result without ROS."
        )
    for failure in failures:
        log.warning("%s The result ends there.", failure)
    if localization := summaries.get("localization_node"):
        fusion = summaries["fusion_node"].get("counts", {})
        judge_localization(
            Counter(localization["counts"] | fusion), localization["never_found"], collector.empty
        )
    run = collector.run(recording.name, recording.settings)
    run.level = not localization
    counts: Counter[str] = Counter()
    for summary in summaries.values():
        counts |= Counter(
            summary.get("counts", {})
        )  # several nodes decode the IMU, and count the same faults
        run.timing_ms |= summary.get("timing_ms", {})
        run.verdict = summary.get("verdict", run.verdict)
        run.calibration |= summary.get("calibration", {})
    run.counts, run.scan = dict(sorted(counts.items())), journal.read_scan(folder)
    warn_of_unused(counts, recording.sensors)
    run.partial = bool(failures) or not all(summary.get("whole", True) for summary in summaries.values())
    return run

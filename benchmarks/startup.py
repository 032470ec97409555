"""How soon the five nodes are ready, started together with warm caches, and how soon --help answers."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from msnav.core.measurements import SENSORS
from msnav.nodes import graph
from msnav.nodes.replay import journal, processes
from msnav.nodes.runtime import dds
from msnav.settings import Settings

RUNS = 3


def nodes_ready_s() -> dict[str, float]:
    """A node writes its first summary on entering its main loop, with all its subscriptions made."""
    members, ready = graph.navigation(Settings(), SENSORS), {}
    with tempfile.TemporaryDirectory() as folder, dds.replay_environment(os.environ) as environment:
        members = [replace(m, parameters={**m.parameters, "journal": folder}) for m in members]
        began = time.perf_counter()
        nodes = [processes.start(member, environment) for member in members]
        while len(ready) < len(members) and all(node.poll() is None for node in nodes):
            time.sleep(0.02)
            for member in members:
                if member.name not in ready and journal.read_summary(Path(folder), member.name):
                    ready[member.name] = time.perf_counter() - began
        processes.stop(nodes)
    return ready


def help_s() -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "msnav", "--help"], check=True, capture_output=True)
    return time.perf_counter() - began


def kernels_loaded_s(stock: bool) -> float:
    """CPU seconds to load the filter's cached kernels, with msnav's shortcut or with Numba's own loader."""
    code = f"""if True:
        import time
        from msnav.geometry import compiled
        if {stock}:
            del compiled._Cache.load_overload
        from msnav.fusion.navigator import warm_up
        began = time.process_time()
        warm_up()
        print(time.process_time() - began)"""
    return float(subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout)


def main() -> None:
    nodes_ready_s()  # compiles, if need be
    runs = [nodes_ready_s() for _ in range(RUNS)]
    rows = {f"`{name}` ready": [run[name] for run in runs] for name in sorted(runs[0])}
    rows["All five ready"] = [max(run.values()) for run in runs]
    rows["`msnav --help`"] = [help_s() for _ in range(RUNS)]
    rows["The filter's kernels loaded"] = [kernels_loaded_s(False) for _ in range(RUNS)]
    rows["The same with Numba's own loader"] = [kernels_loaded_s(True) for _ in range(RUNS)]
    print(f"| | Median of {RUNS} runs (s) |\n|---|---|")
    for name, seconds in rows.items():
        print(f"| {name} | {statistics.median(seconds):.2f} |")


if __name__ == "__main__":
    main()

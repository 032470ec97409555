"""The nodes' memory and the time a scan over one long simulated drive, sent as fast as the graph takes it.

The drive never loops, since a loop would reset the nodes and hide what they hoard.
"""

import argparse
import re
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
from ros_rig import Rig, Vehicle  # isort: split

from nav_msgs.msg import Path as PathMessage
from tf2_msgs.msg import TFMessage

from msnav.formats.config import load_settings
from msnav.nodes import graph, journal
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

ROLES = ("initial_state", "imu", "points", "stereo_pose", "wheel_odometry", "gnss_fix", "gnss_velocity")
STAGES = 6


def resident_mb(pid: int) -> float:
    """Without DDS's shared segments, which have a fixed size and belong to their senders."""
    status = Path(f"/proc/{pid}/status").read_text()
    return sum(int(kb) for kb in re.findall(r"Rss(?:Anon|File):\s+(\d+)", status)) / 1024


def lidar_work(folder: Path) -> tuple[float, int]:
    summary = journal.read_summary(folder, "lidar_node")
    scans = summary["counts"]["lidar.scans"]
    return summary["timing_ms"]["lidar_per_scan"] * scans, scans


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=6.0)
    minutes = parser.parse_args().minutes
    simulation = Simulation(load_scenario("street", duration_s=60 * minutes + 1))
    settings = load_settings(None, simulation.config, {"input": {"topics": {"stereo_pose": "stereo/pose"}}})
    with tempfile.TemporaryDirectory() as folder, Rig() as rig:
        members = graph.navigation(settings, simulation.sensors)
        rig.start(
            *(replace(member, parameters={**member.parameters, "journal": folder}) for member in members)
        )
        for topic, kind in (("fused/path", PathMessage), ("/tf", TFMessage)):
            rig.node.create_subscription(kind, topic, lambda _: None, 10, raw=True)
        car = Vehicle(rig, simulation, settings, ROLES)
        print(f"| Minute | {' | '.join(f'`{name}` (MB)' for name in rig.processes)} | Time a scan (ms) |")
        print("|---" * (len(members) + 2) + "|")
        rows, before = [], (0.0, 0)
        for stage in range(1, STAGES + 1):
            car.drive(60 * minutes / STAGES)
            rows.append([resident_mb(process.pid) for process in rig.processes.values()])
            work = lidar_work(Path(folder))
            cells = " | ".join(f"{mb:.1f}" for mb in rows[-1])
            scan_ms, before = (work[0] - before[0]) / (work[1] - before[1]), work
            print(f"| {stage * minutes / STAGES:g} | {cells} | {scan_ms:.1f} |", flush=True)
    growth = (f"{100 * (last / first - 1):.1f} %" for first, last in zip(rows[0], rows[-1], strict=True))
    print(f"| Growth | {' | '.join(growth)} | |")


if __name__ == "__main__":
    main()

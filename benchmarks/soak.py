"""The nodes' memory and the time a scan over one long simulated drive, sent as fast as the graph takes it.

The drive never loops, since a loop would reset the nodes and hide what they hoard.
"""

import argparse
import os
import re
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
from ros_rig import Rig, Vehicle  # isort: split

from nav_msgs.msg import Path as PathMessage
from tf2_msgs.msg import TFMessage

from msnav.formats.config import load_settings
from msnav.nodes import graph
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

ROLES = ("initial_state", "imu", "points", "stereo_pose", "wheel_odometry", "gnss_fix", "gnss_velocity")
STAGES = 6


def resident_mb(pid: int) -> float:
    """Without DDS's shared segments, which have a fixed size and belong to their senders."""
    status = Path(f"/proc/{pid}/status").read_text()
    return sum(int(kb) for kb in re.findall(r"Rss(?:Anon|File):\s+(\d+)", status)) / 1024


def cpu_ms(pid: int) -> float:
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return 1e3 * sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=3.0)
    minutes = parser.parse_args().minutes
    simulation = Simulation(load_scenario("street", duration_s=60 * minutes + 1))
    settings = load_settings(None, simulation.config, {"input": {"topics": {"stereo_pose": "stereo/pose"}}})
    with Rig() as rig:
        rig.start(*graph.navigation(settings, simulation.sensors))
        for topic, kind in (("fused/path", PathMessage), ("/tf", TFMessage)):
            rig.node.create_subscription(kind, topic, lambda _: None, 10, raw=True)
        car, lidar = Vehicle(rig, simulation, settings, ROLES), rig.processes["lidar_node"].pid
        names = " | ".join(f"`{name}` (MB)" for name in rig.processes)
        print(f"| Minute | {names} | `lidar_node`'s CPU time a scan (ms) |")
        print("|---" * (len(rig.processes) + 2) + "|")
        rows, before = [], (cpu_ms(lidar), 0)
        for stage in range(1, STAGES + 1):
            car.drive(60 * minutes / STAGES)
            rows.append([resident_mb(process.pid) for process in rig.processes.values()])
            work = cpu_ms(lidar), rig.count("lidar_node", "lidar.scans")
            cells = " | ".join(f"{mb:.1f}" for mb in rows[-1])
            scan_ms, before = (work[0] - before[0]) / (work[1] - before[1]), work
            print(f"| {stage * minutes / STAGES:g} | {cells} | {scan_ms:.1f} |", flush=True)
    growth = (f"{100 * (last / first - 1):.1f} %" for first, last in zip(rows[0], rows[-1], strict=True))
    print(f"| Growth | {' | '.join(growth)} | |")


if __name__ == "__main__":
    main()

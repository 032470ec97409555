"""A seeded campaign of faults against the health monitor, all simulated.

Usage: python benchmarks/health.py [RUNS]
"""

import logging
import sys
from collections import defaultdict
from importlib import import_module
from itertools import cycle, product
from pathlib import Path

import numpy as np
from tables import row, table

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
navigating = import_module("navigating")

FAULTS = [*product(("gnss", "gnss_velocity", "odometer"), ("step", "ramp", "freeze")), ("none", "")]
FIRST_S, LAST_S = 25, 50
SIGMAS = 5.0


def fly(seed: int, sensor: str, kind: str) -> tuple[float, float, float]:
    """The time to the alarm, the seconds beyond the bound with no alarm, and the largest horizontal error."""
    gnss = (
        {"horizontal_m": 0.02, "vertical_m": 0.04} if seed % 3 else {"horizontal_m": 0.5, "vertical_m": 1.0}
    )
    parts = {"imu": {"preset": "consumer"}, "gnss": gnss, "odometer": {}, "stereo": {}}
    drive, size = (
        navigating.simulate(seed=seed, duration_s=60, **parts),
        np.random.default_rng(seed).uniform(0.2, 1),
    )
    run = navigating.fly(drive, measurements=navigating.faulty(drive, sensor, kind, FIRST_S, LAST_S, size))
    spans = np.array([(s["from_unix_s"], s["to_unix_s"]) for s in run.navigator.verdict()["spans"]]).reshape(
        -1, 2
    )
    spans -= drive.start * 1e-9
    alarmed = ((run.seconds[:, None] >= spans[:, 0]) & (run.seconds[:, None] <= spans[:, 1])).any(axis=1)
    error = np.linalg.norm(navigating.errors(drive, run.fused)[:, 0, :2], axis=1)
    misleading = (error > SIGMAS * np.linalg.norm(run.fused.sigmas[:, 0, :2], axis=1)) & ~alarmed
    return spans[:, 0].min(initial=np.inf) - FIRST_S, misleading.mean() * run.seconds[-1], error.max()


def main() -> None:
    logging.disable(logging.WARNING)
    found = defaultdict(list)
    for seed, fault in zip(range(int(sys.argv[1]) if sys.argv[1:] else 200), cycle(FAULTS), strict=False):
        found[fault].append(fly(seed, *fault))
    table("Fault (simulated)", "Alarms", "Median time to alarm", "Misleading for over 2 s", "Largest error")
    for fault, runs in found.items():
        delays, misleading, errors = np.array(runs).T
        alarms = delays[np.isfinite(delays)]
        delay = f"{np.median(alarms):.1f} s" if len(alarms) else ""
        counts = (f"{count} of {len(runs)}" for count in (len(alarms), (misleading > 2).sum()))
        row(" ".join(fault), next(counts), delay, next(counts), f"{errors.max():.1f} m")


if __name__ == "__main__":
    main()

"""Mileage over 1 km of sleepers whose gaps err by 2 mm each. Prints a table of docs/mileage.md.

python benchmarks/mileage_spacing.py

It starts from lists of fasteners and an odometer that is 1 % long, with no scans, and takes a second.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from msnav.geometry.pose import Pose
from msnav.survey.mileage.chainage import Plate, find_chainage
from msnav.survey.mileage.notation import Mileage
from msnav.survey.mileage.travel import Travel

TRUE = np.arange(0.0, 1000.01, 0.25)
TICKS_A_METRE = 200_000_000
SEEDS = 10
GAP_M, SCATTER_M, WALK_M_RT_M, PLATE_M = 0.002, 0.005, 0.002, 0.01
# The true mean spacing, where 0.6 m is given, and the number of plates.
CASES = {
    "The start, and a mean spacing that is right": (0.6, 1),
    "The start, and a mean spacing that is 1 mm off": (0.601, 1),
    "The same, with a plate at each end": (0.601, 2),
    "The same, with a plate each 100 m": (0.601, 11),
}


def largest_error(seed, spacing, count):
    """In metres, and the number of plates that are wrongly called into question."""
    rng = np.random.default_rng(seed)
    rates = rng.normal(1.01, WALK_M_RT_M / np.sqrt(TRUE[1]), len(TRUE))
    odometer, stamps = cumulative_trapezoid(rates, TRUE, initial=0.0), (TRUE * TICKS_A_METRE).astype(np.int64)
    travel = Travel(stamps, odometer, 0.0 * TRUE, WALK_M_RT_M**2 * TRUE, 1.0, Pose.identity())
    sleepers = rng.normal(np.cumsum(rng.normal(spacing, GAP_M, 1660)), SCATTER_M)[rng.random(1660) > 0.1]
    fasteners = np.c_[np.interp(sleepers, TRUE, odometer), np.full(len(sleepers), 0.75)]
    places = np.linspace(1.0, 999.0, count).tolist()
    plates = [Plate(round(rng.normal(at, PLATE_M) * TICKS_A_METRE), Mileage(at)) for at in places]
    chainage = find_chainage(fasteners, travel, plates, 0.6, False)
    alarms = sum(verdict.state in ("blunder", "suspect") for _, verdict in chainage.plates)
    return np.abs(chainage.at(odometer) - TRUE).max(), alarms


def main():
    print("| Given | Largest error, median | Worst | False alarms |\n" + "|---" * 4 + "|")
    for name, case in CASES.items():
        errors, alarms = np.array([largest_error(seed, *case) for seed in range(SEEDS)]).T
        sizes = f"{100 * np.median(errors):.1f} cm | {100 * errors.max():.1f} cm"
        print(f"| {name} | {sizes} | {alarms.sum():.0f} |")


if __name__ == "__main__":
    main()

"""The adjustment from start to end: GNSS and IMU first, then planes, until the calibration stands still.

The steps and the stopping rule follow Pöppl et al. (docs/references.md).
"""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.trajectory import Trajectory
from msnav.survey.adjust import check
from msnav.survey.adjust.calibration import SETTLED, RigCalibration, SurveySettings
from msnav.survey.adjust.factors.planes import Ties
from msnav.survey.adjust.matching import Slack, match
from msnav.survey.adjust.network import Network
from msnav.survey.adjust.observations import Baselines, Survey, check_baselines
from msnav.survey.adjust.patches import MapPatches, find_patches, good_thickness
from msnav.survey.adjust.store import ScanChunk, ScanStore
from msnav.survey.cluster import Pool, require_shared
from msnav.survey.georeference import Georeferencer

log = logging.getLogger("msnav.adjust")

MOST_ROUNDS = 8
FEWEST_PLANES = 30
_SLACK_M = 0.15  # beyond what the calibration's sigmas allow: the error of a GNSS/IMU trajectory
_LEAST_SLACK = 6.0  # times a good plane's thickness
_STALE = 4.0  # patches that have moved by this many such thicknesses are found anew
_MOST_MATCHINGS = 4
_GOOD_FIX_M = 0.05
_THICKNESS_SAMPLES = 12


@dataclass(frozen=True)
class Round:
    planes: int
    features: int
    boresight_moved_deg: float
    lever_arms_moved_m: float


@dataclass(eq=False)
class Adjustment:
    gnss_imu: Network
    baselines: Baselines | None
    joint: Network | None = None  # None without a scanner, or after a failure
    ties: Ties | None = None
    rounds: list[Round] = field(default_factory=list)
    held_out: check.Misfits | None = None
    failure: str | None = None

    @property
    def best(self) -> Network:
        return self.joint or self.gnss_imu

    @property
    def calibration(self) -> RigCalibration:
        return self.best.calibration

    @property
    def tracks(self) -> dict[str, Trajectory]:
        """The trajectory after each stage."""
        between = {"gnss_imu": self.gnss_imu.trajectory} if self.joint else {}
        return {"smoothed": self.best.survey.start, **between, "adjusted": self.best.trajectory}


def adjust_gnss_imu(
    survey: Survey, settings: SurveySettings, scanner: bool, pool: Pool, counts: Counter[str]
) -> Adjustment:
    sigmas = settings.adjust.lever_arm_sigma_m, settings.adjust.second_lever_arm_sigma_m
    fixes, baselines = check_baselines(survey, settings.gnss, not any(sigmas), counts)
    calibration = RigCalibration.from_settings(settings, bool(fixes.antennas.any()), scanner)
    network = Network.of(replace(survey, fixes=fixes), settings, calibration).settled(pool)
    adjustment = Adjustment(network, baselines)
    if not network.converged:
        adjustment.failure = (
            "The GNSS/IMU adjustment did not converge, and its last step is kept. "
            "Check the IMU's axes, clock and noise settings, and the lever arms."
        )
    return adjustment


def add_planes(
    adjustment: Adjustment,
    store: ScanStore,
    control: MapPatches,
    pool: Pool,
    progress: Callable[[float], None] = lambda share: None,
) -> Adjustment:
    """After a failure the GNSS/IMU result stands, and ``failure`` says why."""
    network, rounds = adjustment.gnss_imu, list[Round]()
    matchings, stale = 0, True
    for number in range(MOST_ROUNDS):
        progress(number / MOST_ROUNDS)
        before = network.calibration
        if stale:
            scanner = Georeferencer(network.trajectory, before.body_from_scanner)
            patches, thickness = _extract(store, scanner, pool)
            rules = scanner, _slack(network, thickness), store.kind.thinning
            # Control waits until the passes agree, as only then can narrow gates keep out what has moved.
            ties = match(patches, control if matchings else MapPatches.joined([]), *rules)
            waiting = not matchings and len(control) > 0
            if waiting and len(ties.anchors) < FEWEST_PLANES:
                ties, waiting = match(patches, control, *rules), False
            if len(ties.anchors) < FEWEST_PLANES:
                return replace(adjustment, rounds=rounds, failure=_too_few(len(ties.anchors), len(patches)))
            ties, held_out = check.hold_out(ties)
            network, matchings = network.tied(ties), matchings + 1
        network = network.settled(pool)
        moved = abs(network.calibration.values - before.values)
        turned = math.degrees(moved[:3].max())
        rounds.append(Round(len(ties.anchors), len(ties.features), turned, moved[3:].max()))
        shift = _shift(ties, scanner, network.trajectory, network.calibration)
        stale = waiting or (matchings < _MOST_MATCHINGS and shift > _STALE * thickness)
        if not stale and network.converged and (moved < SETTLED).all():
            joint = network.joined(ties, pool)
            misfits = check.misfits(held_out, adjustment.gnss_imu, joint)
            adjustment = replace(adjustment, rounds=rounds, held_out=misfits)
            if refused := check.refusal(misfits, adjustment.gnss_imu, joint, _good_fixes(network)):
                return replace(adjustment, failure=refused)
            return replace(adjustment, joint=joint, ties=ties, failure=None)
    failure = (
        f"The adjustment on planes did not converge in {MOST_ROUNDS} rounds, so the GNSS/IMU result is kept. "
        "Check lidar.body_from_lidar and the scanner's clock, or fix a part of the calibration."
    )
    return replace(adjustment, rounds=rounds, failure=failure)


def _too_few(planes: int, patches: int) -> str:
    return (
        f"Too few planes: {planes} of the {FEWEST_PLANES} needed were seen twice or lie in the control "
        f"cloud, from {patches} patches. The GNSS/IMU result is kept. Pass hard surfaces more than once, and "
        "check lidar.body_from_lidar."
    )


def _good_fixes(network: Network) -> Array:
    fixes = network.survey.fixes
    return fixes.times[fixes.variances.max(axis=1) < _GOOD_FIX_M**2]


def _slack(network: Network, thickness: float) -> Slack:
    """Passes in opposite directions are apart by twice an error."""
    sigmas, good = network.calibration.prior_sigmas, _good_fixes(network)
    return Slack(_SLACK_M + 2.0 * sigmas[3:].max(), 2.0 * sigmas[:3].max(), _LEAST_SLACK * thickness, good)


def _extract(store: ScanStore, scanner: Georeferencer, pool: Pool) -> tuple[MapPatches, float]:
    """The patches of the whole survey, and the thickness of a good plane."""
    block_s, clouds = store.kind.block_s, []
    for chunk in store.chunks[:: max(len(store.chunks) // _THICKNESS_SAMPLES, 1)]:
        blocks = list(chunk.blocks(block_s))
        positions, placed = scanner.place(*blocks[len(blocks) // 2][:2])
        clouds.append(positions[placed])
    thickness = good_thickness(clouds)
    found = pool.map(partial(_patches_of, scanner, block_s, thickness), store.chunks)
    return MapPatches.joined(found), thickness


def _patches_of(scanner: Georeferencer, block_s: float, thickness: float, chunk: ScanChunk) -> MapPatches:
    require_shared(chunk.path)
    found = []
    for times, points, _ in chunk.blocks(block_s):
        positions, placed = scanner.place(times, points)
        found.append(find_patches(positions[placed], times[placed], thickness))
    return MapPatches.joined(found).seen_from(scanner)


def _shift(ties: Ties, then: Georeferencer, trajectory: Trajectory, calibration: RigCalibration) -> float:
    """How far most features have moved against the others of their plane, since they were matched."""
    times, centres = ties.features.times, ties.features.vectors[:, 0]
    now = Georeferencer(trajectory, calibration.body_from_scanner)
    shifts = now.place(times, centres)[0] - then.place(times, centres)[0]
    moves = np.sum(shifts * ties.axes[ties.planes, 0], axis=1)
    common = np.where(ties.fixed, 0.0, np.bincount(ties.planes, moves) / np.bincount(ties.planes))
    return float(np.percentile(abs(moves - common[ties.planes]), 95))

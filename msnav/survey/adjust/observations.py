"""IMU samples and GNSS fixes as arrays, beside the trajectory that the adjustment starts from."""

from __future__ import annotations

import logging
from array import array
from collections import Counter
from dataclasses import dataclass

import numpy as np

from msnav.core.measurements import GnssFix, ImuSample
from msnav.fusion.aids.gnss_epochs import BASELINE_TOLERANCE
from msnav.fusion.settings import GnssSettings
from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.survey.adjust.factors.antennas import Fixes
from msnav.survey.adjust.factors.inertial import ImuSeries

log = logging.getLogger("msnav.adjust")

_UNSTATED = np.array((1.0, 1.0, 4.0))  # variances of a fix that states none, by gnss.sigma_m squared
_SMALLEST_VARIANCE = 1e-3**2
_LONGEST_PAIRING_S = 0.5
_FAR_BETTER = 4.0  # in stated variance: then the other antenna is the one to blame


@dataclass(frozen=True, eq=False)
class Survey:
    """Times are seconds since the starting trajectory's first stamp."""

    frame: LocalFrame
    start: Trajectory
    clock: float  # seconds by which the IMU's stamps are late, as far as is known
    imu: ImuSeries
    fixes: Fixes
    wheeled: bool = True  # as the starting run found; vehicle.wheeled overrules it

    @property
    def zero(self) -> int:
        return int(self.start.stamps[0])

    @property
    def duration(self) -> float:
        return float(self.start.stamps[-1] - self.zero) / SECOND

    def stamps(self, times: Array) -> Array:
        return self.zero + np.rint(times * SECOND).astype(np.int64)

    def start_at(self, times: Array) -> Trajectory:
        """Past either end, the vehicle goes straight on."""
        inside = np.clip(times, 0.0, self.duration)
        poses = self.start.at(np.minimum(self.stamps(inside), self.start.stamps[-1]))
        steps = np.diff(self.start.positions, axis=0)[[0, -1]]
        velocities = steps * SECOND / np.diff(self.start.stamps)[[0, -1], None]
        onward = (times - inside)[:, None] * velocities[(times > 0).astype(int)]
        return Trajectory(self.stamps(times), poses.positions + onward, poses.quaternions)


class Gatherer:
    """Keeps what the adjustment needs of a stream of measurements."""

    def __init__(self) -> None:
        self._stamps, self._samples = array("q"), array("d")
        self._fixes: list[GnssFix] = []

    def add(self, measurement: object) -> None:
        if isinstance(measurement, ImuSample):
            self._stamps.append(measurement.stamp)
            self._samples.extend(measurement.angular_rate.tolist() + measurement.specific_force.tolist())
        elif isinstance(measurement, GnssFix):
            self._fixes.append(measurement)

    def imu(self, zero: int | None = None) -> ImuSeries:
        """In order and without repeats, in seconds since ``zero`` or since the first sample."""
        stamps, rows = np.unique(np.frombuffer(self._stamps, np.int64), return_index=True)
        samples = np.frombuffer(self._samples).reshape(-1, 6)[rows]
        times = (stamps - (stamps[:1] if zero is None else zero)) / SECOND
        return ImuSeries(times, samples[:, :3], samples[:, 3:])

    def fixes(self, zero: int, frame: LocalFrame, settings: GnssSettings) -> Fixes:
        """In order and without repeats, less those that the settings withhold or do not place."""
        fixes = [fix for _, fix in sorted({(f.stamp, f.antenna): f for f in self._fixes}.items())]
        if settings.second_lever_arm_m is None:
            fixes = [fix for fix in fixes if fix.antenna == 0]
        first = next((fix.stamp for fix in fixes if fix.antenna == 0), zero)
        spans = settings.outages_s
        fixes = [fix for fix in fixes if not any(a <= (fix.stamp - first) / SECOND < b for a, b in spans)]
        latitude, longitude, height = np.reshape(
            [(f.latitude, f.longitude, f.height) for f in fixes], (-1, 3)
        ).T
        unstated = settings.sigma_m**2 * _UNSTATED
        variances = [unstated if fix.covariance is None else np.diag(fix.covariance) for fix in fixes]
        return Fixes(
            np.array([(fix.stamp - zero) / SECOND for fix in fixes]),
            frame.from_geodetic(latitude, longitude, height),
            so3.transposed(frame.from_level(latitude, longitude)),
            np.maximum(np.reshape(variances, (-1, 3)), _SMALLEST_VARIANCE),
            np.array([fix.antenna for fix in fixes], np.int32),
        )


@dataclass(frozen=True, eq=False)
class Baselines:
    """The measured distance between the antennas."""

    times: Array
    lengths: Array
    expected: float


def check_baselines(
    survey: Survey, settings: GnssSettings, trust_length: bool, counts: Counter[str]
) -> tuple[Fixes, Baselines | None]:
    """Drop the fixes that put the antennas a wrong distance apart: a sign of a false ambiguity.

    Lever arms that are to be estimated may be wrong themselves. The median length then stands in for theirs.
    """
    fixes = survey.fixes
    first, second = _pairs(fixes)
    if not len(second) or settings.second_lever_arm_m is None:
        return fixes, None
    arm = np.array(settings.lever_arm_m or (0.0, 0.0, 0.0))
    then, now = (survey.start_at(fixes.times[which]) for which in (first, second))
    travel = now.positions + now.rotations.apply(arm) - then.positions - then.rotations.apply(arm)
    lengths = np.linalg.norm(fixes.positions[second] - fixes.positions[first] - travel, axis=1)
    given, usual = float(np.linalg.norm(settings.second_lever_arm_m - arm)), float(np.median(lengths))
    if abs(usual - given) > BASELINE_TOLERANCE:
        log.warning("The antennas are %.3f m apart by GNSS, but %.3f m by their lever arms.", usual, given)
    expected = given if trust_length else usual
    wrong, stated = abs(lengths - expected) > BASELINE_TOLERANCE, fixes.variances[:, :2].mean(axis=1)
    # A first antenna that never claimed centimetres is not refuted, nor is one beside a wrong drawing.
    refuted = (stated[first] < BASELINE_TOLERANCE**2) & (abs(usual - expected) <= BASELINE_TOLERANCE)
    kept = np.ones(len(stated), bool)
    kept[first[wrong & refuted & (stated[second] < _FAR_BETTER * stated[first])]] = False
    kept[second[wrong & (stated[first] < _FAR_BETTER * stated[second])]] = False
    counts["gnss.wrong_baseline"] += int(np.sum(~kept))
    return fixes.select(kept), Baselines(fixes.times[second], lengths, expected)


def _pairs(fixes: Fixes) -> tuple[Array, Array]:
    """Fixes of the second antenna, each after the first antenna's nearest in time."""
    first, second = (np.flatnonzero(fixes.antennas == antenna) for antenna in (0, 1))
    if not len(first):
        return first, first
    times = fixes.times[first]
    nearest = first[np.searchsorted(0.5 * (times[1:] + times[:-1]), fixes.times[second])]
    close = abs(fixes.times[nearest] - fixes.times[second]) <= _LONGEST_PAIRING_S
    return nearest[close], second[close]

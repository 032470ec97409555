"""Matches in a map that was made before, as an absolute aid. The filter then runs in the map's frame.

    position   p + e_p            attitude   exp(e_a) R M

M is the error of the LiDAR's mounting. (e_p, e_a) is the map's own error at this place. It is the same for
every scan taken there, so it is a state that decays with distance, and no number of matches averages it away.

Two more things are estimated. A map with no place on Earth may not be level, so its up is (t_x, t_y, 1),
normalised, and dv/dt gains -g dt. A map with a place may lie off it, so a GNSS fix is of p + d.
"""

import math

import numpy as np

from msnav.core.measurements import MapMatch, MatchStatus
from msnav.fusion.aids import odometry_models
from msnav.fusion.filter import layout
from msnav.fusion.filter.inertial import InertialFilter
from msnav.fusion.filter.kalman import Gate, Observation
from msnav.geometry import rotations, wgs84
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.ins import state
from msnav.ins.state import ATTITUDE, POSITION, VELOCITY

# The map's block of the state takes the place of one more source's.
ERROR, TILT, DATUM = 0, 6, 8  # (6) position and attitude; (2); (3)

GATE = Gate(soft=22.5, hard=100.0)  # the first is the 99.9 % point for six degrees of freedom
PATIENCE = SECOND  # for which valid matches may be rejected before the filter starts again from them
ERROR_LENGTH_M = 20.0  # over which the map's error lasts; over that it also turns the pose
FIT_LASTS_S = 0.5  # scans within this time see the same surfaces, and their fits err alike
TILT_SIGMA = 0.1
DATUM_SIGMAS = np.array((3.0, 3.0, 50.0))  # a cloud's heights are often above the geoid, and do not say so
DATUM_WALK = 0.01  # m a root metre driven
LOST_SIGMAS = (100.0, 0.5)  # of position and heading, once the body may have been carried away
LOST = "the place in it was lost, so the position is unknown until it is found again"

_FIXED = np.zeros(6, int)


def lasting_sigmas(sigma_m: float) -> Array:
    """(6,) of the position and attitude, from that of the map's surfaces."""
    return np.repeat((sigma_m, sigma_m / ERROR_LENGTH_M), 3)


class MapAid:
    def __init__(self, ins: InertialFilter, sources: list[int], sigma_m: float) -> None:
        """``sources`` are the places of the odometries' blocks, the LiDAR's first. The map's follows them."""
        self._ins, self._sources, self._lidar = ins, sources, sources[0]
        self.first = max(sources) + layout.SOURCE_SIZE
        self._sigmas = lasting_sigmas(sigma_m)
        self._last: tuple[int, Array] | None = None  # the stamp and position of the last valid match
        self._anchor: Array | None = None  # where the map's up is taken, if that is estimated
        self._ticked = ins.stamp
        self._rejected_since: int | None = None
        self.fused_at = ins.stamp
        self.lost = False
        self.disagrees = False  # the filter must start again from the last match

    def fuse(self, match: MapMatch) -> bool | None:
        """True if fused, False if rejected, None for a match that is not valid."""
        ins = self._ins
        if not match.valid:
            if match.status == MatchStatus.LOST and not self.lost:
                self.lost = True
                self._loosen(np.full(3, LOST_SIGMAS[0]), LOST_SIGMAS[1], keeps_fixes=False)
            return None
        if self.lost or not ins.heading_known:
            self.disagrees = True
            return None
        dt = self._age_error(match) if self._last else self._begin(match)
        self._last = match.stamp, match.pose.translation
        if ins.kalman.update(self._measure(match, dt), _FIXED, GATE, relative=False):
            ins.last_aided, self.fused_at, self._rejected_since = match.stamp, match.stamp, None
            return True
        self._rejected_since = self._rejected_since or match.stamp
        self.disagrees = match.status == MatchStatus.FOUND or match.stamp - self._rejected_since >= PATIENCE
        return False

    def tick(self) -> None:
        """Let the error of the map's tilt act on the velocity, and hand its estimate to the mechanization."""
        ins, tilt = self._ins, self.first + TILT
        dt, self._ticked = (ins.stamp - self._ticked) / SECOND, ins.stamp
        if self._anchor is None:
            return
        rows = np.eye(6, len(ins.kalman.x))
        for first, effect in ((POSITION, 0.5 * dt**2), (VELOCITY, dt)):
            rows[[first, first + 1], [tilt, tilt + 1]] = -wgs84.STANDARD_GRAVITY * effect
        ins.kalman.predict(0, rows, np.zeros((6, 1)), _FIXED[:1])
        self._level()

    def calibration(self) -> dict[str, tuple[int, int, float]]:
        """The place, size and unit of each constant that is estimated."""
        if self._anchor is not None:
            return {"map_tilt_deg": (self.first + TILT, 2, math.degrees(1.0))}
        return {"gnss_from_map_m": (self.first + DATUM, 3, 1.0)} if self._last else {}

    def _begin(self, match: MapMatch) -> float:
        kalman, tilt = self._ins.kalman, self.first + TILT
        kalman.add_noise(self.first + ERROR, self._sigmas**2)
        if match.frame:
            self._loosen(DATUM_SIGMAS, 0.0, keeps_fixes=True)
        else:
            self._anchor, kalman.x[tilt : tilt + 2] = match.pose.translation, match.up[:2] / match.up[2]
            kalman.add_noise(tilt, np.full(2, TILT_SIGMA**2))
            self._level()
        return FIT_LASTS_S

    def _level(self) -> None:
        up = np.append(self._ins.kalman.x[self.first + TILT : self.first + TILT + 2], 1.0)
        self._ins.up = up / np.linalg.norm(up)
        self._ins.earth = state.make_earth(None, self._anchor, self._ins.up)

    def _age_error(self, match: MapMatch) -> float:
        """Returns the seconds since the last match."""
        assert self._last is not None
        kalman, first = self._ins.kalman, self.first + ERROR
        distance = math.dist(self._last[1], match.pose.translation)
        kept = math.exp(-distance / ERROR_LENGTH_M)
        kalman.x[first : first + 6] *= kept
        noise = np.diag(self._sigmas * math.sqrt(1.0 - kept**2))
        kalman.predict(first, kept * np.eye(6, len(kalman.x), first), noise, _FIXED)
        if match.frame:
            kalman.add_noise(self.first + DATUM, np.full(3, DATUM_WALK**2 * distance))
        return (match.stamp - self._last[0]) / SECOND

    def _measure(self, match: MapMatch, dt: float) -> Observation:
        ins, first, mounting = self._ins, self.first + ERROR, self._lidar + layout.MOUNTING
        x = ins.kalman.x
        position, turn = match.pose.translation - x[first : first + 3], x[first + 3 : first + 6]
        attitude = rotations.from_rotvec(-turn) @ match.pose.rotation
        attitude = attitude @ rotations.from_rotvec(-x[mounting : mounting + 3])
        residual, jacobian, predicted = odometry_models.measure_pose(
            x, ins.recent, self._lidar, position, attitude
        )
        jacobian[:, first : first + 6] = np.eye(6)
        jacobian[3:, mounting : mounting + 3] = predicted
        repeats = max(FIT_LASTS_S / max(dt, 1e-3), 1.0)
        return Observation(residual, jacobian, np.linalg.cholesky(repeats * match.covariance))

    def _loosen(self, sigmas: Array, heading: float, keeps_fixes: bool) -> None:
        """Admit that the whole solution, its clones too, may be shifted and turned about the body."""
        kalman = self._ins.kalman
        noise = np.zeros((len(kalman.x), 4))
        clones = [(first + layout.CLONE_POSITION, first + layout.CLONE_ATTITUDE) for first in self._sources]
        for position, attitude in ((POSITION, ATTITUDE), *clones):
            noise[position : position + 3, :3], noise[attitude + 2, 3] = np.diag(sigmas), heading
        for first, origin in ((VELOCITY, 0.0), *((position, kalman.x[:3]) for position, _ in clones)):
            east, north, _ = kalman.x[first : first + 3] - origin
            noise[first : first + 2, 3] = -heading * north, heading * east
        if keeps_fixes:
            noise[self.first + DATUM : self.first + DATUM + 3, :3] = -np.diag(sigmas)
        kalman.predict(0, np.eye(len(kalman.x)), noise, _FIXED[:4])

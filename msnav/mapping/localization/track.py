"""Where the odometry puts the body in the map between matches, and how far that may be off.

The (6, 6) covariance P is of position and attitude, in the map's axes. Over a step d with covariance Q,

    P <- F P F' + Q,    F = [[I, -[d]x], [0, I]]

It decides which surfaces can be matched without mistaking them for their neighbours, and where to search.
"""

from __future__ import annotations

import math

import numpy as np

from msnav.core.measurements import OdometryUpdate
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.mapping.localization.correlation import Region
from msnav.mapping.localization.hints import heading_of
from msnav.mapping.localization.registration import MapFit

CAPTURE_M = 0.3  # one sigma of position, beyond which the nearest surface may be the wrong one
CLOSE_M = 0.04  # one sigma, within which one search for neighbours is enough
RECENT = SECOND
DRIFTS = np.repeat((5e-3, 1e-4), 3)  # m and rad for each metre since the last match, which no step states
COASTING = np.repeat((0.2, 0.02), 3)  # m/s and rad/s by which a predicted step errs just after a whole match
_COASTING_TIME = SECOND  # in which that error grows by as much again
FOUND_SIGMAS = np.repeat((0.1, 0.005), 3)
UNSEEN_SIGMAS = np.repeat((1e3, 10.0), 3)  # what a match says of a direction that it cannot see
# A tunnel bends, so each metre of error along it leaves so many m and rad in the other directions.
LEAKS = np.repeat((3e-3, 3e-4), 3)


class MapTrack:
    def __init__(self, pose: Pose, update: OdometryUpdate) -> None:
        self.pose, self.covariance = pose, np.diag(FOUND_SIGMAS**2)
        self._update, self._matched_at, self._fixed_at = update, update.stamp, update.stamp
        self._distance = 0.0  # since the last match
        self._measure_doubt()

    @property
    def is_blind(self) -> bool:
        """Whether only a search can tell the position along some direction."""
        return self._sigmas[-1] > CAPTURE_M

    @property
    def is_close(self) -> bool:
        return bool(self._sigmas[self._sigmas <= CAPTURE_M].max(initial=0.0) < CLOSE_M)

    def was_matched(self, stamp: int) -> bool:
        return stamp - self._matched_at <= RECENT

    def predict(self, update: OdometryUpdate) -> None:
        before, dt = self.pose, (update.stamp - self._update.stamp) / SECOND
        self.pose, self._update = before @ self._update.pose.inverse() @ update.pose, update
        step, transition, axes = self.pose.translation - before.translation, np.eye(6), np.zeros((6, 6))
        transition[:3, 3:] = -rotations.skew(step)
        axes[:3, :3] = axes[3:, 3:] = self.pose.rotation
        # Along what the odometry cannot see it coasts, and errs far less than it says.
        information = np.diag(
            (COASTING * (1.0 + abs(update.stamp - self._fixed_at) / _COASTING_TIME)) ** -2.0
        )
        if update.valid and update.covariance is not None:
            information += axes @ np.linalg.inv(update.covariance) @ axes.T
        noise = np.linalg.inv(information) * dt**2
        earlier, self._distance = self._distance, self._distance + math.sqrt(step @ step)
        noise += np.diag(DRIFTS**2 * (self._distance**2 - earlier**2))
        self.covariance = transition @ self.covariance @ transition.T + noise
        self._measure_doubt()

    def correct(self, fit: MapFit) -> None:
        covariance = np.linalg.solve(np.eye(6) + self.covariance @ fit.information, self.covariance)
        self.pose, self.covariance = fit.pose, 0.5 * (covariance + covariance.T)
        self._matched_at, self._distance = self._update.stamp, 0.0
        self._fixed_at = self._matched_at if fit.seen == 6 else self._fixed_at
        self._measure_doubt()

    def covariance_of(self, fit: MapFit) -> Array:
        """Of the fit alone, with nothing of the odometry's in it."""
        covariance = np.linalg.inv(fit.information + np.diag(UNSEEN_SIGMAS**-2.0))
        return 0.5 * (covariance + covariance.T) + np.diag((LEAKS * self._sigmas[-1]) ** 2)

    def doubt_of(self, normals: Array) -> Array:
        """The cosines from (n, 3) normals, in the body's axes, to the directions in which it is blind."""
        doubts = self.pose.rotation.T @ self._axes[:, self._sigmas > CAPTURE_M]
        return np.linalg.norm(normals @ doubts, axis=1)

    def region(self, level_from_body: Pose) -> Region:
        turn = heading_of(self.pose.rotation @ level_from_body.rotation.T)
        heading_range = 0.1 + 4.0 * math.sqrt(self.covariance[5, 5])
        return Region(self.pose.translation[:2], 1.0 + 4.0 * self._sigmas[-1], turn, heading_range)

    def _measure_doubt(self) -> None:
        variances, self._axes = np.linalg.eigh(self.covariance[:3, :3])
        self._sigmas = np.sqrt(np.maximum(variances, 0.0))

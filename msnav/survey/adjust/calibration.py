"""Boresight, scanner origin and lever arms: what is given, what the data adds, and what it cannot tell."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from msnav.core.schema import Extrinsic
from msnav.fusion.settings import GnssSettings, VehicleSettings
from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.ins.settings import ImuSettings
from msnav.lidar.settings import LidarSettings
from msnav.survey.adjust.settings import AdjustSettings

PARTS = ("boresight_deg", "scanner_origin_m", "lever_arm_m", "second_lever_arm_m")
UNITS = np.repeat((math.radians(1.0), 1.0), (3, 9))  # of the parts, in SI
SETTLED = UNITS * np.repeat((0.005, 0.0005), (3, 9))  # the stopping rule of Pöppl et al.
OBSERVABLE = UNITS * np.repeat((0.1, 0.01), (3, 9))  # a larger sigma is worse than a tape measure's
_HOLD = 0.2  # of OBSERVABLE: the sigma with which a weak combination is held at its given value
_REFUTED_SIGMAS = 3.0
_SET_ASIDE = 0.02  # what is left of a refuted prior's weight, which keeps the problem regular


class SurveySettings(Protocol):
    """The sections of the settings that the adjustment reads."""

    @property
    def imu(self) -> ImuSettings: ...
    @property
    def gnss(self) -> GnssSettings: ...
    @property
    def vehicle(self) -> VehicleSettings: ...
    @property
    def lidar(self) -> LidarSettings: ...
    @property
    def adjust(self) -> AdjustSettings: ...


class Evidence(NamedTuple):
    """The data's normal equations for the free values, counted from the given ones in prior sigmas."""

    information: Array  # (m, m) the information matrix
    vector: Array  # (m,) the information vector


@dataclass(frozen=True, eq=False)
class RigCalibration:
    """Twelve values, in the order of PARTS. The boresight turns the given rotation about the body's axes."""

    given_rotation: Array
    given: Array
    prior_sigmas: Array  # zero where a value is fixed
    values: Array
    covariance: Array
    holds: Array  # (m, 12) combinations of `values - given` that are held at zero, in units of their sigma
    controlled: bool = False  # a control cloud places the result, so a weak estimate cannot shift it
    refuted: Array = field(default_factory=lambda: np.zeros(12, bool))  # given values that are set aside
    data_sigmas: Array = field(default_factory=lambda: np.full(12, np.inf))  # without each one's own prior

    @staticmethod
    def from_settings(settings: SurveySettings, second_antenna: bool, scanner: bool) -> RigCalibration:
        mount, adjust = (settings.lidar.body_from_lidar or Extrinsic()).pose, settings.adjust
        arms = [arm or (0, 0, 0) for arm in (settings.gnss.lever_arm_m, settings.gnss.second_lever_arm_m)]
        given = np.concatenate((np.zeros(3), mount.translation, *arms))
        sizes = (
            *(scanner * adjust.boresight_sigma_deg, scanner * adjust.scanner_origin_sigma_m),
            *(adjust.lever_arm_sigma_m, second_antenna * adjust.second_lever_arm_sigma_m),
        )
        sigmas = UNITS * np.repeat(sizes, 3)
        return RigCalibration(mount.rotation, given, sigmas, given, np.diag(sigmas**2), np.zeros((0, 12)))

    @property
    def free(self) -> Array:
        return self.prior_sigmas > 0.0

    @property
    def sigmas(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    @property
    def observable(self) -> Array:
        return self.free & (self.sigmas < np.minimum(OBSERVABLE, 0.9 * self.prior_sigmas))

    @property
    def body_from_scanner(self) -> Pose:
        return Pose(so3.exp(self.values[:3]) @ self.given_rotation, self.values[3:6])

    @property
    def root(self) -> Array:
        """Of the prior on ``values - given``."""
        weights = np.diag(np.where(self.refuted, _SET_ASIDE, 1.0))
        return np.vstack((weights[self.free] / self.prior_sigmas[self.free, None], self.holds))

    def frozen(self) -> RigCalibration:
        return replace(self, given=self.values, prior_sigmas=np.zeros(12), holds=np.zeros((0, 12)))

    def evidence(self, values: Array, covariance: Array, share: float) -> Evidence:
        """Take this prior out of a solution. ``covariance`` is that of the free values, in prior sigmas."""
        sigmas = self.prior_sigmas[self.free]
        root, total = self.root[:, self.free] * sigmas, np.linalg.inv(covariance)
        vector = total @ ((values - self.given)[self.free] / sigmas)
        return Evidence(share * (total - root.T @ root), share * vector)

    def updated(self, windows: Sequence[Evidence]) -> RigCalibration:
        """Combinations that the data hardly sees stay as given, unless it refutes them even so.

        In units of its prior, a value that changes by c and keeps the variance v has the test statistic
        c^2 / (1 - v). Where that refutes the given value its prior is set aside, as a mean of the two would
        be wrong, and have a small sigma.
        """
        if not self.free.any():
            return self
        spread = np.diag(self.prior_sigmas)[:, self.free]
        strengths, directions = np.linalg.eigh(sum(window.information for window in windows))
        of_data = directions * np.maximum(strengths, 0.0) @ directions.T
        vector, inverse = (
            sum(window.vector for window in windows),
            np.linalg.inv(of_data + np.eye(len(of_data))),
        )
        refuted, data_sigmas = np.zeros(12, bool), np.full(12, np.inf)
        refuted[self.free] = (inverse @ vector) ** 2 > _REFUTED_SIGMAS**2 * np.maximum(
            1.0 - np.diag(inverse), _SET_ASIDE
        )
        priors = np.where(refuted[self.free], _SET_ASIDE**2, 1.0)
        information = of_data + np.diag(priors)
        covariance = spread @ np.linalg.solve(information, spread.T)
        alone = 1.0 / np.diag(np.linalg.inv(information)) - priors
        data_sigmas[self.free] = self.prior_sigmas[self.free] / np.sqrt(np.maximum(alone, 1e-12))
        unheld = spread @ np.linalg.solve(information, vector)

        variances, directions = np.linalg.eigh(covariance / np.outer(OBSERVABLE, OBSERVABLE))
        weak = (variances > 1.0) & ((unheld / OBSERVABLE @ directions) ** 2 < _REFUTED_SIGMAS**2 * variances)
        holds = directions[:, weak & (not self.controlled)].T / (_HOLD * OBSERVABLE)
        change = spread @ np.linalg.solve(information + (holds @ spread).T @ (holds @ spread), vector)
        covariance = covariance + np.outer(unheld - change, unheld - change)
        return replace(
            self,
            values=self.given + change,
            covariance=covariance,
            holds=holds,
            refuted=refuted,
            data_sigmas=data_sigmas,
        )

    def as_layer(self, second_antenna: bool, scanner: bool) -> dict[str, Any]:
        """As a config file gives it."""
        layer: dict[str, Any] = {"gnss": {"lever_arm_m": self.values[6:9].round(5).tolist()}}
        if second_antenna:
            layer["gnss"]["second_lever_arm_m"] = self.values[9:].round(5).tolist()
        if scanner:
            mount = Extrinsic.of(self.body_from_scanner).model_dump()
            layer["lidar"] = {"body_from_lidar": {k: np.round(v, 5).tolist() for k, v in mount.items()}}
        return layer

"""One stretch of the survey as a least-squares problem of its own: the task that a Dask worker runs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from msnav.geometry.arrays import Array
from msnav.ins.error_model import DEG_PER_HOUR, MICRO_G
from msnav.survey.adjust import state as unknowns
from msnav.survey.adjust.calibration import Evidence, RigCalibration, SurveySettings
from msnav.survey.adjust.factors.antennas import Antennas
from msnav.survey.adjust.factors.inertial import Inertial
from msnav.survey.adjust.factors.planes import Planes, Ties
from msnav.survey.adjust.factors.priors import ClockPrior, Constants, Drifts, Smoothness
from msnav.survey.adjust.factors.residuals import Factor
from msnav.survey.adjust.factors.wheels import SLIP_SIGMAS, Wheels
from msnav.survey.adjust.noise import estimate_gains
from msnav.survey.adjust.observations import Survey
from msnav.survey.adjust.solver import minimise
from msnav.survey.adjust.spline import KNOT_SIZE, ORDER, Spline
from msnav.survey.adjust.state import CALIBRATION, CLOCK, State
from msnav.survey.adjust.system import Group, linearise

_KNOT_SCALES = np.repeat((1.0, 0.1), 3)  # metres and radians that the solver's damping treats alike
_SIGMA_KNOTS = 3
_ENOUGH = 1e-4  # of the cost: a smaller gain is not worth another step


@dataclass(frozen=True, eq=False)
class Window:
    span: tuple[float, float]
    core: tuple[float, float]  # the part of the span for which this window answers
    factors: list[Factor]  # all but the planes and the prior on the constants
    sensor_sigmas: Array  # the prior of the constants before the calibration
    clock_sigma: float
    state: State
    calibration: RigCalibration
    gains: dict[str, Array] = field(default_factory=dict)  # factors on the sigmas of each kind of measurement
    ties: Ties | None = None
    # What the last solution found:
    groups: dict[str, Group] = field(default_factory=dict)
    evidence: Evidence | None = None
    unrest: float = math.inf  # the largest factor by which a gain then changed
    converged: bool = False
    attitude_sigma: float = 0.0  # the largest among some knots of the core, in radians

    @property
    def scales(self) -> Array:
        free_planes = np.zeros(0) if self.ties is None else np.repeat(~self.ties.fixed, 3)
        knots, drifts = np.tile(_KNOT_SCALES, len(self.state.spline)), np.ones_like(self.state.drifts)
        drifts[:, CLOCK] = self.clock_sigma
        constants = np.concatenate((self.sensor_sigmas, self.calibration.prior_sigmas))
        return np.concatenate((knots, drifts.ravel(), constants, free_planes))

    @property
    def all_factors(self) -> list[Factor]:
        free, calibration = self.sensor_sigmas > 0.0, self.calibration
        root = block_diag(np.eye(len(free))[free] / self.sensor_sigmas[free, None], calibration.root)
        prior = Constants(np.concatenate((np.zeros(len(free)), calibration.given)), root)
        planes = [Planes(self.ties, calibration.given_rotation)] if self.ties else []
        return [*self.factors, prior, *planes]

    def with_calibration(self, calibration: RigCalibration) -> Window:
        return replace(self, calibration=calibration, state=self.state.calibrated(calibration.values))

    def with_ties(self, ties: Ties, planes: Array) -> Window:
        return replace(self, ties=ties, state=replace(self.state, planes=planes))


def open_window(
    survey: Survey,
    settings: SurveySettings,
    calibration: RigCalibration,
    core: tuple[float, float],
    margin: float,
) -> Window:
    first, last = span = max(core[0] - margin, 0.0), min(core[1] + margin, survey.duration)
    spacing = max(settings.adjust.knot_spacing_s, survey.imu.interval)
    knots = first + spacing * (np.arange(math.ceil((last - first) / spacing) + ORDER - 1) - 1.0)
    poses = survey.start_at(knots - survey.clock)
    spline = Spline(first, spacing, poses.positions, poses.quaternions)
    drifts = np.zeros((math.ceil((last - first) / unknowns.NODE_SPACING_S) + 1, unknowns.NODE_SIZE))
    constants = np.zeros(unknowns.CONSTANTS)
    drifts[:, CLOCK], constants[CALIBRATION] = survey.clock, calibration.values

    fixes = survey.fixes.select((survey.fixes.times >= first) & (survey.fixes.times <= last))
    factors: list[Factor] = [
        Inertial(survey.imu, span, settings.imu, survey.frame, spline),
        Antennas(fixes, settings.gnss.correlated_share),
        Drifts(settings.imu.bias_correlation_s, settings.gnss.correlation_s),
        Smoothness(),
    ]
    if survey.wheeled if settings.vehicle.wheeled is None else settings.vehicle.wheeled:
        factors.append(Wheels(spline, span, settings.vehicle.sideslip_deg))
    if clock_sigma := settings.imu.clock_sigma_s:
        factors.append(ClockPrior(clock_sigma))
    state = State(spline, drifts, constants)
    return Window(span, core, factors, _sensor_sigmas(settings), clock_sigma, state, calibration)


def solve(window: Window) -> Window:
    """Minimise, then judge the sigmas by the residuals, for the next time."""
    factors, scales, calibration = window.all_factors, window.scales, window.calibration
    linearised = partial(linearise, factors, scales=scales, gains=window.gains)
    found = minimise(linearised, window.state, scales, _ENOUGH)
    gains = estimate_gains(found.system, found.factors, window.gains)
    changes = [abs(np.log(gain / window.gains.get(name, 1.0))).max() for name, gain in gains.items()]
    evidence = None
    if calibration.free.any():
        covariance = found.factors.covariance(found.state.columns(CALIBRATION)[calibration.free])
        share = (window.core[1] - window.core[0]) / (window.span[1] - window.span[0])  # overlaps count once
        evidence = calibration.evidence(found.state.constants[CALIBRATION], covariance, share)
    moments = np.linspace(*window.core, 2 * _SIGMA_KNOTS + 1)[1::2]
    turns = KNOT_SIZE * (found.state.spline.basis(moments).first[:, None] + 1) + np.arange(3, KNOT_SIZE)
    variances = np.diag(found.factors.covariance(turns.ravel())) * scales[turns.ravel()] ** 2
    return replace(
        window,
        attitude_sigma=float(np.sqrt(abs(variances).max())),
        state=found.state,
        gains=gains,
        groups=found.system.groups,
        evidence=evidence,
        unrest=math.exp(max(changes)),
        converged=found.converged,
    )


def _sensor_sigmas(settings: SurveySettings) -> Array:
    imu, sigmas = settings.imu, np.zeros(CALIBRATION.start)
    sigmas[unknowns.GYRO_BIAS] = imu.gyro_bias_deg_h * DEG_PER_HOUR
    sigmas[unknowns.ACCEL_BIAS] = imu.accel_bias_ug * MICRO_G
    sigmas[unknowns.GYRO_SCALE] = imu.gyro_scale_ppm * 1e-6
    sigmas[unknowns.ACCEL_SCALE] = imu.accel_scale_ppm * 1e-6
    sigmas[unknowns.SLIP] = SLIP_SIGMAS
    return sigmas

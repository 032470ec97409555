"""The GNSS lever arm, from how the antenna swings round the IMU as the body turns.

In each window, what a parabola leaves of the fixes' track p is fitted as

    p = C (x + R l - (integral^2 R) a + (integral^2 [R f]x integral R) b + v d)

with the IMU's track x, velocity v and attitude R, and the window's own rotation C. The lever arm l, the
biases a and b and the clock offset d are common to all windows. The arm's sigma is a jackknife's over them.
"""

from __future__ import annotations

import numpy as np

from msnav.formats.recording import Recording
from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import STANDARD_GRAVITY
from msnav.inspection.checks.outcome import Outcome
from msnav.inspection.checks.strapdown import Strapdown, best_rotation, between, polynomials, windows
from msnav.inspection.sample import Excerpt

SUBJECT = "the GNSS lever arm"

_PRECISE_M = 0.3  # rougher fixes do not show a lever arm, and are little harmed by one
_STEP_S, _WINDOW_S = 0.025, 10.0
_LEAST_WINDOWS = 6
_ROUNDS = 5
_WEIGHTS = np.array((1.0, 1.0, 0.5))[:, None]  # heights are rougher
_ARM = slice(3)
_PRIORS = np.array([3.0] * 3 + [0.2] * 3 + [0.005] * 3 + [0.1])  # sigmas of l, a, b and d
_KNOWN_M = 0.15  # a direction of the arm with a larger sigma was not seen
_LEAST_ERROR_M, _SIGMAS = 0.3, 6.0


class _Windows:
    def __init__(self, sample: Excerpt) -> None:
        imu, fixes = Strapdown.of(sample, _STEP_S), sample.fixes
        index = windows(fixes.times, _WINDOW_S, 8)
        index = index[imu.covers(fixes.times[index[:, 0]], fixes.times[index[:, -1]])]
        times, self.places = fixes.times[index], fixes.values[index]  # (w, k) and (w, k, 3)
        self.places[..., 2] += 0.5 * STANDARD_GRAVITY * (times - times[:, :1]) ** 2
        attitudes = imu.attitudes(np.eye(3)[None])[:, 0]
        forces, turned = so3.rotate(between(attitudes), imu.forces), between(imu.integral(between(attitudes)))
        tilting, velocity = imu.twice_integrated(so3.skew(forces) @ turned), imu.integral(forces)[..., None]
        self._track = imu.at(imu.twice_integrated(forces), times)
        self._jacobian = imu.at(
            np.concatenate((attitudes, -imu.integral(turned), tilting, velocity), 2), times
        )
        self._basis = polynomials(times)

    def _less(self, values: Array, degree: int) -> Array:
        flat, basis = values.reshape(*values.shape[:2], -1), self._basis[..., : degree + 1]
        return (flat - basis @ (so3.transposed(basis) @ flat)).reshape(values.shape)

    def equations(self, state: Array) -> tuple[Array, Array]:
        """The residuals (w, m) at a state of l, a, b and d, and their Jacobian (w, m, 10)."""
        own = self._track + self._jacobian @ state
        rotation = best_rotation(self._less(self.places, 1), self._less(own, 1))[:, None]
        own = so3.rotate(rotation, own)
        columns = rotation @ self._jacobian, (self.places - own)[..., None], so3.skew(own)
        rows = (self._less(np.concatenate(columns, axis=3), 2) * _WEIGHTS).reshape(
            len(own), -1, len(state) + 4
        )
        rows, turns = rows[..., :-3], np.linalg.qr(rows[..., -3:])[0]
        rows = rows - turns @ (so3.transposed(turns) @ rows)  # a small change of C is free too
        return rows[..., -1], rows[..., :-1]


def _fit(spans: _Windows, arm: Array) -> tuple[float, Array, Array]:
    """Gauss-Newton from an arm: the misfit, the arm and its covariance. Poor windows count less."""
    state = np.append(arm, np.zeros(len(_PRIORS) - 3))
    for _ in range(_ROUNDS):
        residuals, jacobian = spans.equations(state)
        variances = np.mean(residuals**2, axis=1) + 1e-8
        weights = 1 / np.maximum(variances, np.median(variances))
        normals = so3.transposed(jacobian) @ jacobian * weights[:, None, None]
        sides = so3.unrotate(jacobian, residuals) * weights[:, None]
        normal, side = normals.sum(axis=0) + np.diag(_PRIORS**-2), sides.sum(axis=0) - state / _PRIORS**2
        state = state + np.linalg.solve(normal, side)
    without_each = np.linalg.solve(normal - normals, (side - sides)[..., None])[:, _ARM, 0]
    spread = np.cov(without_each.T, bias=True) * (len(sides) - 1)
    covariance = 2 * (spread + np.linalg.inv(normal)[_ARM, _ARM])  # each fix is in two windows
    return float(np.log(variances).mean()), state[_ARM], covariance


def _mistake(arm: Array, cause: str) -> Outcome:
    values = (arm.round(6) + 0.0).tolist()
    why = f"By the turns, the GNSS antenna's lever arm is {values} m, {cause}."
    return Outcome(SUBJECT, "mistake", why, {"gnss.lever_arm_m": values})


def check(recording: Recording, sample: Excerpt) -> Outcome | None:
    if not len(sample.fixes):
        return None
    if sample.fix_sigma > _PRECISE_M:
        return Outcome(SUBJECT, "untested", "the fixes are too rough")
    given = np.array(recording.settings.gnss.lever_arm_m or (0.0, 0.0, 0.0))
    spans = _Windows(sample)
    if len(spans.places) < _LEAST_WINDOWS:
        return Outcome(SUBJECT, "untested", "there are too few fixes")
    starts = (given, 0 * given, -given) if np.linalg.norm(given) > _LEAST_ERROR_M / 2 else (given,)
    _, found, covariance = min((_fit(spans, start) for start in starts), key=lambda fit: fit[0])
    variances, directions = np.linalg.eigh(covariance)
    seen, sigmas = directions[:, variances < _KNOWN_M**2], np.sqrt(variances[variances < _KNOWN_M**2])

    def sigmas_off(arm: Array) -> float:
        return float(np.linalg.norm((found - arm) @ seen / sigmas))

    up = sample.forces.values.mean(axis=0)
    up = up / np.linalg.norm(up)
    below = -given @ up > _LEAST_ERROR_M and len(sigmas) < 3
    if sigmas_off(given) > _SIGMAS and (below or np.linalg.norm((found - given) @ seen) > _LEAST_ERROR_M):
        if sigmas_off(-given) < min(_SIGMAS, sigmas_off(given) / 2) and (
            len(sigmas) == 3 or given @ up < _LEAST_ERROR_M
        ):
            return _mistake(-given, "so the stated one has the wrong sign")
        if not below:
            shown = "" if len(sigmas) == 3 else " in the directions that the motion shows"
            arm = given + seen @ ((found - given) @ seen)
            return _mistake(arm.round(2), f"to about {max(sigmas.max(), 0.01):.2f} m{shown}")
    if below:
        why = f"The lever arm puts the GNSS antenna {-given @ up:.2f} m below the IMU, which is rare,"
        advice = "gnss.lever_arm_m points from the IMU to the antenna: check its sign."
        return Outcome(SUBJECT, "mistake", f"{why} and the motion cannot test that. {advice}")
    if len(sigmas) == 3:
        return Outcome(SUBJECT, "passed")
    why = (
        "only its level part shows, and that fits"
        if len(sigmas) == 2
        else "the turns are too few or too gentle"
    )
    return Outcome(SUBJECT, "untested", why)

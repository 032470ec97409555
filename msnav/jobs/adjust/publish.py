"""The files of an adjustment's result folder, and its figures."""

from __future__ import annotations

import logging
from dataclasses import asdict

import numpy as np

from msnav.evaluation import assessment
from msnav.evaluation.metrics import Figures
from msnav.formats import results
from msnav.formats.config import dump_layer, dump_settings
from msnav.formats.recording import Recording
from msnav.formats.survey import sbet
from msnav.geometry import so3
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.results.folder import ResultFolder
from msnav.settings import Settings
from msnav.survey.adjust.calibration import PARTS, UNITS, RigCalibration
from msnav.survey.adjust.network import Network
from msnav.survey.adjust.quality import Quality
from msnav.survey.adjust.state import CLOCK
from msnav.survey.adjust.system import OUTLIER_WEIGHT
from msnav.survey.adjust.workflow import Adjustment

log = logging.getLogger("msnav.adjust")

MEASURED = ("gyro", "accel", "gnss", "wheels", "planes")
_SUSPECT_SHARE = 0.25
_WEAK_ATTITUDE_DEG = 3.0
_UNSEEN = 100.0  # times its prior's: a larger sigma by the data alone is only rounding


def write_estimates(result: Adjustment, settings: Settings, folder: ResultFolder) -> None:
    survey, tracks = result.best.survey, result.tracks
    folder.write_tracks(tracks)
    sbet.write_sbet(folder.path / "adjusted.sbet", _as_sbet(tracks["adjusted"], survey.frame))
    layer = result.calibration.as_layer(
        bool(survey.fixes.antennas.any()), bool(settings.lidar.body_from_lidar)
    )
    folder.write_text("calibration.yaml", dump_layer(layer))
    folder.write_text("config.yaml", dump_settings(settings))


def write_report(
    result: Adjustment, clouds: dict[str, Quality], recording: Recording, facts: Figures, folder: ResultFolder
) -> Figures:
    """Write metrics.json, with the job's ``facts`` in it, and report.html."""
    from msnav.jobs.adjust.report import write_page  # late: Matplotlib

    network, reference, ties = result.best, recording.reference(), result.ties
    _warn_of_unobservable(result.calibration, scanner=result.joint is not None)
    _warn_of_refuted(result.calibration)
    attitude_sigma = float(np.degrees(max(window.attitude_sigma for window in network.windows)))
    if attitude_sigma > _WEAK_ATTITUDE_DEG:
        log.warning(
            "The data hardly shows the heading (sigma %.0f deg or more), so only the antenna's place is "
            "known: the body and the cloud may be turned about it. Drive with turns and changes of speed, "
            "or use a second antenna.",
            attitude_sigma,
        )
    errors = {}
    if reference and reference.frame:
        errors = assessment.compare_all(result.tracks, assessment.in_frame(reference, network.survey.frame))
    clocks = network.windows[0].state.drifts[0, CLOCK], network.windows[-1].state.drifts[-1, CLOCK]
    metrics = {
        "name": recording.name,
        "origin": results.origin_of(network.survey.frame),
        "duration_s": network.survey.duration,
        "simulated": bool(reference and reference.simulated),
        "used_planes": result.joint is not None,
        "failure": result.failure,
        "windows": len(network.windows),
        "rounds": [asdict(each) for each in result.rounds],
        "held_out": result.held_out._asdict() if result.held_out else None,
        "attitude_sigma_deg": attitude_sigma,
        "control_planes": 0 if ties is None else int(ties.fixed.sum()),
        "cloud": {name: quality.figures() for name, quality in clouds.items()},
        "calibration": _calibration(result.calibration),
        "imu_stamps_late_s": dict(zip(("start", "end"), clocks, strict=True)),
        "baseline": _baseline(result),
        "residuals": _residuals(network),
        "accuracy": assessment.accuracy(errors, {}),
    }
    figures = folder.write_metrics(metrics | facts)
    write_page(figures, result, clouds, folder.path / "report.html")
    return figures


def _as_sbet(track: Trajectory, frame: LocalFrame) -> sbet.Sbet:
    seconds, rotations = sbet.week_and_seconds(track.stamps)[1], track.rotations
    geodetic = np.column_stack(frame.to_geodetic(track.positions))
    levels = so3.transposed(frame.from_level(geodetic[:, 0], geodetic[:, 1]))
    velocities = np.gradient(track.positions, seconds, axis=0)
    accelerations = rotations.inv().apply(np.gradient(velocities, seconds, axis=0))
    rates = (rotations[:-1].inv() * rotations[1:]).as_rotvec() / np.diff(seconds)[:, None]
    rates = 0.5 * (np.vstack((rates[:1], rates)) + np.vstack((rates, rates[-1:])))
    rpy = results.to_rpy(levels @ rotations.as_matrix())
    return sbet.Sbet(seconds, geodetic, so3.rotate(levels, velocities), rpy, accelerations, rates)


def _calibration(calibration: RigCalibration) -> Figures:
    seen = calibration.data_sigmas < _UNSEEN * calibration.prior_sigmas
    columns = {
        "value": calibration.values / UNITS,
        "change": (calibration.values - calibration.given) / UNITS,
        "sigma": calibration.sigmas / UNITS,
        "data_sigma": np.where(seen, calibration.data_sigmas / UNITS, np.nan),
        "observable": calibration.observable,
        "refuted": calibration.refuted,
    }
    free, sigmas = calibration.free, calibration.sigmas[calibration.free]
    parts = {
        part: {key: column[3 * i : 3 * i + 3] for key, column in columns.items()}
        for i, part in enumerate(PARTS)
        if free[3 * i]
    }
    correlations = calibration.covariance[np.ix_(free, free)] / np.outer(sigmas, sigmas)
    return {"estimated": parts, "correlations": correlations.round(3)}


def _warn_of_unobservable(calibration: RigCalibration, scanner: bool) -> None:
    weak = (calibration.free & ~calibration.observable).reshape(-1, 3)
    named = [
        f"{part.rpartition('_')[0].replace('_', ' ')} {''.join(np.array(list('xyz'))[axes])}"
        for part, axes in zip(PARTS, weak, strict=True)
        if axes.any() and (scanner or "lever" in part)
    ]
    if named:
        log.warning(
            "Not observable on this drive: %s. Turns, slopes, passes in both directions and a control cloud "
            "all help. Without control, the given values stand unless the data refutes them.",
            ", ".join(named),
        )


def _warn_of_refuted(calibration: RigCalibration) -> None:
    for i in np.flatnonzero(calibration.refuted):
        name, _, unit = PARTS[i // 3].rpartition("_")
        given, value, sigma = (
            x[i] / UNITS[i] for x in (calibration.given, calibration.values, calibration.sigmas)
        )
        log.warning(
            "The data refutes the given %s %s of %.3f %s, so that is set aside: it gives %.3f with a sigma "
            "of %.3f. Check the value and its sign, and run again.",
            *(name.replace("_", " "), "xyz"[i % 3], given, unit, value, sigma),
        )


def _baseline(result: Adjustment) -> Figures | None:
    if result.baselines is None:
        return None
    lengths, calibration = result.baselines.lengths, result.calibration
    given, adjusted = (np.linalg.norm(v[9:] - v[6:9]) for v in (calibration.given, calibration.values))
    spread = 0.5 * np.ptp(np.percentile(lengths, (15.87, 84.13)))
    return {"given_m": given, "adjusted_m": adjusted, "measured_m": np.median(lengths), "scatter_m": spread}


def _residuals(network: Network) -> Figures:
    """In SI units, of the measurements that are not outliers."""
    figures = {}
    for name in MEASURED:
        _, misses, weights = network.residuals(name)
        if (inliers := weights > OUTLIER_WEIGHT).any():
            sigmas = np.max([w.groups[name].sigmas for w in network.windows if name in w.groups], axis=0)
            rms, outliers = np.sqrt(np.mean(misses[inliers] ** 2, axis=0)), int(np.sum(~inliers))
            figures[name] = {"count": len(misses), "outliers": outliers, "rms": rms, "sigma": sigmas}
        if name in ("gnss", "planes") and np.sum(~inliers) > _SUSPECT_SHARE * len(inliers):
            log.warning(
                "%s: %d of %d measurements are outliers. Check the mountings and the clocks.",
                *(name, np.sum(~inliers), len(inliers)),
            )
    return figures

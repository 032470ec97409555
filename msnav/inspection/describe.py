"""Short descriptions of a series of stamps, a cloud and an IMU, for `msnav inspect`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from msnav.cloud.profiler import is_profiler
from msnav.core.measurements import Scan
from msnav.formats.drop_log import DropLog
from msnav.formats.messages.clouds import CloudFields
from msnav.formats.messages.decode import Decoder
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings

_GAP_STEPS = 2.5  # a step this many times the usual one is a gap
_BEAM_GAP = math.radians(0.05)  # an empty band of elevation this wide parts two beams
_BEAM_WIDTH = math.radians(0.3)


def timing(stamps: Array) -> str:
    """Rate, gaps and disorder, of stamps in the order in which they were recorded."""
    real = stamps[stamps != 0]
    steps = np.diff(np.unique(real)) / SECOND
    parts = []
    if len(steps):
        usual = float(np.median(steps))
        gaps = steps > _GAP_STEPS * usual
        parts.append(f"{1 / steps[~gaps].mean():.1f} Hz")
        if gaps.any():
            parts.append(f"{gaps.sum()} gaps, the longest {steps.max():.3f} s")
    faults = {
        "backward": int((np.diff(real) < 0).sum()),
        "repeated": max(len(real) - len(steps) - 1, 0),
        "zero": len(stamps) - len(real),
    }
    return ", ".join(parts + [f"{count} {name} stamps" for name, count in faults.items() if count])


def _beam_count(scan: Scan, real: Array, elevations: Array, azimuths: Array) -> str:
    if scan.rings is not None:
        return f"{len(np.unique(scan.rings))} beams"
    ordered = np.sort(elevations)
    bands = np.split(ordered, np.flatnonzero(np.diff(ordered) > _BEAM_GAP) + 1)
    if all(band[-1] - band[0] < _BEAM_WIDTH for band in bands) and len(bands) < real.sum() / 10:
        return f"{len(bands)} beams"
    steps = (np.diff(azimuths) + math.pi) % math.tau - math.pi
    turns = round(abs(float(steps.sum())) / math.tau)
    if turns > 1 and np.median(np.abs(np.diff(elevations))) < _BEAM_GAP:
        return f"about {turns} beams"
    return "no distinct beams"


def layout(scan: Scan) -> str:
    with np.errstate(all="ignore"):
        real: Any = np.isfinite(scan.points).all(axis=1) & scan.points.any(axis=1)
    if real.sum() < 3:
        return f"{len(scan.points)} points, next to none of them real"
    points = scan.points[real].astype(float)
    elevations = np.arctan2(points[:, 2], np.hypot(points[:, 0], points[:, 1]))
    azimuths = np.arctan2(points[:, 1], points[:, 0])
    around = np.sort(azimuths)
    view = 360.0 - math.degrees(np.diff(around, append=around[0] + math.tau).max())
    if is_profiler(scan.points):
        return f"{real.sum()} points in one plane: a 2D profiler, whose scans cannot give odometry"
    low, high = np.degrees(np.quantile(elevations, (0.0005, 0.9995)))
    beams = _beam_count(scan, real, elevations, azimuths)
    count = f"{real.sum()} of {len(real)} points real"
    return f"{count}, {beams} from {low:.1f} to {high:.1f} deg, {view:.0f} deg around"


def point_times(scan: Scan) -> str:
    if scan.times is None:
        return "no point times"
    return f"points from {scan.times.min() * 1e3:+.1f} to {scan.times.max() * 1e3:+.1f} ms of the stamp"


def cloud(message: Any, settings: Settings) -> list[str]:
    decoder = Decoder(settings, drops := DropLog(quiet=True))
    scan = decoder.scan(message)
    if scan is None:
        return [drops.first_reason]
    fields = ", ".join(f"{name} {kind.name}" for name, (kind, _) in CloudFields(message, "").fields.items())
    convention = decoder.point_clock.convention
    return [f"fields: {fields}", layout(scan), *filter(None, [convention]), point_times(scan)]


def imu(rates: Array, forces: Array) -> str:
    """Of the first samples, in whichever units they come."""
    with np.errstate(all="ignore"):
        force, rate = np.median(forces, axis=0), np.median(np.linalg.norm(rates, axis=1))
        size = np.linalg.norm(force)
    axis = int(np.abs(force).argmax())
    up = f"{'+' if force[axis] > 0 else '-'}{'xyz'[axis]}"
    return f"at the start: acceleration {size:.3g}, mostly along {up}; angular rate {rate:.2g}"

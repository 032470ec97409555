"""A drive's rover, base and navigation files, in RINEX 3.04."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND, WEEK, gps_from_utc
from msnav.simulation.noise import generator, sample_times, within
from msnav.simulation.platform import Platform
from msnav.simulation.satellites.orbits import INCLINATION, ROOT_AXIS, Constellation
from msnav.simulation.satellites.receiver import Observations, observe
from msnav.simulation.scenario import Scenario
from msnav.simulation.scenes.scene import Scene

_REACH_M = 100.0  # of the scene that can hide a satellite
_EPHEMERIS_S = 7200
_GPS_EPOCH = datetime(1980, 1, 6)


def write_rinex(folder: Path, scenario: Scenario, platform: Platform, lever_arm: Array, seed: int) -> None:
    """rover.obs is of the antenna at ``lever_arm``. The base sees the whole sky."""
    assert scenario.gnss
    spec, world, sky = scenario.gnss, platform.world, Constellation(gps_from_utc(platform.start))
    scene = Scene(scenario.scene, platform.road, scenario.route.offset_m, _REACH_M)

    def hidden(time: float, place: Array, directions: Array) -> Array:
        view = scene.view(float(platform.motion.distance(time)))
        origins = np.tile(place - view.centre, (len(directions), 1))
        faces = view.cast(origins.astype(np.float32), directions.astype(np.float32))[1]
        return (faces >= 0) | within(np.array(time), spec.outages_s)

    def rover(times: Array) -> Array:
        inside = times.clip(0.0, platform.duration)
        states = platform.states(inside, Pose(np.eye(3), lever_arm))
        return states.positions + (times - inside)[:, None] * states.velocities

    def base(times: Array) -> Array:
        return np.tile(spec.base_m, (len(times), 1))

    folder.mkdir(exist_ok=True)
    times = sample_times(platform.duration, spec.rate_hz)
    for name, antenna, hides in (("rover", rover, hidden), ("base", base, None)):
        epochs = observe(sky, world, times, antenna, hides, generator(seed, f"{name} receiver"))
        _write_observations(
            folder / f"{name}.obs", sky.zero, world.ecef_from_local.apply(antenna(times[:1]))[0], epochs
        )
    _write_navigation(folder / "gps.nav", sky, platform.duration)


def _calendar(gps: int) -> tuple[datetime, float]:
    """The minute, and the seconds into it."""
    minutes, rest = divmod(gps, 60 * SECOND)
    return _GPS_EPOCH + timedelta(minutes=minutes), rest / SECOND


def _header(kind: str, *lines: tuple[str, str]) -> str:
    first = (f"{3.04:9.2f}{'':11}{kind:20}G: GPS", "RINEX VERSION / TYPE"), ("msnav", "PGM / RUN BY / DATE")
    rows = (*first, ("Simulated: the satellites are made up", "COMMENT"), *lines, ("", "END OF HEADER"))
    return "".join(f"{text:60}{label}\n" for text, label in rows)


def _write_observations(path: Path, zero: int, place: Array, epochs: Iterable[Observations]) -> None:
    minute, seconds = _calendar(zero)
    first = "".join(f"{part:6d}" for part in minute.timetuple()[:5]) + f"{seconds:13.7f}     GPS"
    header = _header(
        "OBSERVATION DATA",
        (path.stem, "MARKER NAME"),
        *(("", label) for label in ("OBSERVER / AGENCY", "REC # / TYPE / VERS", "ANT # / TYPE")),
        ("".join(f"{x:14.4f}" for x in place), "APPROX POSITION XYZ"),
        (f"{0.0:14.4f}" * 3, "ANTENNA: DELTA H/E/N"),
        ("G    8 C1C L1C D1C S1C C2W L2W D2W S2W", "SYS / # / OBS TYPES"),
        (first, "TIME OF FIRST OBS"),
        *((f"G {code}  0.00000", "SYS / PHASE SHIFT") for code in ("L1C", "L2W")),
    )
    with path.open("w", encoding="ascii") as file:
        file.write(header)
        for epoch in epochs:
            minute, seconds = _calendar(zero + round(epoch.time * SECOND))
            file.write(f"> {minute:%Y %m %d %H %M}{seconds:11.7f}  0{len(epoch.satellites):3d}\n")
            for number, values, regained in zip(*epoch[1:], strict=True):
                band = "%14.3f  %14.3f" + ("1 " if regained else "  ") + "%14.3f  %14.3f  "
                file.write(f"G{number + 1:02d}" + (2 * band % tuple(values.ravel())).rstrip() + "\n")


def _write_navigation(path: Path, sky: Constellation, duration: float) -> None:
    """An ephemeris for each even hour, from the one before the drive to the one after it."""
    step = _EPHEMERIS_S * SECOND
    klobuchar = "GPSA " + f"{0:12.4E}" * 4, f"GPSB {72_000:12.4E}" + f"{0:12.4E}" * 3
    with path.open("w", encoding="ascii") as file:
        file.write(_header("N: GNSS NAV DATA", *((text, "IONOSPHERIC CORR") for text in klobuchar)))
        for gps in range(sky.zero // step * step, sky.zero + round(duration * SECOND) + step, step):
            anomalies, nodes, clocks = sky.elements((gps - sky.zero) / SECOND)
            week, toe, issue = gps // WEEK, gps % WEEK / SECOND, gps // step % 256
            for i in range(sky.count):
                rows = (
                    (clocks[i], sky.clock_drifts[i], 0),
                    (issue, 0, 0, anomalies[i]),
                    (0, sky.eccentricities[i], 0, ROOT_AXIS),
                    (toe, 0, nodes[i], 0),
                    (INCLINATION, 0, sky.perigees[i], 0),
                    (0, 1, week, 0),
                    (2, 0, 0, issue),
                    (toe - _EPHEMERIS_S, 4),
                )
                lines = ("".join(f"{value:19.12E}" for value in row) for row in rows)
                file.write(
                    f"G{i + 1:02d} {_calendar(gps)[0]:%Y %m %d %H %M} 00" + "\n    ".join(lines) + "\n"
                )

"""Run the filter on simulated and real drives, and score it. The fusion benchmark uses these too."""

import json
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.core.estimates import History
from msnav.core.measurements import GnssFix, GnssVelocity, ImuSample, InitialState, SlamPose, WheelSpeed
from msnav.formats.config import load_settings
from msnav.formats.recording import open_recording
from msnav.fusion.navigator import Navigator
from msnav.fusion.sequencer import stream_of
from msnav.geometry import rotations, wgs84
from msnav.geometry.timescales import SECOND
from msnav.offline import process
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.stereo.bridge import PoseBridge

_FAULTS = {
    "gnss": ("latitude", 10 / 6.37e6),
    "gnss_velocity": ("velocity", np.array((2.0, 0.0, 0.0))),
    "odometer": ("speed", 2.0),
}


@dataclass
class Navigated:
    navigator: Navigator
    epochs: list
    fused: History
    smoothed: History | None

    @property
    def counts(self):
        return self.navigator.counts

    @property
    def seconds(self):
        stamps = self.fused.trajectory.stamps
        return (stamps - stamps[0]) / SECOND


def navigate(measurements, settings, sensors, smooth=False):
    navigator, epochs = Navigator(settings, frozenset(sensors), smooth), []
    for measurement in measurements:
        frame, new = navigator.frame, navigator.push(measurement)
        if navigator.frame != frame:
            epochs.clear()
        epochs += new
    epochs += navigator.flush()
    smoothed = navigator.smoothed() if smooth else None
    return Navigated(navigator, epochs, History.of([epoch.fused for epoch in epochs]), smoothed)


def simulate(scenario="street", seed=0, **changes):
    """IMU and GNSS, and whatever else ``changes`` fits."""
    return Simulation(
        load_scenario(scenario, **{"lidar": None, "stereo": None, "odometer": None} | changes), seed
    )


def measurements_of(simulation):
    """Its measurements, with stereo poses taken through the bridge."""
    settings = load_settings(None, simulation.config)
    camera = settings.stereo.body_from_camera
    bridge = PoseBridge("stereo", camera.pose, settings.bridge) if camera else None
    return [bridge.push(m) if isinstance(m, SlamPose) else m for m in simulation.measurements()]


def faulty(simulation, sensor, kind, first_s, last_s, size=1.0):
    """Its measurements, with a "step", a "ramp" or a "freeze" in one sensor for a while.

    At ``size`` 1 a step is 10 m or 2 m/s, and a ramp gets that far in 10 s.
    """
    held, spoilt = None, []
    for m in measurements_of(simulation):
        elapsed = (m.stamp - simulation.start) / SECOND - first_s
        if isinstance(m, ImuSample | InitialState) or stream_of(m) != sensor or elapsed > last_s - first_s:
            pass
        elif elapsed < 0:
            held = m
        elif kind == "freeze":
            m = replace(held, stamp=m.stamp)
        else:
            share = size * (elapsed / 10 if kind == "ramp" else 1.0)
            field, unit = _FAULTS[sensor]
            m = replace(m, **{field: getattr(m, field) + share * unit})
        spoilt.append(m)
    return spoilt


def knocked(simulation, rate):
    """Its measurements, with a false yaw rate added from 30 to 31 s."""
    return [
        replace(m, angular_rate=m.angular_rate + np.array((0, 0, rate)))
        if isinstance(m, ImuSample) and 30 <= (m.stamp - simulation.start) / SECOND < 31
        else m
        for m in measurements_of(simulation)
    ]


def fly(simulation, layer=None, measurements=None, smooth=False, sensors=None):
    settings = load_settings(None, simulation.config, layer or {})
    return navigate(
        measurements or measurements_of(simulation), settings, sensors or simulation.sensors, smooth
    )


def fly_with_scans(simulation):
    """Through the front ends too, as ``msnav run`` does."""
    span, settings = (simulation.start, simulation.start + 1), load_settings(None, simulation.config)
    parts = {"sensors": simulation.sensors, "measurements": simulation.measurements}
    return process(SimpleNamespace(name="simulated", settings=settings, span=span, counts=Counter(), **parts))


def errors(simulation, history):
    """(n, 3, 3): the position, velocity and attitude errors, in map axes."""
    track = history.trajectory
    truth = simulation.state_at(track.stamps)
    turn = (Rotation.from_matrix(truth.rotations) * track.rotations.inv()).as_rotvec()
    return np.stack((truth.positions - track.positions, truth.velocities - history.velocities, turn), axis=1)


def nees(simulation, history):
    """(n, 3): the normalised errors squared of position, velocity and attitude, per degree of freedom."""
    error = errors(simulation, history)[..., None]
    return (error * np.linalg.solve(history.covariances[:, :3], error)).sum(axis=(2, 3)) / 3


def within_3_sigma(simulation, history):
    """The share of epochs at which all three position errors are within their bounds."""
    return (np.abs(errors(simulation, history)[:, 0]) <= 3 * history.sigmas[:, 0]).all(axis=1).mean()


def rms(vectors):
    return float(np.sqrt((np.asarray(vectors) ** 2).sum(axis=-1).mean()))


def monte_carlo(seeds, **changes):
    """Mean NEES, forward and smoothed, from starts that are off by the sigmas that the filter is told."""
    sigma = {"position_m": 0.1, "velocity_m_s": 0.1, "tilt_deg": 0.3, "heading_deg": 1.0}
    found = []
    for seed in seeds:
        simulation, rng = simulate(seed=seed, **changes), np.random.default_rng(seed)
        start, *rest = measurements_of(simulation)
        tipped = rotations.from_rotvec(rng.normal(0, np.radians((0.3, 0.3, 1.0)))) @ start.attitude
        start = replace(start, attitude=tipped, velocity=start.velocity + rng.normal(0, 0.1, 3))
        run = fly(simulation, {"fusion": {"start_sigma": sigma}}, [start, *rest], smooth=True)
        found.append([nees(simulation, history)[20:].mean(axis=0) for history in (run.fused, run.smoothed)])
    return np.mean(found, axis=0)


def against_fixes(history, frame, fixes):
    """Position errors and sigmas at those fixes that the history covers."""
    stamps = np.array([fix.stamp for fix in fixes])
    places = frame.from_geodetic(*np.array([(f.latitude, f.longitude, f.height) for f in fixes]).T)
    covered = history.trajectory.covers(stamps)
    nearest = np.searchsorted(history.trajectory.stamps, stamps[covered])
    return history.trajectory.at(stamps[covered]).positions - places[covered], history.sigmas[nearest, 0]


def rtk_car_outages(data, first_s):
    """Errors and sigmas, forward and smoothed, at the fixes withheld for 15 s of every minute."""
    recording = open_recording(None, imu=data / "rtk_car/imu.csv", gnss=data / "rtk_car/gnss.pos")
    spans = [(start, start + 15) for start in range(first_s, 530, 60)]
    measurements = list(recording.measurements())
    run = navigate(measurements, load_settings(None, {"gnss": {"outages_s": spans}}), recording.sensors, True)
    fixes = [m for m in measurements if isinstance(m, GnssFix)]
    withheld = [f for f in fixes if any(a <= (f.stamp - fixes[0].stamp) / SECOND < b for a, b in spans)]
    return [against_fixes(history, run.navigator.frame, withheld) for history in (run.fused, run.smoothed)]


def platform_errors(data, name, outage_s):
    """A real recording with GNSS withheld again and again, or not at all.

    Gives the run and, forward and smoothed, the horizontal RMSE at the withheld fixes and the share of them
    within 3 sigma. The fixes' own sigma counts in that.
    """
    folder = data / "platforms" / name
    case = json.loads((folder / "case.json").read_text())
    first, last = case["outages_within_s"]
    starts = range(first, last - outage_s + 1, max(45, 2 * outage_s)) if outage_s else ()
    spans = [(start, start + outage_s) for start in starts]
    with tempfile.TemporaryDirectory() as scratch:
        config = Path(scratch, "config.yaml")
        config.write_text(json.dumps(case["settings"] | {"gnss": {"outages_s": spans}}))
        recording = open_recording(None, config, imu=folder / "imu.csv", gnss=folder / "gnss.pos")
    run, fixes = process(recording, smooth=True), [m for m in recording.measurements() if type(m) is GnssFix]
    covered = run.fused.trajectory.covers(np.array([fix.stamp for fix in fixes]))
    scored = [
        fix
        for fix, inside in zip(fixes, covered, strict=True)
        if inside and any(a < (fix.stamp - fixes[0].stamp) / SECOND < b - 0.3 for a, b in spans or [(5, 1e9)])
    ]
    own, found = np.sqrt([fix.covariance.diagonal()[:2] for fix in scored]), []
    for history in (run.fused, run.smoothed):
        error, sigma = (part[:, :2] for part in against_fixes(history, run.frame, scored))
        found.append((rms(error), (np.abs(error) <= 3 * np.hypot(sigma, own)).all(axis=1).mean()))
    return run, *found


def highway_drift(data):
    """comma2k19's minute with GNSS withheld after 20 s: the horizontal drift and the distance since then."""

    def load(name):
        return np.load(data / "highway_odometer" / name)

    def series(name):
        stamps = (
            1_533_000_000 * SECOND + np.round(load(f"processed_log/{name}/t") * SECOND).astype(int)
        ).tolist()
        return zip(stamps, load(f"processed_log/{name}/value"), strict=True)

    flu = np.array((1.0, -1.0, -1.0))
    pairs = zip(series("IMU/gyro"), series("IMU/accelerometer"), strict=True)
    measurements = [ImuSample(stamp, rate * flu, force * flu) for (stamp, rate), (_, force) in pairs]
    measurements += [WheelSpeed(stamp, float(value[0])) for stamp, value in series("CAN/speed")]
    for stamp, (latitude, longitude, speed, _, height, bearing) in series("GNSS/live_gnss_ublox"):
        measurements.append(GnssFix(stamp, np.radians(latitude), np.radians(longitude), height, None))
        course = np.radians(bearing)
        measurements.append(
            GnssVelocity(stamp, speed * np.array((np.sin(course), np.cos(course), np.nan)), None)
        )
    settings = load_settings(None, {"gnss": {"outages_s": [(20, 100)]}})
    run = navigate(sorted(measurements, key=attrgetter("stamp")), settings, {"imu", "gnss", "odometer"})

    times = load("global_pose/frame_times")
    used = (times >= times[0] + 20) & (times < times[-1] - 0.2)
    stamps = 1_533_000_000 * SECOND + np.round(times[used] * SECOND).astype(int)
    truth = run.navigator.frame.from_geodetic(*wgs84.from_ecef(*load("global_pose/frame_positions")[used].T))
    error = (run.fused.trajectory.at(stamps).positions - truth)[:, :2]
    return np.linalg.norm(error[-1] - error[0]), np.linalg.norm(np.diff(truth, axis=0), axis=1).sum()


def at_rest(seconds, start=1_700_000_000 * SECOND, rate_hz=100, latitude=0.9):
    """What a perfect IMU reads when it stands level, facing east: its given start, then its samples."""
    rate = wgs84.EARTH_RATE * np.array((0.0, np.cos(latitude), np.sin(latitude)))
    force = np.array((0.0, 0.0, wgs84.normal_gravity(latitude, 0.0)))
    samples = [
        ImuSample(start + k * SECOND // rate_hz, rate, force) for k in range(int(seconds * rate_hz) + 1)
    ]
    return [InitialState(start, wgs84.LocalFrame(latitude, 0.1, 0.0), np.eye(3), np.zeros(3)), *samples]

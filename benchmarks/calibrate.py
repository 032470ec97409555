"""msnav calibrate against known mountings, on real and on simulated recordings.

Usage: MSNAV_TEST_DATA=DIR python benchmarks/calibrate.py [avia] [handheld] [car] [kitti] [antennas]
"""

from __future__ import annotations

import json
import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from kitti import DRIVES, files_of
from scipy.spatial.transform import Rotation
from tables import row, table

from msnav.calibration.quantity import Quantity
from msnav.calibration.workflow import RigEstimate, calibrate
from msnav.core.measurements import Measurement, Scan
from msnav.evaluation import assessment
from msnav.formats.recording import Recording, open_recording
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.jobs.calibrate.saved import with_findings
from msnav.offline import process
from msnav.settings import Settings
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))
import real_scans
from made_motions import recorded_imu

Case = tuple[str, dict[str, dict[str, Array | float]], RigEstimate]  # its name, the truths, the estimate

SEEDS = range(1, 6)
UNITS = {"rotation": np.degrees(1.0), "lever": 100.0, "offset": 1e3, "scale": 100.0}
HEADINGS = ("Rotation (deg)", "Lever arm (cm)", "Clock (ms)")


def error_of(kind: str, quantity: Quantity, truth: Array | float) -> tuple[Array, Array]:
    """The error and the sigma along each direction that was found."""
    if not quantity.found.any():
        return np.zeros(0), np.zeros(0)
    value = quantity.value
    error = Rotation.from_matrix(value @ truth.T).as_rotvec() if kind == "rotation" else value - truth
    return (quantity.spread.axes @ error)[quantity.found], quantity.spread.sigmas[quantity.found]


def cell(kind: str, quantity: Quantity, truth: Array | float) -> str:
    """The length of the error and, in brackets, of the sigmas."""
    error, sigma = (UNITS[kind] * np.linalg.norm(values) for values in error_of(kind, quantity, truth))
    some = "" if quantity.found.all() else f", {quantity.found.sum()} of 3 axes"
    return f"{error:.2f} ({sigma:.2f}){some}" if quantity.found.any() else "kept"


def calibrated(measurements: list[Measurement], settings: Settings, sensors: set[str]) -> RigEstimate:
    return calibrate(lambda: measurements, settings, frozenset(sensors), measurements[0].stamp)


def avia(data: Path) -> None:
    """Against the maker's figures: no rotation, and the lever arm in meta.json."""
    table("Sequence", "Turned by (deg)", "Shifted by (ms)", *HEADINGS, "CPU (s)")
    for name, seeds in (("avia_hku2", range(1, 11)), ("avia_hku1", (1,))):
        folder = data / "scans" / name
        scans, samples = real_scans.read_scans(folder), recorded_imu(folder)
        lever = np.array(json.loads((folder / "meta.json").read_text())["lidar_in_body_m"])
        for seed in seeds:
            turn, offset = Rotation.random(random_state=seed), np.random.default_rng(seed).uniform(-0.2, 0.2)
            moved = [
                Scan(scan.stamp - round(offset * SECOND), turn.inv().apply(scan.points), None)
                for scan in scans
            ]
            began = time.process_time()
            rig = calibrated(sorted(samples + moved, key=lambda m: m.stamp), Settings(), {"imu", "lidar"})
            truths = {"rotation": turn.as_matrix(), "lever": lever, "offset": offset}
            cells = [cell(kind, rig.sensors["lidar"].quantities[kind], truths[kind]) for kind in truths]
            given = f"{np.degrees(turn.magnitude()):.0f}", f"{-1e3 * offset:.0f}"
            row(name, *given, *cells, f"{time.process_time() - began:.0f}")


def simulated(cases: Iterable[Case]) -> None:
    scores: list[float] = []
    table("Case", "Sensor", *HEADINGS, "Scale (%)")
    for name, truths, rig in cases:
        for sensor, true in truths.items():
            found = rig.sensors[sensor].quantities
            row(
                name, sensor, *(cell(kind, found[kind], true[kind]) if kind in true else "" for kind in UNITS)
            )
            scores += [z for kind in true for z in np.divide(*error_of(kind, found[kind], true[kind]))]
    rms, worst = np.sqrt(np.mean(np.square(scores))), np.abs(scores).max()
    print(f"\n{len(scores)} errors over their sigmas: {rms:.2f} RMS, {worst:.1f} at worst")


def handheld() -> Iterator[Case]:
    """A VLP-16 at any angle, and a consumer IMU whose axes are 0.3 degrees out of true. Default settings."""
    for seed in SEEDS:
        for scene, duration in (("room", 30), ("corridor", 40)):
            rng, turn = np.random.default_rng(seed), Rotation.random(random_state=seed)
            lever, offset = rng.uniform(-0.2, 0.2, 3), rng.uniform(-0.2, 0.2)
            imu = {"clock_offset_s": offset, "gyro_cross_axis_deg": 0.3, "accel_cross_axis_deg": 0.3}
            mount = {"translation_m": lever.tolist(), "quaternion": turn.as_quat().tolist()}
            scenario = load_scenario(scene, duration_s=duration, imu=imu, lidar={"body_from_lidar": mount})
            rig = calibrated(list(Simulation(scenario, seed).measurements()), Settings(), {"imu", "lidar"})
            truths = {"rotation": turn.as_matrix(), "lever": lever, "offset": offset}
            yield f"{scene} {seed}", {"lidar": truths}, rig


def car() -> Iterator[Case]:
    """The street drive with RTK, wheels and a camera's poses. No mounting is given."""
    for seed in SEEDS:
        offset = np.random.default_rng(seed).uniform(-0.2, 0.2)
        scenario = load_scenario("street", imu={"preset": "consumer", "clock_offset_s": offset}, lidar=None)
        drive = Simulation(scenario, seed)
        camera = drive.stereo.body_from_camera
        truths = {
            "stereo": {"rotation": camera.rotation, "lever": camera.translation, "offset": offset},
            "gnss": {"lever": drive.gnss.lever_arms[0], "offset": offset},
            "odometer": {"offset": offset, "scale": 1.0 / (1.0 + drive.odometer.scale_error)},
        }
        yield (f"street {seed}", truths, calibrated(list(drive.measurements()), Settings(), drive.sensors))


def of_recording(recording: Recording) -> RigEstimate:
    return calibrate(recording.measurements, recording.settings, recording.sensors, recording.span[0])


def horizontal_rmse(recording: Recording) -> str:
    scored = assessment.assess(process(recording), recording.reference())
    return f"{assessment.accuracy(scored.errors, scored.sigmas)['fused']['horizontal_m']['rmse']:.2f}"


def kitti(data: Path) -> None:
    """Against KITTI's calibration and the preset's clock offset, and then a run with each."""
    table("Drive", "Sensor", *HEADINGS, "Run with KITTI's (m)", "With the found (m)")
    drives = {"0005": "2011_09_26/2011_09_26_drive_0005_sync"} | DRIVES
    for name, folder in drives.items():
        drive = data / "kitti" / folder
        files = files_of(drive, 100) if name in DRIVES else {}
        rig = of_recording(recording := open_recording(drive, **files))
        found = with_findings({}, rig, recording.settings)
        runs = [horizontal_rmse(recording), horizontal_rmse(open_recording(drive, **files, layer=found))]
        for sensor, estimate in rig.sensors.items():
            row(name, sensor, *(cell(kind, q, q.given) for kind, q in estimate.quantities.items()), *runs)


def antennas(data: Path) -> None:
    """Real IMUs and RTK fixes. No true value is known, so these are the saved values themselves."""
    table("Recording", *HEADINGS[1:])
    for folder in (data / "rtk_car", data / "platforms/walk", data / "platforms/kitti05"):
        case = json.loads((folder / "case.json").read_text()) if (folder / "case.json").exists() else {}
        recording = open_recording(
            None, imu=folder / "imu.csv", gnss=folder / "gnss.pos", layer=case.get("settings")
        )
        found = of_recording(recording).sensors["gnss"].quantities
        row(folder.name, *(cell(kind, quantity, 0.0) for kind, quantity in found.items()))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parts = {part.__name__: part for part in (avia, kitti, antennas)}
    simulations = {"handheld": handheld, "car": car}
    for name in sys.argv[1:] or [*parts, *simulations]:
        if name in simulations:
            simulated(simulations[name]())
        else:
            parts[name](Path(os.environ["MSNAV_TEST_DATA"]))

"""Speed of `msnav georeference` on 5 s of the simulated railway. Prints the table of docs/georeference.md."""

import tempfile
import time
from pathlib import Path

import numpy as np
from pyproj import Transformer

from msnav.formats.survey import crs, las
from msnav.formats.survey.scanner import open_scanner
from msnav.formats.survey.tracks import read_track
from msnav.geometry.timescales import SECOND
from msnav.jobs.georeference import georeference_file
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.survey.georeference import Georeferencer


def row(name, count, work):
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"| {name} | {count / wall / 1e6:.1f} | {count / cpu / 1e6:.1f} |", flush=True)


def write_inputs(folder):
    """A bag, the same points as LAS and CSV, and the trajectory as Inertial Explorer text."""
    sim = Simulation(load_scenario("railway", duration_s=5), 1)
    sim.write(folder)
    truth, start = sim.truth.trajectory, las.gps_seconds(sim.start, dated=False)
    latitude, longitude, height = sim.frame.to_geodetic(truth.positions)
    roll, pitch, yaw = truth.rotations.as_euler("xyz", degrees=True).T
    columns = [start + (truth.stamps - sim.start) / SECOND, *np.degrees([latitude, longitude]), height]
    names = "GPSTime Latitude Longitude H-Ell Roll Pitch Heading"
    np.savetxt(
        folder / "poses.txt", np.c_[(*columns, roll, -pitch, 90 - yaw)], "%.10f", header=names, comments=""
    )
    blocks = list(open_scanner(folder / "bag").blocks())
    seconds = np.concatenate([block.seconds + (block.zero - sim.start) / SECOND for block in blocks])
    points = np.concatenate([block.points for block in blocks]).astype(float)
    with las.CloudWriter(folder / "points.las", None, dated=False) as cloud:
        cloud.write(points, start + seconds)
    np.savetxt(
        folder / "points.csv",
        np.c_[start + seconds, points][::5],
        "%.6f",
        ",",
        header="time,x,y,z",
        comments="",
    )
    return sim.lidar.body_from_lidar, seconds, points


def main(folder):
    mount, seconds, points = write_inputs(folder)
    track = read_track(folder / "poses.txt")
    poses, utm = track.trajectory, crs.utm_at(track.frame)
    georeferencer, projection = Georeferencer(poses, mount), crs.Projection(track.frame, utm)
    georeferencer.place(seconds[:9], points[:9])  # loads the compiled code
    few, to_utm = slice(0, 250_000), Transformer.from_crs(4978, utm, always_xy=True)

    def ours():
        return projection.to_crs(georeferencer.place(seconds[few], points[few])[0])

    def peer():
        at = poses.at(poses.stamps[0] + np.round(seconds[few] * SECOND).astype(np.int64))
        placed = at.positions + at.rotations.apply(mount.apply(points[few]))
        return np.column_stack(to_utm.transform(*track.frame.ecef_from_local.apply(placed).T))

    print("| Million points a second | Of wall time | Of CPU time |\n|---|---|---|")
    row("In memory, to UTM", few.stop, ours)
    row("The same with SciPy's rotations and pyproj", few.stop, peer)
    for source, target in (
        ("bag", "las"),
        ("bag", "laz"),
        ("points.las", "las"),
        ("points.las", "laz"),
        ("points.csv", "las"),
    ):
        files = (folder / source, track.path, folder / f"cloud.{target}", folder / "config.yaml")
        name = f"{source.rpartition('.')[2].upper().replace('BAG', 'Bag')} to {target.upper()}"
        count = len(points) // (5 if source.endswith("csv") else 1)
        row(name, count, lambda files=files: georeference_file(*files, overwrite=True))
    print(f"\nThe first two differ by at most {1e3 * np.abs(ours() - peer()).max():.3f} mm.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))

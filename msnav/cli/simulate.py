"""msnav simulate"""

from pathlib import Path
from typing import Annotated

import typer

from msnav.cli import options


def simulate(
    scenario: Annotated[
        str,
        typer.Argument(
            help="demo, street, suburb, highway, tunnel, field, railway, room, corridor, stairwell, flight, "
            "or a YAML file."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for bag/, truth.tum and config.yaml.")],
    seed: Annotated[
        int, typer.Option(metavar="N", min=0, help="Decides the sensors' errors, not the scene.")
    ] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a drive with known truth, as a ROS 2 bag."""
    from msnav.cli.progress import progress_bar
    from msnav.formats.topics import sensor_list
    from msnav.results.folder import result_folder
    from msnav.simulation.drive import Simulation
    from msnav.simulation.scenario import load_scenario

    loaded = load_scenario(scenario)
    simulation = Simulation(loaded, seed)
    inputs = [*loaded.files, *filter(Path.is_file, [Path(scenario)])]
    with result_folder(out, inputs, overwrite) as folder, progress_bar("Simulating") as progress:
        simulation.write(folder.path, progress)
    print(f"Simulated {simulation.duration:.1f} s of {', '.join(sorted(simulation.sensors))} in {out}")
    profiler = loaded.lidar is not None and loaded.lidar.model == "profiler"  # it cannot give odometry
    sensors = f" --sensors {sensor_list(simulation.sensors - {'lidar'})}" if profiler else ""
    print(f"Next: msnav run {out / 'bag'}{sensors} --out {out / 'result'}")

"""msnav demo"""

import logging
import tempfile
from pathlib import Path

from msnav.cli import options

log = logging.getLogger("msnav.demo")


def demo(
    out: options.Out = Path("results/demo"),
    overwrite: options.Overwrite = False,
    network: options.Network = False,
) -> None:
    """Simulate a short street drive, fuse it and write a report. Nothing is downloaded."""
    from msnav.cli.live import live
    from msnav.cli.progress import progress_bar
    from msnav.cli.run import run
    from msnav.nodes.runtime.dds import ros_is_installed
    from msnav.results.folder import check_result_folder
    from msnav.simulation.drive import Simulation
    from msnav.simulation.scenario import load_scenario

    check_result_folder(out, (), overwrite)
    with tempfile.TemporaryDirectory(prefix="msnav-") as folder:
        drive = Path(folder, "demo")  # the result takes its name from this
        with progress_bar("Simulating a street") as progress:
            Simulation(load_scenario("demo")).write(drive, progress)
        log.info("The first run also compiles, for a minute or two.")
        if ros_is_installed():
            log.info("Fusing the drive in the ROS 2 node graph.")
            live(drive, out, rate=0.0, overwrite=overwrite, network=network)
        else:
            log.info("ROS 2 is not installed, so the offline runner fuses the drive, with the same result.")
            run(out, drive, overwrite=overwrite)

"""Draw docs/demo.png, the README's picture, from two of the demo report's plots."""

import io
import tempfile
from pathlib import Path

from PIL import Image

from msnav.evaluation import assessment
from msnav.formats.recording import open_recording
from msnav.offline import process
from msnav.results import charts, plots
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario

HEIGHT = 420

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        Simulation(load_scenario("demo")).write(Path(folder))
        recording = open_recording(Path(folder, "bag"))
        run = process(recording)
        assessed = assessment.assess(run, recording.reference())
    drawn = (
        charts.render(plots.scan, run.scan, form="png"),
        charts.render(plots.errors, assessed, recording.span[0], form="png"),
    )
    panels = [Image.open(io.BytesIO(png)).convert("RGB") for png in drawn]
    panels = [panel.resize((panel.width * HEIGHT // panel.height, HEIGHT), Image.LANCZOS) for panel in panels]
    picture = Image.new("RGB", (sum(panel.width for panel in panels), HEIGHT), "white")
    picture.paste(panels[0], (0, 0))
    picture.paste(panels[1], (panels[0].width, 0))
    picture.quantize(128).save(Path(__file__).parents[1] / "docs/demo.png", optimize=True)

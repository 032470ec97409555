"""Small simulated surveys for the tests of the adjustment."""

from collections import Counter
from types import SimpleNamespace

import numpy as np

from msnav.formats.config import load_settings
from msnav.jobs.adjust.start import smooth
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario
from msnav.survey.adjust.observations import Gatherer, Survey


def suburb(seconds, seed=0, **overrides):
    return Simulation(load_scenario("suburb", duration_s=seconds, **overrides), seed)


def smoothed(simulation, settings):
    """The survey as the command would start it, with the filter's own heading."""
    recording = SimpleNamespace(
        name="simulated",
        settings=settings,
        sensors=frozenset({"imu", "gnss"}),
        span=(simulation.start, simulation.start + int(simulation.duration * 1e9)),
        counts=Counter(),
        measurements=simulation.measurements,
    )
    return smooth(recording, Counter())


def from_truth(simulation, *layers):
    """A survey that starts from the true trajectory, and its settings. It spares a test the filter."""
    settings, gatherer = load_settings(None, simulation.config, *layers), Gatherer()
    for measurement in (*simulation.imu.samples(), *simulation.gnss.measurements()):
        gatherer.add(measurement)
    fixes = gatherer.fixes(simulation.start, simulation.frame, settings.gnss)
    imu = gatherer.imu(simulation.start)
    return Survey(simulation.frame, simulation.truth.trajectory, 0.0, imu, fixes), settings


def errors(simulation, trajectory, frame=None):
    """(n,) metres and (n,) degrees from the truth."""
    truth = simulation.state_at(trajectory.stamps, frame)
    turns = type(trajectory.rotations).from_matrix(truth.rotations).inv() * trajectory.rotations
    return np.linalg.norm(trajectory.positions - truth.positions, axis=1), np.degrees(turns.magnitude())


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))

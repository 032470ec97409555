"""``msnav allan``, from the input file to the result folder."""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from msnav.errors import InputError
from msnav.formats.config import dump_layer
from msnav.formats.recording import open_recording
from msnav.ins.error_model import DEG_PER_HOUR, MICRO_G
from msnav.results import charts
from msnav.results.folder import result_folder
from msnav.results.page import Page
from msnav.survey.adjust.allan import SHORTEST_S, Analysis, analyse, longest_rest
from msnav.survey.adjust.factors.inertial import DEG_RT_H
from msnav.survey.adjust.observations import Gatherer

log = logging.getLogger("msnav.allan")

_UNITS = np.repeat((DEG_PER_HOUR, MICRO_G), 3)
_HEADER = "tau_s," + ",".join(
    f"{name}_{axis}_{unit}" for name, unit in (("gyro", "deg_h"), ("accel", "ug")) for axis in "xyz"
)
_LEAST_NOISE = 1e-6  # in the settings' units, which must be above zero
_FEWEST_SAMPLES = 100


def analyse_recording(
    input: Path | None, imu: Path | None, config: Path | None, out: Path, overwrite: bool
) -> str:
    """Write the result folder, and return the settings as YAML."""
    with result_folder(out, (input, imu, config), overwrite) as folder:
        recording, gatherer = open_recording(input, config, "imu", imu), Gatherer()
        for measurement in recording.measurements():
            gatherer.add(measurement)
        whole = gatherer.imu()
        rest = longest_rest(whole)
        duration = float(np.ptp(rest.times)) if len(rest.times) else 0.0
        if duration < SHORTEST_S or len(rest.times) < _FEWEST_SAMPLES:
            raise InputError(
                f"{imu or input}: the IMU is at rest for {duration:.0f} s and {len(rest.times)} "
                f"samples at most. Record it standing still: {SHORTEST_S:.0f} s give the white noise, "
                "and hours the bias."
            )
        if len(rest.times) < len(whole.times):
            log.info("The IMU is at rest from %.0f to %.0f s. Only that is used.", *rest.times[[0, -1]])
        analysis = analyse(rest, recording.settings.imu.bias_correlation_s)
        text = dump_layer({"imu": _settings(analysis)})
        folder.write_text("imu.yaml", text)
        table = np.column_stack((analysis.taus, analysis.deviations / _UNITS))
        np.savetxt(folder.path / "allan.csv", table, "%.6g", ",", header=_HEADER, comments="")
        page = Page(f"Allan deviation of {recording.name}", f"{duration:.0f} s at rest")
        page.section("Curves", "Dots are measured. Lines are the fitted white noise and wandering bias.")
        page.picture(charts.render(_curves, analysis), "Allan deviation of each axis")
        page.section("Settings", "Each is the RMS of three axes.")
        page.bullets([line.strip() for line in text.splitlines()[1:]] + folder.notes)
        page.write(folder.path / "report.html")
    return text


def _settings(analysis: Analysis) -> dict[str, float]:
    found = {}
    for name, model, noise, bias in (
        ("gyro", analysis.gyro, ("deg_rt_h", DEG_RT_H), ("deg_h", DEG_PER_HOUR)),
        ("accel", analysis.accel, ("ug_rt_hz", MICRO_G), ("ug", MICRO_G)),
    ):
        found[f"{name}_noise_{noise[0]}"] = max(np.sqrt(np.mean(model.densities**2)) / noise[1], _LEAST_NOISE)
        if model.shows_wander:
            found[f"{name}_bias_stability_{bias[0]}"] = np.sqrt(np.mean(model.stabilities**2)) / bias[1]
        else:
            log.warning("The recording is too short to show the %s bias wander, so that is left out.", name)
    if any("stability" in key for key in found):
        found["bias_correlation_s"] = analysis.gyro.correlation_s
        if not analysis.shows_correlation:
            log.info(
                "The recording does not show the correlation time. The stabilities hold for the given one."
            )
    return {key: float(f"{value:.3g}") for key, value in found.items()}


def _curves(analysis: Analysis) -> Figure:
    figure, panels = charts.panels(("Gyro (deg/h)", "Accelerometer (micro-g)"), 2, "Averaging time (s)", 3.6)
    fitted = np.hstack([model.deviations(analysis.taus) for model in (analysis.gyro, analysis.accel)])
    for i, colour in enumerate((charts.BLUE, charts.ORANGE, charts.GREEN) * 2):
        panel, (dots, line) = panels[i // 3], np.maximum((analysis.deviations[:, i], fitted[:, i]), 1e-12)
        panel.loglog(analysis.taus, dots / _UNITS[i], ".", color=colour, label="xyz"[i % 3])
        panel.loglog(analysis.taus, line / _UNITS[i], color=colour, linewidth=0.8)
        for axis in (panel.xaxis, panel.yaxis):  # plain numbers, as the house style has no math text
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    charts.legend(figure, panels[0])
    return figure

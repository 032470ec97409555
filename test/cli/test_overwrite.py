"""A user's files survive --overwrite, in every command that has it. Each runs twice on a tiny input."""

import inspect
import json
from importlib import import_module

import numpy as np
import pytest
from made_railway import strew, write_pass
from typer.testing import CliRunner

from msnav.cli.main import COMMANDS, build_app
from msnav.formats.survey import yolo
from msnav.simulation import scenario
from msnav.simulation.drive import Simulation

# The arguments, and one file that the command writes.
CASES = {
    "demo": ("--out {out}", "config.yaml"),
    "run": ("--imu {at}/imu.csv --out {out}", "config.yaml"),
    "live": ("{at}/rail/bag --sensors imu --rate 0 --out {out}", "config.yaml"),
    "convert": ("--imu {at}/imu.csv {out}", "msnav.yaml"),
    "inspect": ("--imu {at}/imu.csv --write-config {out}/my.yaml", "my.yaml"),
    "simulate": ("{at}/drive.yaml --out {out}", "bag/msnav.yaml"),
    "calibrate": ("{at}/drive/bag --sensors imu,gnss --out {out}", "config.yaml"),
    "map": ("{at}/room/bag --out {out}", "map.yaml"),
    "georeference": ("{at}/rail/bag --trajectory {at}/rail/truth.tum --out {out}/my.las", "my.las"),
    "align": (
        "--source {cloud} --reference {cloud} --trajectory {poses} --method rigid --out {out}",
        "cloud.laz",
    ),
    "mileage": ("{at}/rail/bag --spacing 0.6 --out {out}", "points.laz"),
    "fasteners": ("{at}/images --out {out}", "a.txt"),
    "adjust": ("{at}/drive/bag --sensors imu,gnss --out {out}", "calibration.yaml"),
    "allan": ("--imu {at}/imu.csv --out {out}", "imu.yaml"),
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    at = tmp_path_factory.mktemp("inputs")
    samples = np.random.default_rng(0).normal((0, 0, 9.81, 0, 0, 0), 1e-4, (1100, 6))
    table = np.c_[1.7e9 + np.arange(1100) / 50, samples]
    np.savetxt(at / "imu.csv", table, "%.6f", ",", header="time,ax,ay,az,wx,wy,wz", comments="")
    (at / "drive.yaml").write_text("{base: suburb, duration_s: 12, lidar: null}")
    Simulation(scenario.load_scenario(str(at / "drive.yaml"))).write(at / "drive")
    Simulation(scenario.load_scenario("railway", duration_s=0.8)).write(at / "rail")
    Simulation(scenario.load_scenario("room", duration_s=2)).write(at / "room")
    yolo.write_image(at / "images/a.png", np.zeros((64, 64, 3), np.uint8))
    made = write_pass(at / "pass", strew(20, 1, 20))
    return {"at": at, "cloud": made.cloud, "poses": made.trajectory}


def test_every_command_with_the_flag_has_a_case():
    commands = {name: getattr(import_module(f"msnav.cli.{name}"), name) for name in COMMANDS}
    assert {n for n, f in commands.items() if "overwrite" in inspect.signature(f).parameters} == set(CASES)


@pytest.mark.parametrize("command", CASES)
def test_a_users_files_survive(command, inputs, tmp_path, monkeypatch, request):
    monkeypatch.setattr("msnav.results.charts.render", lambda *arguments: b"")
    if command == "live":
        request.getfixturevalue("ros")
    if command == "demo":  # a short one, through the offline runner
        short = scenario.load_scenario("demo", duration_s=1, lidar=None)
        monkeypatch.setattr(scenario, "load_scenario", lambda name: short)
        monkeypatch.setattr("msnav.nodes.runtime.dds.ros_is_installed", lambda: False)
    (arguments, name), out = CASES[command], tmp_path / "out"
    words = [command, *(word.format(out=out, **inputs) for word in arguments.split()), "--overwrite"]
    assert CliRunner().invoke(build_app(), words, catch_exceptions=False).exit_code == 0
    edited = (out / name).read_bytes() + b"# edited\n"
    (out / name).write_bytes(edited)
    own = [out / "lidar.tum", (out / name).with_name("notes.md")]
    for path in own:
        path.write_text("mine")
    assert CliRunner().invoke(build_app(), words, catch_exceptions=False).exit_code == 0
    assert [path.read_text() for path in own] == ["mine"] * 2
    assert [path.read_bytes() for path in (out / "kept").rglob("*") if path.is_file()] == [edited]
    assert (out / name).read_bytes() != edited
    if command not in ("inspect", "georeference"):
        metrics = json.loads((out / "metrics.json").read_text())
        assert {"format_version", "msnav_version", "notes"} <= set(metrics)
        assert metrics["timing_ms"]["total"] > 0

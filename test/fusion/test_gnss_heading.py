"""A two-antenna heading, from the message to the filter. The drives are simulated."""

import math
from operator import attrgetter

import made_inputs as made
import numpy as np
import pytest
from navigating import at_rest, errors, fly, measurements_of, navigate, simulate

from msnav.core.measurements import GnssFix, GnssHeading
from msnav.formats.config import load_settings
from msnav.formats.conversion import write_bag
from msnav.formats.drop_log import DropLog
from msnav.formats.recording import open_recording
from msnav.formats.text.nmea import read_nmea
from msnav.geometry import rotations
from msnav.geometry.timescales import SECOND


def parked(yaw_deg, **gnss):
    """Facing east for 8 s, with no given start."""
    start, *samples = at_rest(8)
    rng, place, stamps = np.random.default_rng(0), start.frame, [sample.stamp for sample in samples[::10]]
    fixes = [GnssFix(t, place.latitude, place.longitude, 0.0, 0.02**2 * np.eye(3)) for t in stamps]
    headings = [GnssHeading(t, math.radians(yaw_deg + rng.normal(0, 0.2))) for t in stamps]
    measurements = sorted([*samples, *fixes, *headings], key=attrgetter("stamp"))
    run = navigate(measurements, load_settings(None, {"gnss": gnss}), {"imu", "gnss"})
    yaw = rotations.to_rpy(run.epochs[-1].fused.pose.rotation)[2]
    return math.degrees(yaw), math.degrees(run.fused.sigmas[-1, 2, 2]), run.counts


@pytest.mark.parametrize("offset", [0, 90, 180])
def test_a_parked_vehicle_gets_its_heading_and_a_mounting_error_is_not_averaged_away(offset):
    yaw, sigma, counts = parked(offset + 0.8, heading_offset_deg=offset)
    assert yaw == pytest.approx(0.8, abs=0.5) and sigma == pytest.approx(1.0, abs=0.05)
    assert counts["gnss_heading.fused"] > 70


def test_without_its_offset_it_is_not_used_and_that_is_said(caplog):
    _, sigma, _ = parked(90)
    assert sigma > 30 and "set gnss.heading_offset_deg" in caplog.text


@pytest.mark.parametrize("mistake", ["none", "sideways", "clockwise"])
def test_on_a_drive_it_helps_or_a_mistake_is_named(caplog, mistake):
    simulation = simulate(duration_s=25)
    _, *measurements = measurements_of(simulation)
    stamps = np.array([item.stamp for item in measurements if isinstance(item, GnssFix)])
    forward = simulation.state_at(stamps).rotations[:, :, 0]
    yaws = np.arctan2(forward[:, 1], forward[:, 0]) + np.random.default_rng(0).normal(0, 0.004, len(stamps))
    yaws = {"none": yaws, "sideways": yaws + math.pi / 2, "clockwise": math.pi / 2 - yaws}[mistake]
    measurements += map(GnssHeading, stamps.tolist(), yaws.tolist())
    run = fly(simulation, {"gnss": {"heading_offset_deg": 0}}, sorted(measurements, key=attrgetter("stamp")))
    assert ("heading disagrees" in caplog.text) == (mistake != "none")
    if mistake == "none":
        later = run.seconds > 2
        miss, sigma = np.abs(errors(simulation, run.fused)[later, 2, 2]), run.fused.sigmas[later, 2, 2]
        assert miss.max() < math.radians(1.0) and (miss < 3 * sigma).all()


@pytest.mark.parametrize(
    ("kind", "axes", "expected"),
    [("sensor_msgs/Imu", "enu", 30), ("geometry_msgs/QuaternionStamped", "ned", 60)],
)
def test_a_topic_is_read_and_survives_conversion(tmp_path, kind, axes, expected):
    message, unsolved = made.message(kind, made.T0 + SECOND), made.message(kind)
    q = message.orientation if kind.endswith("Imu") else message.quaternion
    q.x, q.y, q.z, q.w = rotations.to_quaternion(rotations.from_rpy(0.0, 0.1, math.radians(30)))
    entries = [("/fix", made.T0, made.fix()), ("/heading", made.T0, unsolved), *made.imu_run()]
    bag = made.mcap_file(tmp_path / "a.mcap", [*entries, ("/heading", made.T0 + SECOND, message)])
    assert not made.of_kind(open_recording(bag), GnssHeading)  # its name says nothing of its axes
    config = made.config_file(
        tmp_path, input={"topics": {"gnss_heading": "heading"}, "gnss_heading_axes": axes}
    )
    write_bag(open_recording(bag, config), tmp_path / "converted", config)
    for recording in (open_recording(bag, config), open_recording(tmp_path / "converted")):
        [heading] = made.of_kind(recording, GnssHeading)
        assert math.degrees(heading.yaw) == pytest.approx(expected)


def test_hdt_belongs_to_the_fix_before_it(tmp_path):
    gga = "GPGGA,12000{}.00,4800.000,N,01100.000,E,4,12,0.8,500.0,M,47.0,M,,"
    bodies = [
        gga.format(0),
        "GPHDT,120.5,T",
        "GPHDT,121.5,T",
        gga.format(1),
        "GPHDT,,T",
        gga.format(2),
        "HEHDT,0.0,T",
    ]
    (tmp_path / "log").write_text("".join(made.nmea_sentence(body).strip() + "\n" for body in bodies))
    first, *rest = read_nmea(tmp_path / "log", DropLog(), made.T0)
    headings = [(h.stamp - first.stamp, math.degrees(h.yaw)) for h in rest if isinstance(h, GnssHeading)]
    assert np.array(headings) == pytest.approx(np.array([(0, -30.5), (2 * SECOND, 90.0)]))

"""200 m with no GNSS, a good IMU and an odometer, and a target 5 m to the side every 100 m."""

from operator import attrgetter

import numpy as np
import pytest
from navigating import fly, simulate

from msnav.fusion.aids.control import ControlPoint
from msnav.geometry.timescales import SECOND

ARM = np.array((-0.5, 5.0, 1.0))
LOOSE_START = {"fusion": {"start_sigma": {"position_m": 1.0, "heading_deg": 0.5, "velocity_m_s": 0.1}}}


@pytest.fixture(scope="module")
def drive():
    changes = {"duration_s": 41, "route": {"speed_m_s": 5}, "imu": {"rate_hz": 50}}
    simulation = simulate("railway", gnss=None, odometer={"fixed_scale_percent": 1}, **changes)
    start, *rest = simulation.measurements()
    start.velocity = start.velocity + np.array((0.05, 0.03, 0.0))
    return simulation, [start, *rest]


def run(drive, seconds, blunder=None):
    simulation, measurements = drive
    stamps = simulation.start + (np.array(seconds) * SECOND).astype(np.int64)
    body = simulation.state_at(stamps)
    places = body.positions + body.rotations @ ARM
    if blunder is not None:
        places[blunder, 2] += 3.0
    points = [
        ControlPoint(int(stamp), ARM, simulation.frame.to_geodetic(place), 0.005)
        for stamp, place in zip(stamps, places, strict=True)
    ]
    merged = sorted(measurements + points, key=attrgetter("stamp"))
    flown = fly(simulation, LOOSE_START, merged, smooth=True, sensors=simulation.sensors | {"control"})
    true = simulation.state_at(flown.fused.trajectory.stamps).positions
    return flown, [history.trajectory.positions - true for history in (flown.fused, flown.smoothed)]


def test_the_smoother_holds_centimetres_between_control_points_and_beats_the_filter(drive):
    flown, (filtered, smoothed) = run(drive, (0.513, 20.377, 40.501))
    assert flown.counts["control.fused"] == 3
    assert np.linalg.norm(smoothed, axis=1).max() < 0.02
    assert np.linalg.norm(filtered, axis=1).max() > 0.1
    assert (abs(smoothed) < 3 * flown.smoothed.sigmas[:, 0]).all()


def test_a_blunder_is_rejected(drive):
    flown, (_, smoothed) = run(drive, (0.513, 20.377, 30.0, 40.501), blunder=2)
    assert (flown.counts["control.fused"], flown.counts["control.rejected"]) == (3, 1)
    assert np.linalg.norm(smoothed, axis=1).max() < 0.02

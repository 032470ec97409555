import numpy as np
import pytest

from msnav.core.estimates import History
from msnav.errors import InputError
from msnav.geometry import rotations
from msnav.geometry.trajectory import Trajectory
from msnav.survey.mileage.travel import measure_travel

SECONDS = np.arange(0.0, 30.0, 0.05)
STAMPS = 10**18 + np.round(SECONDS * 1e9).astype(np.int64)
SPEEDS = 4.0 + np.sin(SECONDS / 2)
DISTANCES = 4.0 * SECONDS + 2.0 - 2.0 * np.cos(SECONDS / 2)


def history(speeds, attitude, first=0):
    """Eastward, from the epoch `first` on."""
    count, zeros = len(speeds) - first, np.zeros((len(speeds) - first, 3))
    track = Trajectory.from_matrices(STAMPS[first:], zeros, np.tile(attitude, (count, 1, 1)))
    covariances = np.tile(0.05**2 * np.eye(3), (count, 5, 1, 1))
    return History(track, np.outer(speeds[first:], (1, 0, 0)), zeros, zeros, zeros, covariances)


@pytest.mark.parametrize("factor", (0.0, 0.95, 1.3))
def test_the_imu_carries_the_distance_through_a_slip(factor):
    wheel = SPEEDS * np.where(abs(SECONDS - 11) < 1, factor, 1.0)
    wheel += np.random.default_rng(0).normal(0.0, 0.01, len(wheel))
    travel = measure_travel(history(SPEEDS, np.eye(3)), STAMPS, wheel, None)
    assert np.ptp((travel.distances - DISTANCES)[abs(SECONDS - 11) < 2]) < 0.01
    slack, variance = travel.errors_between(np.array((0.0, 35.0, 55.0, 110.0)))
    assert slack == pytest.approx((0.0, 0.12, 0.0), abs=0.02)
    assert variance.sum() == pytest.approx(0.01**2 * 0.05 * 27, rel=0.3)


def test_the_distance_counts_from_before_the_filter_starts():
    travel = measure_travel(history(SPEEDS, np.eye(3), first=40), STAMPS, SPEEDS, None)
    assert travel.at(STAMPS) == pytest.approx(DISTANCES, abs=0.002)


def test_a_survey_in_reverse_with_a_turned_imu_finds_the_vehicles_axes():
    attitude = rotations.from_rpy(0.3, 0.1, 2.0)
    travel = measure_travel(history(-SPEEDS, attitude), STAMPS, -SPEEDS, None)
    assert travel.sense == -1
    assert travel.distances == pytest.approx(DISTANCES, abs=0.002)
    assert travel.body_from_vehicle.rotation == pytest.approx(attitude.T)


def test_a_vehicle_that_stands_is_refused():
    with pytest.raises(InputError, match="odometer"):
        measure_travel(history(0 * SPEEDS, np.eye(3)), STAMPS, 0 * SPEEDS, None)

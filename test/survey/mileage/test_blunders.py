"""Control points and plates that are left out in turn, on a made traverse of 300 m along a curve."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from msnav.geometry.pose import Pose
from msnav.geometry.trajectory import Trajectory
from msnav.geometry.wgs84 import LocalFrame
from msnav.ins.settings import ImuSettings
from msnav.survey.mileage.blunders import LeftOutMisfits, find_blunders
from msnav.survey.mileage.chainage import Plate, find_chainage
from msnav.survey.mileage.notation import Mileage
from msnav.survey.mileage.targets import Target
from msnav.survey.mileage.travel import Travel
from msnav.survey.mileage.traverse import check_control

FRAME, RADIUS = LocalFrame(0.9, 0.1, 50.0), 900.0
DISTANCES = np.arange(0.0, 300.1, 0.5)
STAMPS = (DISTANCES * 2e8).astype(np.int64)
TRAVEL = Travel(STAMPS, DISTANCES, 0 * DISTANCES, 0 * DISTANCES, 1.0, Pose.identity())
FOG = ImuSettings(gyro_noise_deg_rt_h=0.005, gyro_bias_deg_h=0.02, gyro_bias_stability_deg_h=0.01)
TURNS = Rotation.from_rotvec(np.outer(DISTANCES / RADIUS, (0, 0, 1)))
PLACES = TURNS.apply((0, -RADIUS, 0)) + np.array((0, RADIUS, 0))


def chainage_of(plates=((0, 0.0),), sleepers=None):
    sleepers = np.arange(0.3, 300, 0.6) if sleepers is None else sleepers
    known = [Plate(round(at * 2e8), Mileage(1000.0 + stated)) for at, stated in plates]
    return find_chainage(np.c_[sleepers, 0 * sleepers + 0.75], TRAVEL, known, 0.6, False)


def verdicts_of(count, wrong=0, by=(0, 0, 0), seed=0, imu=FOG):
    """The traverse starts with a heading that is 2 degrees off, and the IMU is mounted askew."""
    rows, rng = np.linspace(4, len(STAMPS) - 5, count).astype(int), np.random.default_rng(seed)
    arms = np.c_[np.zeros(count), rng.choice((-3, 3), count), np.ones(count)]
    surveyed = PLACES[rows] + TURNS[rows].apply(arms) + rng.normal(0, 0.004, (count, 3))
    surveyed[wrong] += by
    askew, off = (
        Rotation.from_euler("yz", (0.5, 0.7), degrees=True),
        Rotation.from_euler("z", 2, degrees=True),
    )
    targets = [
        Target(str(row), int(STAMPS[row]), FRAME.to_geodetic(place), 0.01, askew.inv().apply(arm))
        for row, place, arm in zip(rows, surveyed, arms, strict=True)
    ]
    track = Trajectory(STAMPS, off.apply(PLACES), (off * TURNS * askew).as_quat())
    return check_control(targets, track, FRAME, TRAVEL, chainage_of(), Pose.identity(), imu)


def states(verdicts):
    return [verdict.state for verdict in verdicts]


@pytest.mark.parametrize("count", (4, 7))
@pytest.mark.parametrize("axis", range(3))
def test_a_blunder_of_10_cm_is_named_wherever_it_is(count, axis):
    for wrong in range(count):
        verdicts = verdicts_of(count, wrong, 0.1 * np.eye(3)[axis], seed=wrong)
        assert states(verdicts) == ["blunder" if i == wrong else "checked" for i in range(count)]
        assert verdicts[wrong].miss == pytest.approx(-0.1 * np.eye(3)[axis][[1, 0, 2]], abs=0.025)


def test_sound_points_raise_no_alarm_and_a_poor_imu_checks_them_less():
    assert {state for seed in range(10) for state in states(verdicts_of(5, seed=seed))} == {"checked"}
    assert verdicts_of(5)[0].detectable_m < 0.1 < verdicts_of(5, imu=ImuSettings())[0].detectable_m


def test_two_points_are_unchecked_and_three_cannot_tell_which_is_wrong():
    assert states(verdicts_of(1)) == ["unchecked"]
    assert states(verdicts_of(2, 1, (0, 0, 1))) == ["unchecked"] * 2
    assert states(verdicts_of(3, 1, (0, 0, 1))) == ["suspect"] * 3


def test_the_miss_is_that_of_a_fit_without_the_point_and_two_blunders_go_in_turn():
    x, y = np.arange(12.0), np.random.default_rng(0).normal(0, 0.01, 12)
    y[[3, 8]] += (5.0, 0.2)
    free = np.c_[np.ones(12), x]
    verdicts = find_blunders(
        12, lambda kept: LeftOutMisfits(y[kept, None], 1e-4 * np.eye(len(kept)), free[kept])
    )
    assert [i for i, verdict in enumerate(verdicts) if verdict.state != "checked"] == [3, 8]
    others = ~np.isin(x, (3, 8, 5))
    assert verdicts[5].miss[0] == pytest.approx(y[5] - np.polyval(np.polyfit(x[others], y[others], 1), 5))


@pytest.mark.parametrize("by", (0.15, 100.0))
def test_a_wrong_plate_among_four_is_left_out(by):
    chainage = chainage_of([(5, 5), (100, 100 + by), (200, 200), (295, 295)])
    assert states(v for _, v in chainage.plates) == ["checked", "blunder", "checked", "checked"]
    assert chainage.at(DISTANCES) == pytest.approx(1000 + DISTANCES, abs=0.002)


def test_gaps_whose_errors_add_up_are_not_taken_for_a_wrong_plate():
    for seed in range(10):
        gaps = np.random.default_rng(seed).normal(0.6, 0.002, 495)
        chainage = chainage_of([(at, at) for at in (5, 100, 200, 290)], np.cumsum(gaps))
        assert {verdict.state for _, verdict in chainage.plates} == {"checked"}

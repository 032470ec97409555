"""Sleepers are laid at known places, and seen through an odometer that is 1 % long."""

import numpy as np
import pytest

from msnav.errors import InputError
from msnav.geometry.pose import Pose
from msnav.survey.mileage.chainage import Plate, find_chainage
from msnav.survey.mileage.notation import Mileage
from msnav.survey.mileage.travel import Travel

LENGTH = 400.0
TRUE = np.arange(0.0, LENGTH, 0.05)
TICKS_A_METRE = 200_000_000


def laid(*stretches):
    """From (count, spacing) pairs, and on at 0.6 m to the end."""
    places = 0.3 + np.cumsum(np.concatenate([np.full(n, gap) for n, gap in (*stretches, (700, 0.6))]))
    return places[places < LENGTH - 0.3]


def plate(at, text):
    return Plate(round(at * TICKS_A_METRE), Mileage.parse(text))


def survey(sleepers, seed=0, plates=None, spacing=0.6, descending=False, slip=None, false=(), walk=0.002):
    rng = np.random.default_rng(seed)
    slipped = np.interp(TRUE, slip[:2], (0.0, slip[2])) if slip else 0.0 * TRUE
    odometer = 1.01 * TRUE + slipped + np.cumsum(rng.normal(0.0, walk * 0.05**0.5, len(TRUE)))
    stamps = np.round(TRUE * TICKS_A_METRE).astype(np.int64)
    travel = Travel(stamps, odometer, 0.5 * abs(slipped), walk**2 * TRUE, 1.0, Pose.identity())
    shown = (sleepers + rng.normal(0.0, 0.005, len(sleepers)))[rng.random(len(sleepers)) > 0.1]
    rows = [(x + rng.normal(0.0, 0.005), y) for x in shown for y in (-0.75, 0.75) if rng.random() > 0.05]
    fasteners = np.array([*rows, *false]).reshape(-1, 2)
    fasteners[:, 0] = np.interp(fasteners[:, 0], TRUE, odometer)
    chainage = find_chainage(fasteners, travel, plates or [plate(0, "K0+0")], spacing, descending)
    return chainage, chainage.at(odometer)


def in_doubt(chainage, place):
    return [d for d in chainage.doubts if d.first <= 1.01 * place <= d.last]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("walk", "bound"), ((0.002, 0.03), (0.005, 0.05)), ids=("5 m/s", "walking"))
def test_even_track_is_measured_to_centimetres_with_no_false_alarm(seed, walk, bound):
    chainage, metres = survey(laid(), seed, walk=walk)
    assert abs(metres - TRUE).max() < bound
    assert not [doubt for doubt in chainage.doubts if doubt.kind != "covered"]


def test_missed_sleepers_are_filled_in_at_their_places():
    chainage, _ = survey(laid())
    count = chainage.count
    numbers, places = count.filled()
    assert len(numbers) > 40
    assert sorted([*numbers, *count.numbers]) == list(range(count.numbers[-1] + 1))
    assert abs(chainage.at(places) - laid()[numbers]).max() < 0.025


@pytest.mark.parametrize("seed", range(5))
def test_false_detections_add_no_sleeper(seed):
    rng = np.random.default_rng(seed + 100)
    false = np.column_stack((rng.uniform(2, LENGTH - 2, 90), rng.choice((-0.75, 0.1, 0.75), 90)))
    chainage, metres = survey(laid(), seed, false=false)
    assert abs(metres - TRUE).max() < 0.03
    assert chainage.count.numbers[-1] == round(np.ptp(chainage.count.places) / 1.01 / 0.6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "stretch",
    [(1, 0.45), (1, 0.68), (1, 0.9), (6, 0.5), (60, 0.55), (40, 0.75), (150, 0.625), (150, 0.595)],
    ids=str,
)
def test_a_change_of_spacing_is_reported_and_bridged_by_the_odometer(stretch, seed):
    chainage, metres = survey(laid((200, 0.6), stretch), seed)
    assert [doubt.bridged for doubt in in_doubt(chainage, 120.3 + stretch[0] * stretch[1] / 2)] == [True]
    assert abs(metres - TRUE).max() < 0.03 + 0.0006 * stretch[0] * stretch[1]
    assert not in_doubt(chainage, 60) + in_doubt(chainage, 300)


def test_a_switch_with_uneven_bearers_and_more_rails_gains_no_sleeper():
    rng = np.random.default_rng(1)
    sleepers = laid((200, 0.6), *((1, gap) for gap in rng.uniform(0.5, 0.68, 60)))
    diverging = [(x, -0.75 + 0.03 * i) for i, x in enumerate(sleepers[200:260])]
    chainage, metres = survey(sleepers, false=diverging)
    assert in_doubt(chainage, 138)
    assert abs(metres - TRUE).max() < 0.05


@pytest.mark.parametrize(("hidden_gap", "bridged"), ((0.6, False), (0.85, True)))
def test_covered_track_is_counted_through_only_if_the_rhythm_goes_on(hidden_gap, bridged):
    sleepers = laid((200, 0.6), (1, hidden_gap))
    chainage, metres = survey(sleepers[abs(sleepers - 120) > 10])
    assert [(d.kind, d.bridged) for d in in_doubt(chainage, 120)] == [("covered", bridged)]
    assert abs(metres - TRUE).max() < 0.04


def test_a_pair_of_fasteners_alone_is_not_counted():
    sleepers = laid()
    chainage, _ = survey(sleepers[abs(sleepers - 120) > 10], false=[(119.0, 0.75), (119.6, 0.75)])
    assert abs(chainage.count.places - 120.5).min() > 9


def test_a_slip_of_a_whole_sleeper_is_corrected_where_fasteners_show():
    _, metres = survey(laid(), slip=(100, 115, 0.6))
    assert abs(metres - TRUE).max() < 0.03


def test_a_slip_on_covered_track_puts_the_count_in_doubt():
    sleepers = laid()
    chainage, _ = survey(sleepers[abs(sleepers - 108) > 10], slip=(100, 115, 0.6))
    assert [(d.kind, d.bridged) for d in in_doubt(chainage, 108)] == [("slip", True)]


@pytest.mark.parametrize("spacing", (0.6, None))
def test_plates_share_their_distance_among_sleepers_that_are_not_as_drawn(spacing):
    plates = [plate(390, "DK11+810"), plate(10, "DK12+190"), plate(200, "DK12+000")]
    chainage, metres = survey(laid((700, 0.6015)), plates=plates, spacing=spacing)
    assert abs(metres - (12_200 - TRUE)).max() < 0.02
    assert chainage.written(1.01 * 100).startswith(("DK12+100.0", "DK12+099.9"))


def test_one_plate_counts_down_when_told_to():
    _, metres = survey(laid(), plates=[plate(50, "K3+0")], descending=True)
    assert abs(metres - (3050 - TRUE)).max() < 0.02


def test_plates_that_differ_from_the_count_by_a_sleeper_are_reported():
    chainage, _ = survey(laid(), plates=[plate(10, "K0+10"), plate(110, "K0+110"), plate(210, "K0+210.6")])
    assert [d.kind for d in in_doubt(chainage, 160)] == ["plates"]
    assert not in_doubt(chainage, 60)


@pytest.mark.parametrize("second", ("K1+110", "K0+010"))
def test_a_mistyped_plate_is_refused(second):
    with pytest.raises(InputError, match=r"K0\+010.000 and"):
        survey(laid(), plates=[plate(10, "K0+10"), plate(110, second)])


@pytest.mark.parametrize("false", ([], [(5.0, 0.75)], [(7.3 * i, 0.75) for i in range(1, 50)]))
def test_with_no_fasteners_the_odometer_stands(false, caplog):
    chainage, metres = survey(np.empty(0), false=false, walk=0.0)
    assert chainage.count is None
    assert metres == pytest.approx(1.01 * TRUE)
    assert "No evenly spaced fasteners" in caplog.text


def test_a_wrong_nominal_spacing_is_not_forced_on_the_track(caplog):
    _, metres = survey(laid((700, 0.667)), walk=0.0)
    assert metres == pytest.approx(1.01 * TRUE)
    assert "check --spacing" in caplog.text


@pytest.mark.parametrize("seed", range(30))
def test_any_few_detections_give_a_mileage_that_rises(seed):
    rng = np.random.default_rng(seed)
    places = 5 + np.cumsum(rng.choice((0.6, 0.6, 0.6, 0.2, 0.5, 1.2, 9.0), rng.integers(2, 40)))
    chainage, metres = survey(np.empty(0), false=[(x, 0.75) for x in places])
    assert abs(np.diff(metres) / 0.05 - 1).max() < 0.1
    assert chainage.count is None or np.isfinite(chainage.count.filled()[1]).all()

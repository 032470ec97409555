"""Following a drive through a map: hints, leaving the map, tunnels, and being carried away."""

import numpy as np
import pytest
from made_places import START, drive_through, map_of, pose_at, together, tunnel, yard

from msnav.core.measurements import GnssFix, MatchStatus
from msnav.formats.config import load_settings
from msnav.fusion.map_reckoning import MapReckoner
from msnav.geometry.wgs84 import LocalFrame
from msnav.mapping.localization.localizer import Localizer

YARD, SMALL = yard(0), yard(4, 10.0)
TWIN = pose_at(20, 150, 0.0, 1.3)
FRAME = LocalFrame(0.9, 0.1, 40.0)


@pytest.fixture(scope="module")
def prior():
    return map_of(YARD)


@pytest.fixture(scope="module")
def twins():
    return map_of(together(SMALL, SMALL.moved(TWIN)), FRAME)


def lane(first, last, step=1.0):
    return [pose_at(x, 0.0) for x in np.arange(first, last, step)]


def localizer(prior, **layer):
    return Localizer(prior, load_settings(None, layer))


def misses(matches, poses):
    pairs = zip(matches, poses, strict=True)
    return np.array([m.pose.translation - pose.translation for m, pose in pairs if m.valid])


def test_it_finds_itself_within_half_a_second_and_takes_out_the_odometrys_drift(prior):
    poses = lane(20, 60)
    matches = list(map(localizer(prior).push, drive_through(YARD, poses, scale=1.01)))
    assert [m.status for m in matches[2:5]] == [
        MatchStatus.SEARCHING,
        MatchStatus.FOUND,
        MatchStatus.TRACKING,
    ]
    assert len(misses(matches, poses)) == 37 and np.abs(misses(matches, poses)).max() < 0.02
    assert matches[-1].velocity == pytest.approx((10.1, 0, 0), abs=0.02)


def test_it_goes_on_where_the_place_has_changed_and_comes_back():
    whole, other = yard(0, 130.0), yard(7, 130.0)
    changed = together(
        *(
            p.select((np.abs(p.points[:, 0] - 65) < 28) == inside)
            for p, inside in ((whole, False), (other, True))
        )
    )
    poses = lane(0, 130)
    matches = list(map(localizer(map_of(whole)).push, drive_through(changed, poses, scale=1.005)))
    assert {m.status for m in matches[58:72]} == {MatchStatus.NO_FIT}
    assert all(m.valid for m in matches[115:]) and np.abs(misses(matches, poses)).max() < 0.1


def test_in_a_tunnel_a_match_gives_up_the_distance_and_finds_it_again_at_the_end():
    place = together(yard(4, 10.0), tunnel(20, 130), yard(5, 20.0).moved(pose_at(140, 0, 0)))
    poses = lane(0, 155)
    scans = drive_through(place, poses, scale=1.02, blind=lambda pose: 38 < pose.translation[0] < 112)
    matches = list(map(localizer(map_of(place)).push, scans))
    sigmas = np.sqrt([m.covariance.diagonal()[:3] for m in matches if m.valid])
    for match in matches[50:100]:
        variances, axes = np.linalg.eigh(match.covariance[:3, :3])
        assert match.valid and variances[1] < 0.05**2 and variances[2] > 100**2 and abs(axes[0, 2]) > 0.999
    assert np.abs(misses(matches, poses)[:, 0]).max() > 1.0
    assert (np.abs(misses(matches, poses)) < 3 * sigmas + 0.01).all()
    assert matches[-1].valid and sigmas[-1].max() < 0.03


def test_it_is_found_again_after_being_carried_away_and_says_so_with_no_imu_too(prior, caplog):
    poses, own = lane(0, 15) + lane(50, 65), localizer(prior)
    scans = [*drive_through(YARD, poses[:15]), *drive_through(YARD, poses[15:], first=15)]
    matches, reckoner = list(map(own.push, scans)), MapReckoner(load_settings(None).fusion)
    assert MatchStatus.LOST in [m.status for m in matches[15:19]] and "sought anew" in caplog.text
    assert all(m.valid for m in matches[22:]) and np.abs(misses(matches, poses)).max() < 0.02

    epochs = [
        e for s, m in zip(scans, matches, strict=True) for each in (s.update, m) for e in reckoner.push(each)
    ]
    assert [e.fused.stamp for e in epochs] == [s.update.stamp for s in scans[3:]]
    errors = np.abs(
        [e.fused.pose.translation - pose.translation for e, pose in zip(epochs, poses[3:], strict=True)]
    )
    sigmas = np.sqrt([e.fused.covariance.diagonal()[:3] for e in epochs])
    assert (errors < 3 * sigmas)[np.r_[:12, 14:27]].all()  # but for the two scans that it takes to notice
    assert errors[-1].max() < 0.02 and 0.03 <= sigmas[-1].min() < 0.04


def test_it_waits_between_twins_until_the_user_points(twins, caplog):
    own, scans = localizer(twins), list(drive_through(SMALL, lane(0, 10, 0.5)))
    with caplog.at_level("INFO"):
        assert [own.push(scan).status for scan in scans[:14]][-1] == MatchStatus.AMBIGUOUS
    assert "several places" in caplog.text and "localization.start_m" in own.why_never_found()
    own.point_out(*(TWIN @ pose_at(8, 1)).translation[:2], 1.0)
    assert own.push(scans[14]).pose.translation == pytest.approx((TWIN @ pose_at(7, 0)).translation, abs=0.02)


@pytest.mark.parametrize("hint", ["start_m", "start", "fix", "withheld fix"])
def test_a_setting_or_a_fix_tells_twins_apart(twins, hint):
    place = np.add(TWIN.translation, (1.0, -1.0, 0.0))
    latitude, longitude, height = map(float, FRAME.to_geodetic(place))
    start = {
        "latitude_deg": np.degrees(latitude),
        "longitude_deg": np.degrees(longitude),
        "rpy_deg": (0, 0, 70),
    }
    layers = {"start_m": {"localization": {"start_m": place[:2].tolist()}}, "start": {"start": start}}
    own = localizer(twins, **(layers | {"withheld fix": {"gnss": {"outages_s": [(0, 9)]}}}).get(hint, {}))
    if "fix" in hint:
        own.hints.add(GnssFix(START, latitude, longitude, height, np.eye(3)))
    *_, last = map(own.push, drive_through(SMALL, lane(0, 6)))
    assert last.valid == (hint != "withheld fix") and last.frame == FRAME
    assert not last.valid or last.pose.translation == pytest.approx(
        (TWIN @ pose_at(5, 0)).translation, abs=0.02
    )


def test_scans_with_nothing_fixed_in_them_match_nothing(prior):
    own, scans = localizer(prior), list(drive_through(YARD, lane(20, 50)))
    for scan in scans[:8] + scans[14:]:
        scan.points = scan.normals = np.empty((0, 3))
    assert [k for k, scan in enumerate(scans) if own.push(scan).valid] == list(range(8, 14))


def test_a_wrong_hint_only_delays_it(prior):
    poses, own = lane(20, 60, 0.8), localizer(prior, localization={"start_m": (500, 500)})
    matches = list(map(own.push, drive_through(YARD, poses)))
    assert not matches[30].valid and matches[-1].valid and np.abs(misses(matches, poses)).max() < 0.02


@pytest.mark.parametrize(
    ("mapped", "said"), [(YARD._replace(points=YARD.points / 0.3048), "is in feet"), (yard(1), "fit nowhere")]
)
def test_it_says_why_it_was_never_found(mapped, said):
    own = localizer(map_of(mapped))
    assert not any(own.push(scan).valid for scan in drive_through(YARD, lane(20, 30)))
    assert said in own.why_never_found()

import math

import numpy as np
import pytest
from made_inputs import MS, POS_HEADER, T0, config_file, imu_csv, nmea_sentence, of_kind

from msnav.core.measurements import GnssFix
from msnav.errors import InputError
from msnav.formats.drop_log import DropLog
from msnav.formats.recording import open_recording, read_gnss

REST = "48.5 -11.25 500.5 1 9 0.02 0.01 0.03 -0.005 0.004 0.003"
DATED = f"{POS_HEADER}\n2023/11/14 22:13:38.000 {REST}\n"
WEEK = 604_800 * 10**9


def read(tmp_path, text, near=None, drops=None):
    path = tmp_path / "gnss.txt"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_gnss(path, drops or DropLog(), near)


SAVED = {
    "GPS date": DATED,
    "GPS week": f"{POS_HEADER}\n2288 252818.000 {REST}\n",
    "UTC": DATED.replace("GPST", "UTC").replace(":38", ":20"),
    "JST": DATED.replace("GPST", "JST").replace("14 22:13:38", "15 07:13:20"),
    "UTF-16 and CRLF": DATED.replace("\n", "\r\n").encode("utf-16"),
    "commas": "%  GPST ,"
    + ",".join(POS_HEADER.split()[2:])
    + "\n2023/11/14 22:13:38.000, "
    + REST.replace(" ", ", "),
    "semicolons and decimal commas": "%GPST;"
    + ";".join(POS_HEADER.split()[2:])
    + "\n2288;252818,0;"
    + REST.replace(" ", ";").replace(".", ","),
    **{
        f"degrees, minutes and seconds with {mark!r}": mark.join(POS_HEADER.split()[1:])
        .replace("(deg)", "(d'\")")
        .replace("sdun", "sdue")
        .replace("GPST", "%  GPST")
        + f"\n2023/11/14 22:13:38.000{mark}"
        + REST.replace(" ", mark).replace(
            f"48.5{mark}-11.25", "48 30 00.0".replace(" ", inner) + mark + "-11 15 00.0".replace(" ", inner)
        )
        for mark, inner in (("\t", "\t"), (";", ";"), (",", ","), ("|", " "))
    },
    "degrees, minutes and seconds": DATED.replace("(deg)", "(d'\")").replace(
        "48.5 -11.25", "48 30 00.0 -11 15 00.0"
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_of_a_solution_gives_the_same_fix(tmp_path, form):
    (fix,) = read(tmp_path, SAVED[form])
    assert fix.stamp == T0
    assert (math.degrees(fix.latitude), math.degrees(fix.longitude), fix.height) == pytest.approx(
        (48.5, -11.25, 500.5)
    )
    east_north_up = [[1e-4, -25e-6, 16e-6], [-25e-6, 4e-4, 9e-6], [16e-6, 9e-6, 9e-4]]
    np.testing.assert_allclose(fix.covariance, east_north_up)


@pytest.mark.parametrize(
    ("day", "midnight", "leap"), [("2016/12/31", 1_483_142_400, 17), ("2011/09/26", 1_316_995_200, 15)]
)
def test_leap_seconds_go_by_date(tmp_path, day, midnight, leap):
    assert read(tmp_path, f"{POS_HEADER}\n{day} 00:01:00 {REST}")[0].stamp == (midnight + 60 - leap) * 10**9


def test_a_rolled_over_week_takes_its_era_from_the_imu(tmp_path):
    (tmp_path / "a.pos").write_text(f"{POS_HEADER}\n{2288 - 2048} 252818.5 {REST}\n")
    recording = open_recording(None, imu=imu_csv(tmp_path / "imu.csv"), gnss=tmp_path / "a.pos")
    assert of_kind(recording, GnssFix)[0].stamp == T0 + 500 * MS


def test_clocks_that_are_apart_are_named_and_the_offset_joins_them(tmp_path):
    (tmp_path / "a.pos").write_text(DATED.replace("GPST", "UTC"))
    files = {"imu": imu_csv(tmp_path / "imu.csv"), "gnss": tmp_path / "a.pos"}
    with pytest.raises(InputError, match=r"input\.time_offset_s\.gnss; -18\.0 "):
        open_recording(None, **files)
    recording = open_recording(None, config_file(tmp_path, input={"time_offset_s": {"gnss": -18}}), **files)
    assert of_kind(recording, GnssFix)[0].stamp == T0


def test_rows_with_no_fix_are_counted_and_zero_sigmas_are_unknown(tmp_path):
    rows = [
        "0 0 0 1 9 1 1 1 0 0 0",
        "48 11 nan 1 9 1 1 1 0 0 0",
        "48 11 5 0 9 1 1 1 0 0 0",
        "48 11 5 1 9 1 1 1 2 0 0",
    ]
    rows.append("48 11 5 5 9 0 0 0 0 0 0")
    text = POS_HEADER + "".join(f"\n2288 {i} {row}" for i, row in enumerate(rows))
    (fix,) = read(tmp_path, text, drops=(drops := DropLog()))
    assert fix.covariance is None
    assert drops.counts == {"gnss.no_fix": 3, "gnss.bad_covariance": 1}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (DATED.split("\n")[1], "tells GPS time from UTC"),
        (DATED.replace("latitude(deg) longitude", "e-baseline(m) n-baseline"), "baselines"),
        (DATED.replace("2023/11/14", "11/12/2023"), "line 2"),
    ],
    ids=["no header", "baselines", "ambiguous date"],
)
def test_an_ambiguous_solution_is_refused(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, text)


def test_a_real_ecef_solution_agrees_with_pyproj_and_with_its_own_motion(data):
    from pyproj import Transformer

    epochs = read_gnss(data / "gnss/ecef.pos", DropLog())
    fixes, velocities = epochs[::2], np.array([epoch.velocity for epoch in epochs[1::2]])
    expected = Transformer.from_crs(4978, 4979).transform(-2408694.9744, 4698107.1506, 3566698.4051)
    first = fixes[0]
    assert (math.degrees(first.latitude), math.degrees(first.longitude)) == pytest.approx(
        expected[:2], abs=1e-9
    )
    assert first.height == pytest.approx(expected[2], abs=1e-4)
    assert first.stamp == (1_553_743_066 - 18) * 10**9  # its header: 2019/03/28 03:17:46 GPST
    assert np.diag(first.covariance).argmax() == 2
    moved = np.diff([(f.longitude * math.cos(first.latitude), f.latitude) for f in fixes], axis=0) * 6.37e6
    assert (
        np.median(np.abs(moved - (velocities[1:, :2] + velocities[:-1, :2]) / 2))
        < 0.05
        < np.abs(moved).mean() / 10
    )


def gga(clock, quality=4):
    return nmea_sentence(f"GNGGA,{clock},4830.000,S,01115.000,E,{quality},12,0.5,450.0,M,47.5,M,,")


def rmc(clock, day):
    return nmea_sentence(f"GNRMC,{clock},A,4830.000,S,01115.000,E,10.0,90.0,{day},,,A")


def test_nmea_gives_ellipsoidal_height_reported_sigmas_and_velocity(tmp_path):
    errors = nmea_sentence("GNGST,221320.00,1.0,0.3,0.1,10.0,0.2,0.1,0.4")
    fix, velocity = read(tmp_path, gga("221320.00") + errors + rmc("221320.00", "141123"))
    assert (fix.stamp, math.degrees(fix.latitude), fix.height) == (T0, pytest.approx(-48.5), 497.5)
    np.testing.assert_allclose(np.diag(fix.covariance), [0.01, 0.04, 0.16])
    np.testing.assert_allclose(velocity.velocity, [18520 / 3600, 0, np.nan], atol=1e-9)


def test_nmea_runs_across_midnight_in_both_directions_from_its_date(tmp_path):
    for text in (
        rmc("235959.00", "141123") + gga("235959.00") + gga("000001.00"),
        gga("235959.00") + gga("000001.00") + rmc("000001.00", "151123"),
    ):
        stamps = [epoch.stamp // 10**9 for epoch in read(tmp_path, text) if isinstance(epoch, GnssFix)]
        assert stamps == [1_700_006_399, 1_700_006_401]


def test_nmea_with_no_date_or_a_rolled_over_one_takes_it_from_the_recording(tmp_path):
    with pytest.raises(InputError, match=r"input\.day"):
        read(tmp_path, gga("221320.00"))
    assert read(tmp_path, gga("221320.00"), near=T0 + 10**12)[0].stamp == T0
    assert read(tmp_path, gga("221320.00") + rmc("221320.00", "300304"), near=T0)[0].stamp == T0


def test_garbled_sentences_and_dead_reckoning_are_counted(tmp_path):
    text = (
        gga("221320.00")
        + gga("221321.00").replace("4830", "4831")
        + gga("221322.00", 6)
        + gga("221323.00")[:30]
    )
    assert len(read(tmp_path, b"\xb5\x62\x01" + text.encode(), T0, drops := DropLog())) == 1
    assert drops.counts == {"gnss.damaged": 2, "gnss.no_fix": 1}


def test_nmea_with_no_gga_says_so(tmp_path):
    with pytest.raises(InputError, match="no GGA"):
        read(tmp_path, rmc("221320.00", "141123"))


@pytest.mark.parametrize(
    ("name", "count", "last"),
    [("rtk", 122, 1_584_538_741_500 * MS), ("hemisphere", 21, 1_536_349_260_000 * MS)],
)
def test_real_nmea_logs_give_each_gga_with_a_fix(data, name, count, last):
    path = data / f"gnss/{name}.nmea"
    lines = [line.split(",") for line in path.read_text().splitlines() if line[3:6] == "GGA"]
    fixes = [epoch for epoch in read_gnss(path, DropLog()) if isinstance(epoch, GnssFix)]
    assert len(fixes) == len({cells[1] for cells in lines if cells[6] != "0"}) == count
    assert fixes[-1].stamp == last
    assert fixes[-1].height == pytest.approx(float(lines[-1][9]) + float(lines[-1][11]))

"""Survey trajectories in, and back out in their own format."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from msnav.errors import InputError
from msnav.formats.survey.tracks import read_track
from msnav.geometry.timescales import SECOND, midnight

HEAD = "Project:     Line 7\nProgram:     Inertial Explorer Version 8.90\n  Position 52 00 00, 5 00 00\n\n"
DEGREES = HEAD + (
    "Week  GPSTime  Latitude  Longitude  H-Ell  AmbStatus  Heading  Pitch  Roll  SDEast SDNorth SDHeight\n"
    "(weeks) (sec)  (deg)     (deg)      (m)    none       (deg)    (deg)  (deg) (m)    (m)     (m)\n"
    "2300  18.000  52.5000000000  -0.2500000000  40.000  Fixed  90.0  0.0  30.0  0.01 0.02 0.03\n"
    "2300  18.500  52.5000000000  -0.2500000000  41.000  Float   0.0 30.0   0.0  0.01 0.02 0.03\n"
)
SEXAGESIMAL = HEAD + (
    "Date  GPSTime  Latitude  Longitude  H-Ell  Roll  Pitch  Heading\n"
    "(MDY) (sec)  (+/-D M S)  (+/-D M S)  (m)  (Deg)  (Deg)  (Deg)\n"
    "2/04/2024  18.000  52 30 00.00000  -0 15 00.00000  40.000  30.0  0.0  90.0\n"
    "2/04/2024  18.500  52 30 00.00000  -0 15 00.00000  41.000  0.0  30.0  0.0\n"
)
SPREADSHEET = (
    "GPSTime;Latitude;Longitude;H-Ell;Roll;Pitch;Heading\r\n"
    "18;52,5;-0,25;40;30;0;90\r\n\r\n18,5;52,5;-0,25;41;0;30;0\r\n"
)


@pytest.mark.parametrize("text", [DEGREES, SEXAGESIMAL, SPREADSHEET], ids=["degrees", "dms", "spreadsheet"])
def test_inertial_explorer_text_is_read_by_its_column_names_and_written_back(tmp_path, text):
    (tmp_path / "in.txt").write_text(text, encoding="utf-8-sig")
    track = read_track(tmp_path / "in.txt")
    assert np.degrees([track.frame.latitude, track.frame.longitude]) == pytest.approx([52.5, -0.25])
    eastward, climbing = track.trajectory.rotations.as_matrix()
    assert eastward[:, 0] == pytest.approx([1, 0, 0], abs=1e-9)
    assert eastward[2, 1] == pytest.approx(0.5)  # rolled to the right, so the left side is up
    assert climbing[:, 0] == pytest.approx([0, 0.75**0.5, 0.5], abs=1e-9)

    moved = replace(track.trajectory, positions=track.trajectory.positions + np.array([0.1, 0.2, 0.3]))
    track.write(tmp_path / "out.txt", moved)
    again = read_track(tmp_path / "out.txt")
    assert (again.frame.ecef_from_local.translation - track.frame.ecef_from_local.translation) @ (
        track.frame.ecef_from_local.rotation
    ) == pytest.approx([0.1, 0.2, 0.3], abs=1e-4)
    assert (again.trajectory.rotations * moved.rotations.inv()).magnitude().max() < 1e-6
    assert (tmp_path / "out.txt").read_text().splitlines()[0] == text.splitlines()[0]


def test_a_week_column_dates_the_export_and_sigmas_come_along(tmp_path):
    (tmp_path / "in.txt").write_text(DEGREES)
    track = read_track(tmp_path / "in.txt")
    assert track.span == (midnight(date(2024, 2, 4)), midnight(date(2024, 2, 4)) + SECOND // 2)
    assert track.sigmas[0, :3] == pytest.approx([0.01, 0.02, 0.03])


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("H-Ell", "H-MSL", "no column H-Ell"),
        ("(m)    none", "(ft)    none", "ft"),
        ("Fixed", "", "line 7"),
        ("2300", "2.300", "no GPS week"),
        ("H-Ell", "H-Ell (ft)", "ft"),
    ],
)
def test_an_export_that_would_be_misread_is_refused(tmp_path, old, new, said):
    (tmp_path / "in.txt").write_text(DEGREES.replace(old, new))
    with pytest.raises(InputError, match=said):
        read_track(tmp_path / "in.txt")


@pytest.mark.parametrize("name", ["airborne_sbet.out", "atlans_sbet.out"])
def test_a_real_sbet_is_written_back_with_its_wander_angle(data, tmp_path, name):
    track = read_track(data / "survey" / name)
    track.write(tmp_path / name, track.trajectory)
    before, after = (np.fromfile(path).reshape(-1, 17) for path in (track.path, tmp_path / name))
    assert np.abs(np.delete(after - before, 3, axis=1)).max() < 1e-10
    assert np.abs(after - before)[:, 3].max() < 1e-6

import numpy as np
import pytest
from made_runs import FRAME, circle, history
from pytest import approx

from msnav.errors import InputError
from msnav.formats import results
from msnav.formats.survey import sbet
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.geometry.wgs84 import LocalFrame


@pytest.fixture
def folder(tmp_path):
    """A left turn that starts eastward, with the left side up by 0.1 rad and the nose down by 0.2 rad."""
    level = history(circle(5))
    tilted = level.trajectory.transformed(right=Pose(rotations.from_rpy(0.1, 0.2, 0), np.zeros(3)))
    states = results.LevelStates.of(type(level)(**vars(level) | {"trajectory": tilted}), FRAME)
    records, accuracy = results.as_sbet(states)
    sbet.write_sbet(tmp_path / "a.sbet", records)
    sbet.write_accuracy(tmp_path / "a.smrmsg", accuracy)
    return tmp_path


def test_records_follow_the_formats_conventions(folder):
    rows = np.fromfile(folder / "a.sbet", "<f8").reshape(-1, 17)
    assert rows[0, 0] == approx(2 * 86400 + 22 * 3600 + 13 * 60 + 20.123456789 + 18, abs=1e-6)  # a Tuesday
    assert rows[0, 1:4] == approx([FRAME.latitude, FRAME.longitude, 115.0])
    assert rows[0, 4:11] == approx([0, -10, 0, 0.1, -0.2, np.pi / 2, 0], abs=1e-9)
    assert rows[-1, 9] == approx(np.pi / 2 - 0.5, abs=1e-4)
    assert rows[9, 12] == approx(-np.cos(0.1), abs=1e-3)  # pulled to the left
    assert rows[9, 16] == approx(-0.1)
    first = np.fromfile(folder / "a.smrmsg", "<f8")[:10]
    assert first[1:7] == approx([0.2, 0.5, 0.1, 0.02, 0.03, 0.01])
    assert first[8] == approx(60 * np.degrees(0.001))


def test_a_written_file_reads_back(folder, caplog):
    track = sbet.read_sbet(folder / "a.sbet").trajectory(FRAME, 2288)
    assert np.abs(track.stamps - circle(5).stamps).max() <= 1
    assert track.positions == approx(circle(5).positions, abs=1e-6)
    assert rotations.to_rpy(track.pose(-1).rotation) == approx([0.1, 0.2, 0.5])
    assert sbet.read_accuracy(folder / "a.smrmsg").position[0] == approx([0.5, 0.2, 0.1])
    assert not caplog.text


def test_time_runs_on_across_the_end_of_the_week(folder):
    rows = np.fromfile(folder / "a.sbet", "<f8").reshape(-1, 17)
    rows[:, 0] = (rows[:, 0] - rows[0, 0] + 604_798.05) % 604_800
    rows.tofile(folder / "a.sbet")
    assert np.diff(sbet.read_sbet(folder / "a.sbet").week_seconds) == approx(0.1)


def test_a_cut_file_gives_its_whole_records(folder, caplog):
    (folder / "a.sbet").write_bytes((folder / "a.sbet").read_bytes()[:-5])
    assert len(sbet.read_sbet(folder / "a.sbet").week_seconds) == 50
    assert "cut short" in caplog.text


@pytest.mark.parametrize("name", ["a.smrmsg", "text", "empty", "absent"])
def test_another_kind_of_file_is_refused(folder, name):
    (folder / "text").write_text("time,latitude,longitude\n" * 100)
    (folder / "empty").touch()
    with pytest.raises(InputError, match=name):
        sbet.read_sbet(folder / name)


def test_a_real_file_with_a_wander_angle_agrees_with_its_own_positions(data, caplog):
    real = sbet.read_sbet(data / "survey" / "airborne_sbet.out")
    track = real.trajectory(LocalFrame(*real.geodetic[100]), 2000)
    differenced = (track.positions[110] - track.positions[90]) / np.ptp(real.week_seconds[90:111])
    assert not caplog.text
    assert real.velocities[100] == approx(differenced, abs=0.02)  # ignoring the wander angle costs 1.8 m/s
    turned = (track.rotations[0].inv() * track.rotations[-1]).as_rotvec() / np.ptp(real.week_seconds)
    assert real.angular_rates.mean(axis=0) == approx(turned, abs=2e-4)
    heading, wander = np.fromfile(data / "survey" / "airborne_sbet.out")[9:11]
    assert real.rpy[0, 2] == approx(np.pi / 2 - heading + wander)


def test_a_real_file_with_velocities_in_body_axes_is_caught(data, caplog):
    real = sbet.read_sbet(data / "survey" / "atlans_sbet.out")
    assert "not in the wander frame" in caplog.text
    stored = np.fromfile(data / "survey" / "atlans_sbet.out").reshape(-1, 17)[:, 4]
    forward = real.velocities[:, 0] * np.cos(real.rpy[:, 2]) + real.velocities[:, 1] * np.sin(real.rpy[:, 2])
    assert np.std(forward - stored) < 0.1 * np.std(stored)
    accuracy = sbet.read_accuracy(data / "survey" / "atlans_accuracy.out")
    assert accuracy.week_seconds == approx(real.week_seconds, abs=1e-6)
    assert np.degrees(accuracy.rpy[0, 2]) == approx(2.67474 / 60, rel=1e-4)

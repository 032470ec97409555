import pytest
from made_inputs import MS, T0, config_file, imu_csv, of_kind

from msnav.core.measurements import WheelSpeed
from msnav.errors import InputError
from msnav.formats.conversion import write_bag
from msnav.formats.recording import open_recording
from msnav.inspection.findings import inspect_input
from msnav.nodes.replay.playback import open_playback


def table(header, cells, time=lambda i: f"1700000000.{i}"):
    return header + "".join(f"\n{time(i)},{cells.format(i / 4)}" for i in range(5))


def opened(tmp_path, text, **given):
    (tmp_path / "wheels.csv").write_text(text)
    config, imu = config_file(tmp_path, input=given), imu_csv(tmp_path / "imu.csv")
    return open_recording(None, config, imu=imu, wheels=tmp_path / "wheels.csv")


def assert_clean(recording):
    speeds = of_kind(recording, WheelSpeed)[:4]
    assert [it.stamp for it in speeds] == [T0 + i * 100 * MS for i in range(4)]
    assert [it.speed for it in speeds] == pytest.approx([2.5] * 4)


SAVED = {
    "plain": table("time,speed", "2.5"),
    "no header": table("", "2.5"),
    "km/h and decimal commas": table("Time (s),Vehicle Speed (km/h)", "9.0")
    .replace(",", ";")
    .replace(".", ","),
    "dates": table("timestamp,wheel_speed_m_s", "2.5", lambda i: f"2023-11-14 22:13:20.{i}"),
    "left and right": table("t,v_left,v_right", "2,3"),
    "four wheels": table("t,speed,wheel_fl,wheel_fr,wheel_rl,wheel_rr", "9,4,4,2,3"),
    "odometry": table("%time,field.twist.twist.linear.x,field.twist.twist.angular.x", "2.5,1"),
    "distance": table("time,distance [m]", "{}", lambda i: f"{T0 + (i * 100 - 50) * MS}"),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_table_gives_the_same_speeds(tmp_path, form):
    assert_clean(opened(tmp_path, SAVED[form]))


def test_unknown_columns_are_refused_until_they_are_named(tmp_path):
    text = table("Zeit,Tempo,Gang", "9,2")
    with pytest.raises(InputError, match=r"input\.columns\.wheels"):
        opened(tmp_path, text)
    assert_clean(opened(tmp_path, text, columns={"wheels": {"time": "Zeit", "speed_kmh": "Tempo"}}))


def test_turns_of_a_wheel_are_refused_until_a_scale_is_set(tmp_path):
    text = table("time,left [rad/s],right [rad/s]", "20,30")
    with pytest.raises(InputError, match=r"input\.wheel_speed_scale"):
        opened(tmp_path, text)
    assert_clean(opened(tmp_path, text, wheel_speed_scale=0.1))


def test_a_time_offset_applies_and_an_impossible_speed_is_counted(tmp_path):
    text = table("time,speed", "2.5", lambda i: f"1700000002.{i}") + "\n1700000002.5,nan\n1700000002.6,1e9"
    assert_clean(recording := opened(tmp_path, text, time_offset_s={"odometer": -2}))
    assert recording.counts == {"odometer.not_finite": 2}


def test_the_speeds_reach_inspect_a_bag_and_the_player(tmp_path):
    write_bag(opened(tmp_path, SAVED["plain"]), tmp_path / "bag")
    assert_clean(open_recording(tmp_path / "bag"))
    assert "5 speeds" in inspect_input(tmp_path / "wheels.csv").report()
    assert (
        "5 speeds" in inspect_input(tmp_path / "imu.csv", files={"wheels": tmp_path / "wheels.csv"}).report()
    )
    playback = open_playback(tmp_path / "bag", wheels=tmp_path / "wheels.csv")
    assert sum(role == "wheel_odometry" for _, role, _ in playback.messages()) == 5

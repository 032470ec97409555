import math

import numpy as np
import pytest
from made_inputs import MS, T0, config_file, imu_csv

from msnav.errors import InputError
from msnav.formats.recording import open_recording

HEADER = "time [s],ax [m/s^2],ay [m/s^2],az [m/s^2],gx [rad/s],gy [rad/s],gz [rad/s]"
FORCE, RATE = np.array([0.5, -0.25, 9.75]), np.array([0.01, -0.02, 0.03])
GPS_S = T0 // 10**9 - 315_964_800 + 18


def table(header=HEADER, values=(*FORCE, *RATE), time=lambda i: f"{T0 // 10**9}.{i:02d}", count=20):
    rows = [",".join([time(i), *map(str, values)]) for i in range(count)]
    return "\n".join([header, *rows] if header else rows) + "\n"


def read(tmp_path, text, **given):
    path = tmp_path / "imu.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    recording = open_recording(None, config_file(tmp_path, input=given), imu=path)
    return list(recording.measurements()), recording.counts


def assert_clean(samples):
    assert [sample.stamp for sample in samples] == [T0 + i * 10 * MS for i in range(20)]
    for sample in samples:
        np.testing.assert_allclose([sample.specific_force, sample.angular_rate], [FORCE, RATE], rtol=1e-9)


IN_DEVICE_UNITS = (*FORCE / 9.80665, *np.degrees(RATE))
EUROC = "#timestamp [ns]," + ",".join(
    f"{name}_RS_S_{axis} [{unit}]" for name, unit in (("w", "rad s^-1"), ("a", "m s^-2")) for axis in "xyz"
)
ROSTOPIC = "%time,field.header.stamp,field.header.frame_id," + ",".join(
    f"field.{name}.{axis}" for name in ("linear_acceleration", "angular_velocity") for axis in "xyz"
)
SAVED = {
    "byte-order mark": table().encode("utf-8-sig"),
    "UTF-16 with tabs": table().replace(",", "\t").encode("utf-16"),
    "CRLF": table().replace("\n", "\r\n"),
    "semicolons and decimal commas": table().replace(",", ";").replace(".", ","),
    "quoted decimal commas": "\n".join(
        '"' + '","'.join(r.split(",")).replace(".", ",") + '"' for r in table().split("\n")[:-1]
    ),
    "spaces": table().replace(",", "   "),
    "space after the comma": table().replace(",", ", "),
    "title and blank rows": "Drive 3, 14 November 2023\n\n" + table().replace("\n", "\n,,,,,,\n\n"),
    "upper case": table().upper(),
    "trailing commas": table().replace("\n", ",\n"),
    "two files joined": table(count=10) + table(time=lambda i: f"{T0 // 10**9}.{i + 10}", count=10),
    "last line cut": table() + "1700000000.20,0.5,-0.",
    "g and deg/s": table(
        "Time (s),Acc X (g),Acc Y (g),Acc Z (g),Gyro X (deg/s),Gyro Y (deg/s),Gyro Z (deg/s)", IN_DEVICE_UNITS
    ),
    "degree sign in a code page": table(
        "t,ax[g],ay[g],az[g],gx[\u00b0/s],gy[\u00b0/s],gz[\u00b0/s]", IN_DEVICE_UNITS
    ).encode("cp1252"),
    "units as suffixes": table("time_s,ax_g,ay_g,az_g,gx_dps,gy_dps,gz_dps", IN_DEVICE_UNITS),
    "units in a row of their own": table(
        "time,ax,ay,az,gx,gy,gz\ns,g,g,g,deg/s,deg/s,deg/s", IN_DEVICE_UNITS
    ),
    "EuRoC": table(EUROC, (*RATE, *FORCE), lambda i: str(T0 + i * 10 * MS)),
    "rostopic echo": table(ROSTOPIC, time=lambda i: f"{T0 + 10**9},{T0 + i * 10 * MS},imu_link"),
    "no header": table("", (*RATE, *FORCE), lambda i: str(T0 // MS + i * 10)),
    "ISO times with a zone": table(time=lambda i: f"2023-11-14T23:13:20.{i:02d}+01:00"),
    "seconds and nanoseconds": table(
        "sec,nanosec,ax,ay,az,wx,wy,wz", time=lambda i: f"{T0 // 10**9},{i * 10 * MS}"
    ),
    "GPS week and seconds": table(
        "week,tow,ax,ay,az,gx,gy,gz", time=lambda i: "{},{}.{:02d}".format(*divmod(GPS_S, 604800), i)
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_samples(tmp_path, form):
    assert_clean(read(tmp_path, SAVED[form])[0])


def test_config_converts_units_and_axes(tmp_path):
    values = np.array(IN_DEVICE_UNITS) * [1, -1, -1, 1, -1, -1]
    text = table("t,ax,ay,az,gx,gy,gz", values)
    assert_clean(read(tmp_path, text, imu_accel_unit="g", imu_gyro_unit="deg/s", imu_axes="frd")[0])


def test_axes_name_where_each_sensor_axis_points(tmp_path):
    right_forward_up = [-FORCE[1], FORCE[0], FORCE[2], -RATE[1], RATE[0], RATE[2]]
    assert_clean(read(tmp_path, table(values=right_forward_up), imu_axes="rfu")[0])


def test_gps_time_is_converted_and_seconds_of_week_need_a_day(tmp_path):
    assert_clean(read(tmp_path, table(time=lambda i: f"{GPS_S}.{i:02d}"), imu_time_scale="gps")[0])
    of_week = table(time=lambda i: f"{GPS_S % 604800}.{i:02d}")
    assert_clean(read(tmp_path, of_week, imu_time_scale="gps", day="2023-11-14")[0])
    with pytest.raises(InputError, match=r"input\.day"):
        read(tmp_path, of_week, imu_time_scale="gps")


def test_times_of_day_run_on_across_midnight(tmp_path):
    text = table(time=lambda i: f"23:59:59.{90 + i}" if i < 10 else f"00:00:00.0{i - 10}")
    stamps = [sample.stamp for sample in read(tmp_path, text, day="2023-11-14")[0]]
    assert stamps == [1_700_006_400 * 10**9 + (i - 10) * 10 * MS for i in range(20)]


def test_bad_rows_are_ordered_or_left_out_and_counted(tmp_path):
    header, *rows = table().splitlines()
    rows[3], rows[4] = rows[4], rows[3]
    rows += [rows[-1], "0,0,0,9.8,0,0,0", "1700000000.5,nan,0,9.8,0,0,0", "1700000000.6,,0,9.8,0,0,0"]
    samples, counts = read(tmp_path, "\n".join([header, *rows]))
    assert_clean(samples)
    assert counts == {"imu.unsorted": 1, "imu.repeated": 1, "imu.zero_stamp": 1, "imu.not_finite": 2}


BARE = "t,ax,ay,az,gx,gy,gz"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (table(BARE, (0, 0, 1.0, 0, 0, 0)), "input.imu_accel_unit: g"),
        (table(BARE, (0, 0, 9.8, 0, 0, 15.0)), "input.imu_gyro_unit: deg/s"),
        (table(BARE, (0, 0, 9.8, 0.4, -0.7, 0.1)), "input.imu_gyro_unit: deg/s"),
        (table(BARE, (0.02, 0.01, 0.03, 0, 0, 0)), "Gravity seems to have been removed"),
        (table(BARE, (0, 0, -9.8, 0, 0, 0)), "NED axes or is upside down. Set input.imu_axes"),
        (table(BARE, (0, 0, 981, 0, 0, 0)), "input.imu_accel_unit"),
        (table(HEADER.replace("rad/s", "rpm")), "unit of column 'gx"),
        (table("t,ax,ay,az,mx,my,mz"), "lacks x, y and z columns of angular rate"),
        (table("a,b,c,d,e,f,g"), "columns cannot be told apart"),
        (table(time=lambda i: "1.7E+09"), "spreadsheet"),
        (table(BARE, time=lambda i: str(5000 + 10 * i)), r"time \[ms\]"),
        (table(time=lambda i: f"11/14/2023 22:13:20.{i:02d}"), "line 2"),
        (table().replace(".", ","), "columns"),
        (table().replace("00.05,0.5", "00.05,O.5"), "line 7: 'O.5' is not a number"),
        (table().replace("00.05,0.5,", "00.05,"), "line 7: 6 columns"),
        (HEADER, "no rows"),
        (table().replace("1700000000.05", "#DIV/0!"), "line 7"),
    ],
    ids=lambda value: value[:24],
)
def test_what_cannot_be_right_is_named(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        read(tmp_path, text)


@pytest.mark.parametrize("force", [(0, 9.8, 0.2), (9.8, 0, -0.5), (-4.0, 0, 9.8)])
def test_an_imu_on_its_side_or_braking_hard_needs_no_config(tmp_path, force):
    assert (
        tuple(read(tmp_path, table(BARE, (*force, *np.multiply(force, 0.05))))[0][0].specific_force) == force
    )


def test_naming_the_unit_allows_a_fast_spin(tmp_path):
    samples, _ = read(tmp_path, table(BARE, (0, 0, 9.8, 0, 0, 15.0)), imu_gyro_unit="rad/s")
    assert samples[0].angular_rate[2] == 15.0


def test_a_time_offset_moves_the_stamps(tmp_path):
    config = config_file(tmp_path, input={"time_offset_s": {"imu": -0.25}})
    assert open_recording(None, config, imu=imu_csv(tmp_path / "a.csv")).span[0] == T0 - 250 * MS


def test_a_real_log_in_g_and_degrees_is_read_and_caught_without_its_units(data, tmp_path):
    first = next(open_recording(None, imu=data / "rtk_car/imu.csv").measurements())
    assert first.stamp == 1_752_003_243_729_000_000
    assert first.specific_force[2] == pytest.approx(0.985 * 9.80665)
    assert first.angular_rate[1] == pytest.approx(math.radians(0.946))
    text = "\n".join([BARE, *(data / "rtk_car/imu.csv").read_text().splitlines()[1:1000]])
    with pytest.raises(InputError, match="imu_gyro_unit"):
        read(tmp_path, text, imu_accel_unit="g")

import io
import math
import re
import zipfile

import numpy as np
import pytest
import yaml
from made_inputs import MS, T0, config_file, imu_csv

from msnav.errors import InputError
from msnav.formats.recording import open_recording

HEADER = "time [s],ax [m/s^2],ay [m/s^2],az [m/s^2],gx [rad/s],gy [rad/s],gz [rad/s]"
FORCE, RATE = np.array([0.5, -0.25, 9.75]), np.array([0.01, -0.02, 0.03])
FRD = np.array([1, -1, -1])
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
    "msnav's own names": table(
        "time_unix_s,"
        + ",".join(f"{n}_{a}_{u}" for n, u in (("accel", "m_s2"), ("gyro", "rad_s")) for a in "xyz")
    ),
    "date and time": table("Date,Time,ax,ay,az,gx,gy,gz", time=lambda i: f"2023-11-14,22:13:20.{i:02d}"),
    "Xsens with UTC": table(
        "// Xsens\nSampleTimeFine,UTC_Nano,UTC_Year,UTC_Month,UTC_Day,UTC_Hour,UTC_Minute,UTC_Second,"
        "FreeAcc_X,Acc_X,Acc_Y,Acc_Z,Gyr_X,Gyr_Y,Gyr_Z",
        time=lambda i: f"{100 * i},{i * 10 * MS},2023,11,14,22,13,20,0",
    ),
    "PlotJuggler with two topics": table(
        "__time,/fix/header/stamp,/fix/latitude,/imu/header/stamp,"
        + ",".join(f"/imu/{n}/{a}" for n in ("linear_acceleration", "angular_velocity") for a in "xyz"),
        time=lambda i: f"1700000001.{i:02d},,,1700000000.{i:02d}",
    ).replace("\n1700000001.0", "\n1700000001.0,1700000000.5,48.5,,,,,,,\n1700000001.0"),
    "MicroStrain": table(
        "DATA_START\nGPS Week,GPS TOW,"
        + ",".join(f"{a} {n}" for n in ("Accel [x8004]", "Gyro [x8005]") for a in "XYZ")
        + ",Lat [x8103]",
        (*FORCE * FRD / 9.80665, *RATE * FRD, ""),
        lambda i: "{},{}.{:02d}".format(*divmod(GPS_S, 604800), i),
    ),
    "nanoseconds first": table(
        "/imu/header/stamp/nanosec,/imu/header/stamp/sec,ax,ay,az,gx,gy,gz",
        time=lambda i: f"{i * 10 * MS}.0,{T0 // 10**9}.0",
    ),
    "a time beside its parts": table(
        "time,sec,nsec,ax,ay,az,gx,gy,gz", time=lambda i: f"1700000000.{i:02d},1700000000,{i * 10 * MS}"
    ),
    "a time of any name": table("host_time,ax,ay,az,gx,gy,gz"),
    "unnamed columns on the right": table(values=(*FORCE, *RATE, 21.5, 0)),
    "no header and more columns": table("", (*FORCE, *RATE, 0.2, 0.1, 0.4, 21.5)),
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


PX4 = "timestamp," + ",".join(f"{name}[{i}]" for name in ("gyro_rad", "accelerometer_m_s2") for i in range(3))
SINCE_BOOT = {
    "PX4": table(PX4, (*RATE * FRD, *FORCE * FRD), lambda i: str(5_000_000 + 10_000 * i)),
    "PX4 upside down": table(PX4, (*RATE, *FORCE), lambda i: str(5_000_000 + 10_000 * i)),
    "ArduPilot with two IMUs": table(
        "TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ,T",
        (*RATE * FRD, *FORCE * FRD, 45),
        lambda i: f"{5_000_000 + 10_000 * i},1,0,0,0,0,0,-9,45\n{5_000_000 + 10_000 * i},0",
    ),
    "Xsens": table(
        "PacketCounter,SampleTimeFine,Acc_X,Acc_Y,Acc_Z,Gyr_X,Gyr_Y,Gyr_Z",
        time=lambda i: f"{i},{50_000 + 100 * i}",
    ),
    "increments": table(
        "t,dvx,dvy,dvz,dtheta_x [deg],dtheta_y [deg],dtheta_z [deg]",
        (*FORCE / 100, *np.degrees(RATE) / 100),
        lambda i: f"5.{i:02d}5",
    ),
    "increments with their interval": table(
        "timestamp,"
        + ",".join(f"delta_{n}[{i}]" for n in ("angle", "velocity") for i in range(3))
        + ",delta_angle_dt",
        (*RATE * FRD / 100, *FORCE * FRD / 100, 10_000),
        lambda i: str(5_005_000 + 10_000 * i),
    ),
    "Xsens's increments": table(
        "SampleTimeFine,VelInc_X,VelInc_Y,VelInc_Z,OriInc_q0,OriInc_q1,OriInc_q2,OriInc_q3",
        (*FORCE / 100, 1, *RATE / 200),
        lambda i: str(50_050 + 100 * i),
    ),
    "increments by their units": table(
        HEADER.replace("/s^2", "/s").replace("rad/s", "rad"),
        (*FORCE / 100, *RATE / 100),
        lambda i: f"5.{i:02d}5",
    ),
    "KF-GINS": table("", (*RATE * FRD / 100, *FORCE * FRD / 100), lambda i: f"5.{i:02d}5").replace(",", " "),
}


@pytest.mark.parametrize("form", SINCE_BOOT)
def test_a_logger_s_own_clock_units_and_axes_need_no_config(tmp_path, form):
    assert_clean(read(tmp_path, SINCE_BOOT[form], time_offset_s={"imu": T0 // 10**9 - 5})[0])


def test_the_config_s_axes_go_before_a_logger_s(tmp_path):
    force = read(tmp_path, SINCE_BOOT["PX4"], imu_axes="bld")[0][0].specific_force
    np.testing.assert_allclose(force, FORCE * [-1, -1, 1])


@pytest.mark.parametrize("given", ["", "Gyroscope.csv", "Accelerometer.csv"])
def test_a_phone_s_two_files_are_joined_at_one_set_of_stamps(tmp_path, given):
    def write(name, stamps, values):
        rows = (f"{T0 + t * MS},{t / 1000},{z},{y},{x}" for t in stamps for x, y, z in [values(t)])
        (tmp_path / name).write_text("\n".join(["time,seconds_elapsed,z,y,x", *rows]))

    write("Gyroscope.csv", range(0, 200, 10), lambda _: RATE)
    write("Accelerometer.csv", range(-3, 210, 10), lambda t: (t / 1000, 0, 0))
    write("Gravity.csv", range(-3, 210, 10), lambda _: FORCE)
    samples = list(open_recording(None, imu=tmp_path / given).measurements())
    for i, sample in enumerate(samples):
        sample.specific_force[0] -= i / 100
    assert_clean(samples)


def test_a_folder_s_two_bare_files_are_joined_but_not_across_a_gap(tmp_path):
    (tmp_path / "gyro_1.txt").write_text(table("", RATE, count=40))
    (tmp_path / "acc_2.txt").write_text(table("", FORCE) + "1700000000.5,0,0,9.8")
    recording = open_recording(None, imu=tmp_path)
    assert_clean(list(recording.measurements()))
    assert recording.counts == {"imu.unpaired": 20}


def test_the_header_that_is_advised_is_read_and_so_are_columns_named_by_hand(tmp_path):
    text = table("Zeit,B1,B2,B3,D1 (deg/s),D2 (deg/s),D3 (deg/s)", IN_DEVICE_UNITS)
    with pytest.raises(InputError, match=r"input\.columns\.imu") as error:
        read(tmp_path, text)
    assert_clean(read(tmp_path, table(re.search(r"such as: (.*?)\. ", str(error.value))[1]))[0])
    names = {"time": "Zeit", "ax_g": 2, "ay_g": 3, "az_g": "b3", "gx": "D1", "gy": "D2 (deg/s)", "gz": 7}
    assert_clean(read(tmp_path, text, columns={"imu": names})[0])
    for mistake, said in (
        ({"ax_g": "B9"}, "B9|from 1 to 7"),
        ({"gz": 8}, "from 1 to 7"),
        ({"gz": 6}, "two names"),
    ):
        with pytest.raises(InputError, match=said):
            read(tmp_path, text, columns={"imu": names | mistake})
    with pytest.raises(InputError, match="'heat' names no column"):
        read(tmp_path, table(HEADER + ",T", (*FORCE, *RATE, 20)), columns={"imu": {"heat": 8}})


@pytest.mark.parametrize(
    "text",
    [
        table("t,ax,ay,az,gx,gy,gz", time=lambda i: str(5000 + 10 * i)),
        table("", time=lambda i: str(5_000_000_000 + 10 * MS * i)),
        table("SampleTimeFine,ax,ay,az,gx,gy,gz", time=lambda i: str(5_000_000 + 10_000 * i)),
    ],
)
def test_the_setting_that_is_advised_for_a_finer_unit_of_time_works(tmp_path, text):
    with pytest.raises(InputError) as error:
        read(tmp_path, text)
    names = yaml.safe_load(re.search(r"input.columns.imu: (\{.*\})", str(error.value))[1])
    assert_clean(read(tmp_path, text, columns={"imu": names}, time_offset_s={"imu": T0 // 10**9 - 5})[0])


def test_a_workbook_is_named(tmp_path):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as workbook:
        workbook.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(InputError, match=r"is a workbook.*as CSV"):
        read(tmp_path, packed.getvalue())


def test_real_logs_are_read_as_their_loggers_wrote_them(data, tmp_path):
    folder = data / "platforms/as_logged"
    first = next(open_recording(None, imu=folder / "microstrain.csv").measurements())
    assert first.stamp == (315_964_800 + 1969 * 604_800 + 137_649 - 18) * 10**9 + 863_104_000
    assert first.specific_force[2] == pytest.approx(1.00313628 * 9.80665)
    samples, _ = read(tmp_path, (folder / "walk_imu_no_header.csv").read_text(), imu_accel_unit="g")
    assert len(samples) == 400 and samples[0].angular_rate[0] == 0.0006601


def test_config_converts_units_and_axes(tmp_path):
    values = np.array(IN_DEVICE_UNITS) * [1, -1, -1, 1, -1, -1]
    text = table("t,ax,ay,az,gx,gy,gz", values)
    assert_clean(read(tmp_path, text, imu_accel_unit="g", imu_gyro_unit="deg/s", imu_axes="frd")[0])


def test_axes_name_where_each_sensor_axis_points(tmp_path):
    right_forward_up = [-FORCE[1], FORCE[0], FORCE[2], -RATE[1], RATE[0], RATE[2]]
    assert_clean(read(tmp_path, table(values=right_forward_up), imu_axes="rfu")[0])


def test_gps_time_is_converted_and_seconds_of_week_need_a_day(tmp_path):
    assert_clean(read(tmp_path, table(time=lambda i: f"{GPS_S}.{i:02d}"), imu_time_scale="gps")[0])
    from_1970 = table(time=lambda i: f"{T0 // 10**9 + 18}.{i:02d}")
    assert_clean(read(tmp_path, from_1970, imu_time_scale="gps", day="2023-11-14")[0])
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
        (table(BARE, (0, 0, 0.098, 0, 0, 0)), "name the columns dvx"),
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

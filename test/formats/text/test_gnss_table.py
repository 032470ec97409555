import math
import re

import numpy as np
import pytest
from made_inputs import MS, T0, config_file, imu_csv, of_kind, settings_with

from msnav.core.measurements import GnssFix, GnssVelocity, ImuSample
from msnav.errors import InputError
from msnav.formats.drop_log import DropLog
from msnav.formats.recording import open_recording, read_gnss
from msnav.inspection.contents import kind_of_file

WEEK, TOW = 2288, 252818  # T0 in GPS time
PLACE = "48.5,-11.25,500.5"
PX4 = "timestamp,time_utc_usec,lat,lon,alt,alt_ellipsoid,eph,epv,fix_type"
ARDUPILOT = "TimeUS,I,Status,GMS,GWk,NSats,HDop,Lat,Lng,Alt,Spd,GCrs,VZ"


def gpx(*points):
    body = "".join(f'<trkpt lat="48.5" lon="-11.25">{point}</trkpt>' for point in points)
    return f'<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1"><trk><trkseg>{body}</trkseg></trk></gpx>'


def read(tmp_path, text, drops=None, near=T0, **given):
    (tmp_path / "fixes").write_text(text, encoding="utf-8")
    return read_gnss(tmp_path / "fixes", drops or DropLog(), near, settings_with(**given))


SAVED = {
    "plain": f"time,latitude,longitude,height\n1700000000,{PLACE}",
    "msnav's own": f"time_unix_s,latitude_deg,longitude_deg,height_m\n1700000000,{PLACE}",
    "UTC first": f"UTC,latitude,longitude,altitude\n1700000000000,{PLACE}",
    "mostly words": f"src,mode,who,note,Lat,Long,Alt,Time\ngps,auto,me,none,{PLACE},2023-11-14T22:13:20Z",
    "date and time": "Date;Time;Lat;Lon;Alt (ft)\n2023-11-14;22:13:20;48,5;-11,25;1642,06037",
    "a header divided otherwise": f"# time [s],  lat [deg, north]  lon [deg, east]  alt [m]\n1.7e9,{PLACE}",
    "units in a row": f"time,lat,lon,h\nms,rad,rad,mm\n"
    f"1700000000000,{math.radians(48.5)},{math.radians(-11.25)},500500",
    "both heights": "time,lat,lon,altitude_msl,altitude_ellipsoid\n1700000000,48.5,-11.25,453,500.5",
    "separation": "time,lat,lon,altitude,geoid_sep\n1700000000,48.5,-11.25,453,47.5",
    "hemisphere in the cell": "time,lat,lon,alt\n1700000000,48\u00b030'00\"N,11.25 W,500.5",
    "as in NMEA": "utc,lat,N/S,lon,E/W,alt\n221320.00,4830.000,N,01115.000,W,500.5",
    "week": f"gps_week,gps_tow,lat,lon,height\n{WEEK},{TOW},{PLACE}",
    "receiver's time beside the logger's": "time,iTOW,week,lat,lon,height\n"
    f"1700000003,{TOW}000,{WEEK},{PLACE}",
    "GPS time that counts from 1970": f"gps_time,lat,lon,height\n1700000000,{PLACE}",
    "rostopic echo": "%time,field.header.stamp,field.status.status,"
    "field.latitude,field.longitude,field.altitude\n"
    f"{T0},{T0 - 10**9},-1,48,11,5\n{T0 + 10**9},{T0},0,{PLACE}",
    "PX4": f"{PX4}\n1,0,0,0,0,0,9,9,0\n5000000,{T0 // 1000},485000000,-112500000,453000,500500,1,2,3",
    "ArduPilot": f"{ARDUPILOT}\n4,0,1,0,0,0,9,0,0,5,0,0,0\n5,0,3,{TOW}000,{WEEK},9,1,{PLACE},0,0,0",
    "no header": f"1700000000,{PLACE}",
    "KF-GINS": f"{TOW}.000  48.5  -11.25  500.5  0.02  0.01  0.03 ",
    "GPX": gpx(
        "<ele>453</ele><time>2023-11-14T23:13:20+01:00</time><geoidheight>47.5</geoidheight>", "<ele>1</ele>"
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_table_gives_the_same_fix_and_is_known_for_one(tmp_path, form):
    (fix,) = read(tmp_path, SAVED[form])
    assert fix.stamp == T0
    place = math.degrees(fix.latitude), math.degrees(fix.longitude), fix.height
    assert place == pytest.approx((48.5, -11.25, 500.5), rel=1e-8)
    assert kind_of_file(tmp_path / "fixes") == "gnss"


@pytest.mark.parametrize(
    ("names", "cells", "sigmas"),
    [
        ("sdn,sde,sdu", "2,1,3", (1, 2, 3)),
        ("hAcc [mm],vAcc [mm]", "500,900", (0.5, 0.5, 0.9)),
        ("accuracy", "4", (4, 4, 8)),
        (",".join(f"position_covariance{i}" for i in range(9)), "1,0,0,0,4,0,0,0,9", (1, 2, 3)),
    ],
)
def test_stated_errors_become_the_covariance(tmp_path, names, cells, sigmas):
    (fix,) = read(tmp_path, f"time,lat,lon,h,{names}\n1700000000,{PLACE},{cells}")
    np.testing.assert_allclose(fix.covariance, np.diag(sigmas) ** 2)


@pytest.mark.parametrize(
    ("names", "cells", "velocity"),
    [
        ("vn,ve,vd", "1,2,3", (2, 1, -3)),
        ("speed [km/h],course", "36,90", (10, 0, np.nan)),
        ("speed,course", "36,90", None),
    ],
)
def test_velocities_are_used_where_their_unit_is_clear(tmp_path, names, cells, velocity):
    epochs = read(tmp_path, f"time,lat,lon,h,{names}\n1700000000,{PLACE},{cells}")
    np.testing.assert_allclose(
        [epoch.velocity for epoch in epochs[1:]], [velocity] if velocity else [], atol=1e-9
    )


def test_heights_that_are_missing_or_above_the_geoid_are_warned_of(tmp_path, caplog):
    (fix,) = read(tmp_path, "time,lat,lon\n1700000000,48.5,11")
    assert np.diag(fix.covariance).tolist() == [4, 4, 100**2] and "no heights" in caplog.text
    read(tmp_path, gpx("<ele>453</ele><time>2023-11-14T22:13:20Z</time>"))
    assert "above the geoid" in caplog.text


def test_a_fix_that_is_held_on_later_rows_counts_once(tmp_path):
    rows = "".join(f"\n{T0 + i * 10 * MS},48.{i // 20},11,500" for i in range(100))
    assert [fix.stamp for fix in read(tmp_path, "time,lat,lon,h" + rows)] == [
        T0 + i * 200 * MS for i in range(5)
    ]


def test_a_track_that_is_cut_short_keeps_its_whole_points(tmp_path):
    text = gpx(*(f"<ele>5</ele><time>2023-11-14T22:13:2{i}Z</time>" for i in range(3)))
    assert len(read(tmp_path, text[:-45], drops := DropLog())) == 2
    assert drops.counts == {"gnss.damaged": 1}


def test_each_remedy_works_when_it_is_applied(tmp_path):
    def refusal(text, **given):
        with pytest.raises(InputError) as error:
            read(tmp_path, text, **given)
        return str(error.value)

    def is_right(text, **given):
        (fix,) = read(tmp_path, text, **given)
        return (fix.stamp, math.degrees(fix.latitude), fix.height) == (T0, pytest.approx(48.5), 500.5)

    foreign = f"Zeit,Breite,Laenge,Hoehe\n1700000000,{PLACE}"
    said = refusal(foreign)
    assert is_right(re.search(r"such as: (.*?)\. ", said)[1] + f"\n1700000000,{PLACE}")
    assert "input.columns.gnss" in said
    assert is_right(foreign, columns={"gnss": {"time": 1, "lat": "Breite", "lon": "Laenge", "height": 4}})
    for unit, cells in (("[degE7]", "485000000,112500000"), ("[ddmm]", "4830.0,1115.0")):
        assert unit in refusal(f"time,lat,lon,h\n1700000000,{cells},500.5")
        assert is_right(f"time,lat {unit},lon {unit},h\n1700000000,{cells},500.5")
    two = "time,lat,lon,height,altitude\n1700000000,48.5,11,500.5,453"
    assert "input.columns.gnss: {height: 4}" in refusal(two)
    assert is_right(two, columns={"gnss": {"height": 4}})
    assert "input.day" in refusal(SAVED["KF-GINS"], near=None)


def test_an_imu_that_counts_seconds_of_the_week_is_dated_with_the_fixes(tmp_path):
    (tmp_path / "gnss.txt").write_text(SAVED["KF-GINS"])
    imu, config = (
        imu_csv(tmp_path / "imu.csv", start=TOW - 1),
        config_file(tmp_path, input={"day": "2023-11-14"}),
    )
    recording = open_recording(None, config, imu=imu, gnss=tmp_path / "gnss.txt")
    assert (recording.span[0], of_kind(recording, GnssFix)[0].stamp) == (T0 - 10**9, T0)
    assert of_kind(recording, ImuSample)[0].stamp == T0 - 10**9


def test_ardupilot_s_fixes_date_its_imu_and_give_a_velocity(tmp_path):
    (tmp_path / "GPS.csv").write_text(f"{ARDUPILOT}\n5000000,0,3,{TOW}000,{WEEK},9,1,{PLACE},2,90,0.5")
    rows = "".join(f"\n{4_900_000 + 10_000 * i},0,0,0,0,0,-9.8" for i in range(20))
    (tmp_path / "IMU.csv").write_text("TimeUS,GyrX,GyrY,GyrZ,AccX,AccY,AccZ" + rows)
    recording = open_recording(None, imu=tmp_path / "IMU.csv", gnss=tmp_path / "GPS.csv")
    assert recording.span[0] == T0 - 100 * MS
    np.testing.assert_allclose(of_kind(recording, GnssVelocity)[0].velocity, (2, 0, -0.5), atol=1e-12)


def test_px4_s_fixes_with_no_utc_keep_the_time_since_switch_on(tmp_path):
    assert read(tmp_path, SAVED["PX4"].replace(str(T0 // 1000), "0"))[0].stamp == 5 * 10**9


def test_a_minus_behind_an_angle_is_not_passed_over(tmp_path):
    with pytest.raises(InputError, match="25-' is not a number"):
        read(tmp_path, "time,lat,lon,h\n1700000000,48.5,11.25-,500")


def test_a_real_px4_pair_needs_no_config_and_agrees_with_its_rtklib_form(data):
    folder = data / "platforms/as_logged"
    files = {"imu": folder / "px4_sensor_combined.csv", "gnss": folder / "px4_vehicle_gps_position.csv"}
    recording = open_recording(None, **files)
    assert recording.settings.input.imu_axes == "frd"
    assert recording.span[0] / 1e9 == pytest.approx(1_541_038_580.999929 + 0.144568, abs=0.02)
    fix, velocity = read_gnss(data / "platforms/px4/gnss.pos", DropLog())[:2]
    own = of_kind(recording, GnssFix)[0]
    assert (own.latitude, own.longitude, own.height) == pytest.approx(
        (fix.latitude, fix.longitude, fix.height), rel=1e-10
    )
    np.testing.assert_allclose(own.covariance, fix.covariance, rtol=1e-5)
    np.testing.assert_allclose(of_kind(recording, GnssVelocity)[0].velocity, velocity.velocity, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "count", "height"), [("rover_gps.txt", 399, 25.66), ("kfgins_gnss.txt", 100, 21.095)]
)
def test_real_text_files_give_every_row(data, name, count, height):
    fixes = read_gnss(data / "platforms/as_logged" / name, DropLog(), T0)
    assert (len(fixes), fixes[0].height) == (count, pytest.approx(height))

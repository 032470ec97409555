import numpy as np
import pytest
from pyproj import CRS, Transformer

from msnav.errors import InputError
from msnav.formats.survey.control_tables import read_plates, read_targets

START = 1_717_243_200 * 10**9
SPAN = (START, START + 100 * 10**9)


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "marks.csv").write_text(text, encoding=encoding)
    return tmp_path / "marks.csv"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,mileage\n1717243210.25,K660+0.97\n", "utf-8"),
        ("Plates, up line\r\n\r\nChainage;Time (s)\r\nK660+0,97;1717243210,25\r\n;\r\n", "utf-16"),
        ('# time,mileage,remark\n2024-06-01 12:00:10.25,"K660+0,97",bent\n', "utf-8-sig"),
        ("gps_time  mileage\n401278428.25  K660+0.97\n", "utf-8"),
    ],
)
def test_plates_are_read_however_they_are_saved_and_timed(tmp_path, text, encoding):
    [(stamp, mileage)] = read_plates(written(tmp_path, text, encoding), SPAN)
    assert (stamp, str(mileage)) == (START + 10_250_000_000, "K660+000.970")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1717243210,K1+0\n", "header"),
        ("time,mileage\n", "no rows"),
        ("time,mileage\n10.5,K1+0\n", "line 2.*no time between"),
        ("time,mileage\n1717243210,1.5\n", "line 2.*no mileage"),
        ("time,mileage\n1717243210,K1+0,97\n", "decimal marks"),
    ],
)
def test_a_bad_plate_names_its_line_and_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_plates(written(tmp_path, text), SPAN)


def test_grid_and_geographic_targets_agree(tmp_path):
    east, north = Transformer.from_crs(4326, 32631).transform(52.0, 5.0)
    text = f"Point,N,E,H,time,scanner_x,scanner_y,scanner_z,sigma\nA,{north},{east},50,1717243210,1,2,0,0.003"
    [grid] = read_targets(written(tmp_path, text), SPAN, CRS(32631))
    [plain] = read_targets(written(tmp_path, "time,lat,lon,height\n1717243210,52,5,50"), SPAN, None)
    assert grid.geodetic[:2] == pytest.approx(np.radians((52, 5)), abs=1e-10)
    assert grid.geodetic == pytest.approx(plain.geodetic)
    assert (grid.name, grid.sigma, grid.in_scanner.tolist()) == ("A", 0.003, [1, 2, 0])
    assert plain.in_scanner is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,east,north,height\n1717243210,637294,5762926,50", "--crs"),
        ("time,lat,lon,height (mm)\n1717243210,52,5,50", "'mm'"),
        ("time,lat,lon,height\n1717243210,5762926,5,50", "latitude"),
        ("time,lat,lon,height\n1717243210,52,5,", "height"),
        ("time,lat,lon,height,scanner_x\n1717243210,52,5,50,1", "scanner_y"),
    ],
)
def test_a_doubtful_target_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_targets(written(tmp_path, text), SPAN, None)


EAST, NORTH = 637297.214, 5762929.87


def target(tmp_path, header, cells, crs=25831, encoding="utf-8"):
    text = f"time,{header}\n1717243210,{cells}"
    return read_targets(written(tmp_path, text, encoding), SPAN, CRS(crs))[0]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("east,north,H,h", f"{EAST},{NORTH},8.9,52.1"),
        ("east,north,Height (MSL),Height (ellipsoid)", f"{EAST},{NORTH},8.9,52.1"),
        ("east,north,elevation,h_ell [m]", f"{EAST},{NORTH},8.9,52.1"),
        ("east,north,height [ft]", f"{EAST},{NORTH},{52.1 / 0.3048}"),
        ("N\u00b0,E,N,Z", f"7,{EAST},{NORTH},52.1"),
        ("N,Easting,Northing,Z", f"7,{EAST},{NORTH},52.1"),
        ("X,Y,Z", f"{EAST},{NORTH},52.1"),
        ("X,Y,Z", f"{NORTH},{EAST},52.1"),
    ],
)
def test_each_spelling_of_a_target_gives_its_place_above_the_ellipsoid(tmp_path, header, cells):
    place = Transformer.from_crs(25831, 4258).transform(EAST, NORTH)
    assert target(tmp_path, header, cells).geodetic == pytest.approx((*np.radians(place), 52.1), rel=1e-9)


def test_two_heights_that_cannot_be_told_apart_are_named_and_the_advice_mends_it(tmp_path):
    with pytest.raises(InputError, match=r"'elevation' and 'height'.*`ellipsoidal height`"):
        target(tmp_path, "lat,lon,elevation,height", "52,5,8.9,52.1")
    assert target(tmp_path, "lat,lon,elevation,ellipsoidal height", "52,5,8.9,52.1").geodetic[2] == 52.1


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("east,north,height [m]", "984250,200000,30.48"),
        ("east [ft],north [ft],height [ft]", "984250,200000,100"),
        ("east [m],north [m],height", f"{984250 * 1200 / 3937},{200000 * 1200 / 3937},100"),
    ],
)
def test_a_stated_unit_holds_under_a_crs_in_feet(tmp_path, header, cells):
    place = target(tmp_path, header, cells, 2263).geodetic
    assert place[:2] == pytest.approx(
        target(tmp_path, "e,n,h", "984250,200000,0", 2263).geodetic[:2], abs=1e-10
    )
    assert place[2] == pytest.approx(30.48, abs=1e-3)


def test_names_survive_a_hash_and_a_code_page(tmp_path, caplog):
    rows = "".join(
        f"{name},171724321{i},52,5,50\n" for i, name in enumerate(["#1", "Br\u00fccke", "#off", "# a"])
    )
    targets = read_targets(written(tmp_path, "name,time,lat,lon,h\n" + rows, "cp1252"), SPAN, None)
    assert [it.name for it in targets] == ["#1", "Br\u00fccke"]
    assert "'#off' is taken as a comment" in caplog.text and "Windows-1252" in caplog.text


def plates(tmp_path, title, first, second):
    text = f"time,{title}\n1717243210,{first}\n1717243230,{second}"
    return [plate.mileage.metres for plate in read_plates(written(tmp_path, text), SPAN)]


def test_plain_mileages_and_stations_need_their_unit_unless_it_shows(tmp_path):
    assert plates(tmp_path, "chainage", 660050, 660150) == [660050, 660150]
    with pytest.raises(InputError, match=r"mileage \[km\]"):
        plates(tmp_path, "chainage", 660.05, 660.15)
    assert plates(tmp_path, "mileage [km]", 660.05, 660.15) == pytest.approx([660050, 660150])
    with pytest.raises(InputError, match=r"125\+50.00 ft, or mileage \[ft\].*K125\+050.00"):
        plates(tmp_path, "chainage", "125+50.00", "126+50.00")
    in_feet = pytest.approx([12550 * 0.3048, 12650 * 0.3048])
    assert plates(tmp_path, "mileage [ft]", "125+50.00", "126+50.00") == in_feet
    assert plates(tmp_path, "station", "125+50.00 ft", "126+50.00 ft") == in_feet
    assert plates(tmp_path, "chainage", "K125+050.00", "K125+150.00") == [125050, 125150]

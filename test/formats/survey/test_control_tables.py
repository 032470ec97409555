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

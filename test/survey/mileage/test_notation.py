import pytest

from msnav.survey.mileage.notation import Mileage


@pytest.mark.parametrize(
    ("text", "metres", "written"),
    [
        ("K660+0.97", 660_000.97, "K660+000.970"),
        ("660+970", 660_970.0, "660+970.000"),
        (" DK12 + 345,6 ", 12_345.6, "DK12+345.600"),
        ("Line 2 ZK7+010", 7_010.0, "Line 2 ZK7+010.000"),
        ("D1K7+5", 7_005.0, "D1K7+005.000"),
        ("km 12+300", 12_300.0, "km 12+300.000"),
        ("\uff2b\uff13\uff0b\uff15", 3_005.0, "K3+005.000"),
        ("K-0+020", -20.0, "K-0+020.000"),
    ],
)
def test_mileage_is_read_as_people_write_it(text, metres, written):
    mileage = Mileage.parse(text)
    assert mileage.metres == pytest.approx(metres)
    assert str(mileage) == written


def test_rounding_carries_into_the_kilometres():
    assert str(Mileage(1999.9996)) == "K2+000.000"
    assert str(Mileage(-0.0001)) == "K0+000.000"


@pytest.mark.parametrize("text", ["", "660.97", "K660", "K660+1200", "K1.5+20", "K1+2+3", "K1+nan"])
def test_what_is_ambiguous_is_refused(text):
    with pytest.raises(ValueError):
        Mileage.parse(text)

import pytest

from msnav.formats.output import atomic_file


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "fused.tum").write_text("old")
    with pytest.raises(ValueError), atomic_file(tmp_path / "fused.tum") as temporary:
        temporary.write_text("half")
        raise ValueError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

import errno

import pytest

from msnav.errors import InputError
from msnav.formats.output import atomic_file, mark_partial, result_folder


def contents(folder):
    return {str(path.relative_to(folder)): path.read_text() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def earlier(tmp_path):
    with result_folder(tmp_path / "out", []) as staging:
        (staging / "fused.tum").write_text("old")
        (staging / "smoothed.tum").write_text("old")
        assert not (tmp_path / "out").exists()
    return tmp_path / "out"


def test_an_earlier_result_is_not_overwritten_unasked(earlier):
    with pytest.raises(InputError, match="--overwrite"), result_folder(earlier, []):
        pass


def test_overwriting_removes_stale_results_and_keeps_the_users_files(earlier):
    (earlier / "notes.txt").write_text("mine")
    (earlier / "fused.geojson").write_text("mine too")
    with result_folder(earlier, [], overwrite=True) as staging:
        (staging / "fused.tum").write_text("new")
    assert contents(earlier) == {"fused.tum": "new", "notes.txt": "mine", "fused.geojson": "mine too"}
    assert len(list(earlier.iterdir())) == 3


def test_an_input_is_never_overwritten_even_through_a_link(earlier, tmp_path):
    (tmp_path / "link").symlink_to(earlier)
    with (
        pytest.raises(InputError, match="input"),
        result_folder(tmp_path / "link", [earlier / "fused.tum"], True),
    ):
        pass
    with (
        pytest.raises(InputError, match="input"),
        atomic_file(earlier / "fused.tum", [earlier / "fused.tum"]),
    ):
        pass


def test_bad_input_leaves_nothing_behind(tmp_path):
    with pytest.raises(InputError), result_folder(tmp_path / "out", []) as staging:
        (staging / "fused.tum").write_text("half")
        raise InputError("a cut scan")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("stop", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), InputError)],
)
def test_ctrl_c_or_a_full_disk_keeps_both_the_earlier_and_the_partial_result(earlier, stop, raised):
    with pytest.raises(raised), result_folder(earlier, [], overwrite=True) as staging:
        (staging / "fused.tum").write_text("half")
        raise stop
    assert contents(earlier.parent) == {
        "out/fused.tum": "old",
        "out/smoothed.tum": "old",
        "out.partial/fused.tum": "half",
    }


def test_a_run_cut_short_goes_beside_an_earlier_result(earlier):
    with result_folder(earlier, [], overwrite=True) as staging:
        mark_partial(staging)
    assert (earlier / "fused.tum").read_text() == "old"
    assert (earlier.parent / "out.partial/PARTIAL").exists()


def test_a_failed_write_leaves_the_old_file(earlier):
    with pytest.raises(ValueError), atomic_file(earlier / "fused.tum") as temporary:
        temporary.write_text("half")
        raise ValueError
    assert contents(earlier) == {"fused.tum": "old", "smoothed.tum": "old"}

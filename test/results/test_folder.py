import errno
import json
import logging
from pathlib import Path

import pytest

from msnav import __version__
from msnav.errors import InputError
from msnav.results.folder import PARTIAL_MARK, result_file, result_folder
from msnav.results.manifest import OF_FOLDER


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    shown = (path for path in files if path.name not in ("metrics.json", OF_FOLDER))
    return {str(path.relative_to(folder)): path.read_text() for path in shown}


def fill(folder, names, text):
    for name in names.split():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def write(out, names, text="new"):
    with result_folder(out, [], True) as folder:
        fill(folder.path, names, text)


@pytest.fixture
def earlier(tmp_path):
    with result_folder(tmp_path / "out", [], False) as folder:
        fill(folder.path, "fused.tum smoothed.tum", "old")
        assert not (tmp_path / "out").exists()
    return tmp_path / "out"


def test_every_result_has_its_versions_notes_and_timing(tmp_path):
    with result_folder(tmp_path, [], False):
        logging.getLogger("msnav.test").warning("Odd.")
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics.pop("timing_ms")["total"] > 0
    assert metrics == {"format_version": 1, "msnav_version": __version__, "notes": ["Odd."]}


def test_an_earlier_result_is_not_overwritten_unasked(earlier):
    with pytest.raises(InputError, match="--overwrite"), result_folder(earlier, [], False):
        pass


def test_overwriting_deletes_only_what_msnav_wrote_and_names_what_looks_like_a_result(earlier, caplog):
    write(earlier, "fused.tum smoothed.tum bag/old.mcap tiles/000001.png", "old")
    fill(earlier, "notes.txt lidar.tum bag/notes.txt", "mine")
    write(earlier, "fused.tum")
    mine = dict.fromkeys(("notes.txt", "lidar.tum", "bag/notes.txt"), "mine")
    assert contents(earlier) == {"fused.tum": "new"} | mine
    assert not (earlier / "tiles").exists()
    assert "also holds lidar.tum, not from" in caplog.text


def test_files_in_the_way_and_edited_ones_are_kept_each_time(earlier, caplog):
    fill(earlier, "fused.tum smoothed.tum config.yaml report.html/a bag", "own")  # as long as "old"
    write(earlier, "fused.tum config.yaml report.html bag/bag.mcap")
    fill(earlier, "config.yaml", "again")
    write(earlier, "config.yaml")
    kept = {
        f"kept/{name}": "own" for name in ("fused.tum", "smoothed.tum", "config.yaml", "report.html/a", "bag")
    }
    assert contents(earlier) == {"config.yaml": "new", "kept2/config.yaml": "again"} | kept
    assert "kept2, as they may be your own or edited: config.yaml." in caplog.text


def test_nothing_outside_the_folder_is_touched_through_a_link_or_a_manifest(earlier, tmp_path):
    write(earlier, "bag/bag.mcap tiles/a.png", "old")
    for name in ("bag", "tiles"):
        (earlier / name).rename(tmp_path / name)
        (earlier / name).symlink_to(tmp_path / name)
    listed = json.loads((earlier / OF_FOLDER).read_text())
    outside = dict.fromkeys(("../tiles/a.png", str(tmp_path / "tiles/a.png")), listed["tiles/a.png"])
    (earlier / OF_FOLDER).write_text(json.dumps(listed | outside))
    write(earlier, "bag/bag.mcap")
    assert contents(tmp_path / "bag") | contents(tmp_path / "tiles") == {"bag.mcap": "old", "a.png": "old"}
    assert (earlier / "bag/bag.mcap").read_text() == "new"


@pytest.mark.parametrize("damage", ["", "[1]", '{"fused.tum": null}', "\xff"])
def test_a_damaged_manifest_loses_nothing(earlier, damage):
    (earlier / OF_FOLDER).write_text(damage, encoding="latin-1")
    write(earlier, "fused.tum")
    assert contents(earlier) == {"fused.tum": "new", "kept/fused.tum": "old", "smoothed.tum": "old"}


@pytest.mark.parametrize(
    ("metrics", "released"),
    [
        (
            {"final_sigma_m": {}, "counts": {"stereo.fused": 1}, "timing_ms": {"smoother_per_epoch": 1}},
            "fused.tum ins.tum stereo.tum smoothed.tum smoothed.sbet",
        ),
        ({"counts": {"mileage.detections": 1}}, "mileage.csv points.laz tiles/000001.png"),
        ({"used_planes": True}, "adjusted.tum gnss_imu.tum cloud.laz"),
        ({"method": "joint"}, "trajectory.out 1_a/cloud.laz"),
    ],
)
def test_a_result_with_no_manifest_is_replaced_and_the_users_files_stay(tmp_path, metrics, released):
    (tmp_path / "metrics.json").write_text(json.dumps({"format_version": 1} | metrics))
    fill(tmp_path, released, "old")
    fill(tmp_path, "lidar.tum", "mine")
    write(tmp_path, "report.html")
    kept = {f"kept/{name}": "old" for name in released.split()}
    assert contents(tmp_path) == {"report.html": "new", "lidar.tum": "mine"} | kept


def test_a_renamed_bag_with_no_manifest_does_not_mix_with_the_new_one(tmp_path):
    fill(tmp_path, "first.mcap", "old")
    write(tmp_path, "second.mcap msnav.yaml")
    assert contents(tmp_path) == {"second.mcap": "new", "msnav.yaml": "new", "kept/first.mcap": "old"}


def test_a_failed_rename_brings_the_earlier_result_back(earlier, monkeypatch):
    rename = Path.rename

    def failing(source, target):
        if source.name == "lidar.tum":
            raise PermissionError
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(PermissionError):
        write(earlier, "fused.tum lidar.tum")
    assert contents(earlier) == {"fused.tum": "old", "smoothed.tum": "old"}


def test_an_input_is_never_overwritten_even_through_a_link(earlier, tmp_path):
    (tmp_path / "link").symlink_to(earlier)
    for writer, out in ((result_folder, tmp_path / "link"), (result_file, tmp_path / "link/fused.tum")):
        with pytest.raises(InputError, match="input"), writer(out, [earlier / "fused.tum"], True):
            pass


def test_bad_input_leaves_nothing_behind(tmp_path):
    with pytest.raises(InputError), result_folder(tmp_path / "out", [], False) as folder:
        folder.write_text("fused.tum", "half")
        raise InputError("a cut scan")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("stop", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), InputError)],
)
def test_ctrl_c_or_a_full_disk_keeps_both_the_earlier_and_the_partial_result(earlier, stop, raised):
    with pytest.raises(raised), result_folder(earlier, [], True) as folder:
        folder.write_text("fused.tum", "half")
        raise stop
    old = {"out/fused.tum": "old", "out/smoothed.tum": "old"}
    assert contents(earlier.parent) == old | {"out.partial/fused.tum": "half"}


def test_a_run_cut_short_goes_beside_an_earlier_result(earlier):
    write(earlier, PARTIAL_MARK)
    assert (earlier / "fused.tum").read_text() == "old"
    assert (earlier.parent / "out.partial/PARTIAL").exists()

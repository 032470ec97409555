from dataclasses import replace

import pytest
from made_runs import FRAME, circle, shifted
from pytest import approx

from msnav.core.estimates import Reference
from msnav.core.measurements import SlamPose
from msnav.errors import InputError
from msnav.formats.bags.writer import BagWriter
from msnav.formats.recording import open_recording
from msnav.formats.text.tum import write_trajectory
from msnav.geometry.trajectory import Trajectory
from msnav.jobs import evaluate
from msnav.settings import Settings
from msnav.stereo.bridge import PoseBridge


def test_two_tum_files_give_readable_tables(tmp_path):
    write_trajectory(tmp_path / "a.tum", shifted(circle(), [3, 4, 0]))
    write_trajectory(tmp_path / "b.tum", circle())
    lines = [
        line.split()
        for line in evaluate.as_text(evaluate.evaluate(tmp_path / "a.tum", tmp_path / "b.tum")).splitlines()
    ]
    assert ["horizontal", "(m)", "5.00", "5.00", "5.00"] in lines


def test_a_bag_with_nothing_but_a_reference_serves(tmp_path):
    truth = circle(2)
    with BagWriter(tmp_path / "bag", Settings(), None) as bag:
        bag.write_reference(Reference(truth, FRAME, simulated=True))
    write_trajectory(tmp_path / "a.tum", shifted(truth, [3, 4, 0]))
    figures = evaluate.evaluate(tmp_path / "a.tum", tmp_path / "bag")
    assert figures["accuracy"]["estimate"]["horizontal_m"]["rmse"] == approx(5, abs=1e-4)
    assert "Simulated" in evaluate.as_text(figures)


def test_files_that_share_no_time_are_refused_with_both_spans(tmp_path):
    write_trajectory(tmp_path / "a.tum", replace(circle(), stamps=circle().stamps - circle().stamps[0] + 1))
    write_trajectory(tmp_path / "b.tum", circle())
    with pytest.raises(InputError, match=r"1970-01-01.*2023-11-14.*share no time"):
        evaluate.evaluate(tmp_path / "a.tum", tmp_path / "b.tum")


def test_a_missing_file_is_named(tmp_path, msnav):
    assert "absent.tum" in msnav("evaluate", tmp_path / "absent.tum", tmp_path, code=2).stderr


def test_a_bag_with_no_reference_says_so(data):
    with pytest.raises(InputError, match="no reference"):
        evaluate.read_reference(data / "bags" / "husky.bag")


@pytest.mark.parametrize(("source", "horizontal", "up"), [("lidar", 6.31, 2.06), ("stereo", 22.64, 8.14)])
def test_bridged_kitti_poses_score_as_an_independent_script_scored_them(
    drive, tmp_path, source, horizontal, up
):
    folder = drive("2011_10_03", 42)
    recording = open_recording(folder, **{f"{source}_poses": folder / f"{source}_poses.tum"})
    settings = recording.settings
    mount = settings.lidar.body_from_lidar if source == "lidar" else settings.stereo.body_from_camera
    bridge = PoseBridge(source, mount.pose, settings.bridge)
    updates = [bridge.push(m) for m in recording.measurements() if isinstance(m, SlamPose)]
    track = Trajectory.from_poses([u.stamp for u in updates], [u.pose for u in updates])
    write_trajectory(tmp_path / "a.tum", track.transformed(recording.reference().trajectory.pose(0)))
    figures = evaluate.evaluate(tmp_path / "a.tum", folder)["accuracy"]["estimate"]
    assert [figures["horizontal_m"]["rmse"], figures["up_m"]["rmse"]] == approx([horizontal, up], abs=0.02)

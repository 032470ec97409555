import math
import shutil

import made_inputs as made
import numpy as np
import pytest
from made_inputs import KITTI_T0, MS, of_kind

from msnav.core.measurements import GnssFix, ImuSample, InitialState, Scan, SlamPose, StereoPair
from msnav.errors import InputError
from msnav.formats.recording import open_recording


@pytest.fixture
def folder(tmp_path):
    return made.kitti_drive(tmp_path)


def replace_lines(path, changes):
    lines = path.read_text().splitlines()
    path.write_text("\n".join(changes.get(i, line) for i, line in enumerate(lines)) + "\n")


def test_the_first_record_gives_the_start_and_the_body_axes_give_the_samples(folder):
    recording = open_recording(folder)
    start, sample = next(recording.measurements()), of_kind(recording, ImuSample)[0]
    assert recording.sensors == {"imu", "lidar", "stereo"}
    assert isinstance(start, InitialState) and start.stamp == KITTI_T0
    assert start.velocity.tolist() == [4.0, 3.0, 0.2]
    assert math.atan2(start.attitude[1, 0], start.attitude[0, 0]) == pytest.approx(
        0.5
    )  # from east, towards north
    assert (sample.specific_force.tolist(), sample.angular_rate.tolist()) == (
        [0.1, 0.2, 9.8],
        [0.001, 0.002, 0.003],
    )
    assert sample.stamp == KITTI_T0 + recording.settings.input.time_offset_s.nanoseconds("imu")


def test_later_positions_attitudes_and_velocities_reach_only_the_reference(folder):
    before = repr(list(open_recording(folder).measurements()))
    for path in sorted((folder / "oxts/data").iterdir())[1:]:
        path.write_text(" ".join(["nan"] * 11 + path.read_text().split()[11:]))
    recording = open_recording(folder)
    assert repr(list(recording.measurements())) == before
    assert len(recording.reference().trajectory) == 1


def test_oxts_stands_in_for_gnss_only_when_asked_and_the_reference_then_says_so(folder):
    assert open_recording(folder).reference().independent
    recording = open_recording(folder, sensors="imu,gnss")
    assert [fix.stamp for fix in of_kind(recording, GnssFix)] == [KITTI_T0 + i * 100 * MS for i in range(5)]
    assert not recording.reference().independent and not of_kind(recording, Scan)
    east = recording.reference().trajectory.positions[1]
    np.testing.assert_allclose(east, [0.7317, 0, 0], atol=1e-3)  # 1e-5 deg of longitude at 49 deg north


def test_scans_are_raised_and_timed_from_the_rear_through_left_to_right(folder):
    scan = of_kind(open_recording(folder), Scan)[0]
    front = scan.points[0]
    assert math.degrees(math.atan2(front[2], front[0])) == pytest.approx(0.205, abs=1e-5)
    np.testing.assert_allclose(np.linalg.norm(scan.points, axis=1), [10, 10, math.sqrt(101), 10], rtol=1e-6)
    np.testing.assert_allclose(scan.times, np.array([0, -0.25, 0.25, -0.5]) * 0.1036, atol=1e-5)


def test_real_scans_taken_far_apart_fit_best_with_this_sense_of_the_sweep(drive):
    """A road's sides are seen early and late in a sweep: the wrong sense shifts one against the other."""
    from scipy.spatial import cKDTree

    recording = open_recording(drive("2011_09_26", 9))
    scans, poses = of_kind(recording, Scan), recording.reference().trajectory
    poses = poses.transformed(right=recording.settings.lidar.body_from_lidar.pose)

    def fit(sense):
        placed = []
        for scan in (scans[24], scans[36]):
            keep = (scan.points[:, 2] > -1.2) & (np.abs(scan.points).max(axis=1) < 30)
            at = poses.at(scan.stamp + (sense * 1e9 * scan.times[keep][::3]).astype(np.int64))
            placed.append(at.rotations.apply(scan.points[keep][::3].astype(float)) + at.positions)
        tree, moved = cKDTree(placed[0]), placed[1][::4]
        for _ in range(15):  # the reference is only good to a metre
            distances, nearest = tree.query(moved, distance_upper_bound=0.7)
            found = np.isfinite(distances)
            moved = moved + (placed[0][nearest[found]] - moved[found]).mean(axis=0)
        return (distances < 0.1).mean()

    assert fit(1) > fit(0) > fit(-1)


def test_the_camera_is_rectified_camera_0(folder):
    settings = open_recording(folder).settings
    assert settings.lidar.body_from_lidar.translation_m == (0.8, -0.3, 0.8)
    camera = settings.stereo.body_from_camera.pose
    np.testing.assert_allclose(camera.translation, [1.1, -0.3, 0.7])
    np.testing.assert_allclose(camera.rotation, [[0, 0, 1], [0, -1, 0], [1, 0, 0]], atol=1e-7)


def test_missing_scans_and_blank_lines_are_matched_by_frame_number(folder):
    (folder / "velodyne_points/data/0000000001.bin").unlink()
    (folder / "velodyne_points/data/0000000003.bin").unlink()
    replace_lines(folder / "velodyne_points/timestamps.txt", {1: ""})
    recording = open_recording(folder)
    found = [(scan.stamp - KITTI_T0, round(scan.points[0, 0])) for scan in of_kind(recording, Scan)]
    assert found == [(10 * MS, 10), (210 * MS, 30), (410 * MS, 50)]
    assert recording.counts == {"lidar.missing": 1}


def test_extract_has_fast_disordered_oxts_text_scans_and_raw_images(tmp_path, folder):
    extract = made.kitti_drive(tmp_path, extract=True)
    replace_lines(extract / "oxts/timestamps.txt", {20: made.kitti_stamp(0.185), 30: made.kitti_stamp(0.29)})
    recording = open_recording(extract)
    stamps = [sample.stamp for sample in of_kind(recording, ImuSample)]
    assert len(stamps) == 49 and (np.diff(stamps) > 0).all()
    assert recording.counts == {"imu.unsorted": 1, "imu.repeated": 1}
    synced = open_recording(folder)
    np.testing.assert_allclose(of_kind(recording, Scan)[2].points, of_kind(synced, Scan)[2].points, atol=1e-5)
    raw, rectified = of_kind(recording, StereoPair)[2], of_kind(synced, StereoPair)[2]
    assert (raw.left[0, 0], raw.right[0, 0], raw.right_camera.distortion[0]) == (2, 102, -0.3)
    assert not rectified.right_camera.distortion.any() and rectified.right_camera.projection[0, 3] == -3.5


def test_records_interpolated_across_a_gap_are_not_samples(drive):
    recording = open_recording(drive("2011_10_03", 34))
    assert recording.counts == {"imu.interpolated": 45} and recording.sensors == {"imu"}
    assert len(recording.reference().trajectory) == 4661


def test_a_pose_file_replaces_the_scans_and_takes_their_stamps(folder, tmp_path):
    (tmp_path / "poses.txt").write_text("".join(f"1 0 0 {i} 0 1 0 0 0 0 1 0\n" for i in range(5)))
    recording = open_recording(folder, lidar_poses=tmp_path / "poses.txt")
    assert not of_kind(recording, Scan)
    assert [pose.stamp - KITTI_T0 for pose in of_kind(recording, SlamPose)] == [
        (10 + 100 * i) * MS for i in range(5)
    ]


def test_an_imu_file_in_the_drive_is_used_only_when_given(folder):
    path = made.imu_csv(folder / "imu_100hz.csv", 40, KITTI_T0 / 1e9)
    assert len(of_kind(open_recording(folder), ImuSample)) == 5
    assert len(of_kind(open_recording(folder, imu=path), ImuSample)) == 40


@pytest.mark.parametrize(
    ("spoil", "sensors", "said"),
    [
        (
            lambda d: (d / "velodyne_points/data/0000000002.bin").write_bytes(bytes(21)),
            None,
            "0000000002.bin is cut short",
        ),
        (lambda d: (d.parent / "calib_imu_to_velo.txt").unlink(), None, "calib_imu_to_velo.txt is missing"),
        (lambda d: (d.parent / "calib_velo_to_cam.txt").write_text("R: 1 0 0"), None, "no valid line for R"),
        (lambda d: (d / "oxts/data/0000000001.txt").write_text("49.0 8.4"), None, "not an OXTS record"),
        (
            lambda d: (d / "image_01/data/0000000001.png").write_bytes(b"\x89PNG"),
            None,
            "0000000001.png is damaged",
        ),
        (lambda d: replace_lines(d / "oxts/timestamps.txt", {2: "noon"}), None, "line 3"),
        (lambda d: shutil.rmtree(d / "oxts"), None, "oxts"),
        (lambda d: shutil.rmtree(d / "image_01"), "imu,stereo", "no files in image_01"),
        (lambda d: None, "imu,radar", "'radar' is no sensor"),
    ],
)
def test_what_is_missing_or_cut_is_named(folder, spoil, sensors, said):
    spoil(folder)
    with pytest.raises(InputError, match=said):
        list(open_recording(folder, sensors=sensors).measurements())


def test_a_days_folder_points_to_its_drives(folder):
    with pytest.raises(InputError, match=folder.name):
        open_recording(folder.parent)


def test_with_its_imu_turned_off_a_drive_and_its_bag_keep_the_calibrated_body(msnav, tmp_path, caplog):
    drive, config = made.kitti_drive(tmp_path), made.config_file(tmp_path, input={"topics": {"imu": ""}})
    msnav("convert", drive, tmp_path / "bag", "--config", config)
    for recording in (open_recording(drive, config), open_recording(tmp_path / "bag")):
        assert recording.sensors == {"lidar"} and not recording.settings.input.has_imu
        assert recording.settings.lidar.body_from_lidar.translation_m == (0.8, -0.3, 0.8)
    assert "not fused: stereo" in caplog.text
    with pytest.raises(InputError, match="has no imu"):
        open_recording(tmp_path / "bag", sensors="imu,lidar")

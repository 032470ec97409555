import made_inputs as made
import numpy as np

from msnav.formats.recording import open_recording
from msnav.offline import process


def test_running_a_converted_drive_gives_the_drives_answer(msnav, drive, tmp_path):
    folder = drive("2011_09_26", 9)
    imu = folder / "imu_100hz.csv"
    msnav("convert", folder, tmp_path / "bag", "--imu", imu)
    direct = process(open_recording(folder, imu=imu)).fused.trajectory
    converted = process(open_recording(tmp_path / "bag")).fused.trajectory
    assert converted.stamps.tolist() == direct.stamps.tolist()
    np.testing.assert_allclose(converted.positions, direct.positions, rtol=0, atol=1e-4)


def test_a_failed_conversion_leaves_nothing_and_an_existing_bag_is_kept(msnav, tmp_path):
    folder, out = made.kitti_drive(tmp_path), tmp_path / "out"
    msnav("convert", folder, out / "bag")
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    assert "--overwrite" in msnav("convert", folder, out / "bag", code=2).stderr
    (folder / "image_00/data/0000000003.png").write_bytes(b"")
    assert "0000000003.png" in msnav("convert", folder, out / "bag", "--overwrite", code=2).stderr
    assert {path: path.is_file() and path.read_bytes() for path in (out / "bag").iterdir()} == before

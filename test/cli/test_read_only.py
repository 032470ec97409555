"""A locked-down container or service."""

import sys

import made_inputs as made


def test_run_needs_to_write_only_its_result_and_tmpdir(tmp_path, read_only):
    samples, out = made.imu_csv(tmp_path / "imu.csv"), tmp_path / "writable/out"
    done = read_only(sys.executable, "-m", "msnav", "run", "--imu", samples, "--sensors", "imu", "--out", out)
    assert done.returncode == 0, done.stderr
    assert (out / "report.html").exists()

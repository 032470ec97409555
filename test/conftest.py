"""Fixtures for all tests."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def data():
    """The folder of unpacked public recordings. Once one is named, no test skips for lack of data."""
    folder = os.environ.get("MSNAV_TEST_DATA")
    if not folder:
        pytest.skip("set MSNAV_TEST_DATA to the folder of unpacked public recordings")
    if not Path(folder, "kitti").is_dir():
        pytest.fail(f"MSNAV_TEST_DATA is {folder}, which does not hold the unpacked public recordings")
    return Path(folder)


@pytest.fixture(scope="session")
def ros():
    """For a test that needs rclpy. CI may not skip it."""
    from msnav.nodes.runtime.dds import ros_is_installed

    if not ros_is_installed():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs ROS 2: run `make setup`")


@pytest.fixture(scope="session")
def drive(data):
    """Look up a KITTI drive, as in drive("2011_09_26", 5)."""
    return lambda day, number: data / "kitti" / day / f"{day}_drive_{number:04d}_sync"


@pytest.fixture(scope="session")
def msnav():
    """Run the command line in a process of its own, and check its exit code."""

    def run(*arguments, code=0, **options):
        command = [sys.executable, "-m", "msnav", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == code, done.stdout + done.stderr
        return done

    return run


@pytest.fixture
def read_only(tmp_path):
    """Run a command as in a locked-down container: it can write only to TMPDIR, tmp_path / "writable"."""
    writable = tmp_path / "writable"
    writable.mkdir()
    places = {Path(__file__).parents[1], Path(sys.prefix).resolve(), tmp_path}
    lock = "".join(f"mount -o bind,ro {shlex.quote(str(place))}{{,}} && " for place in sorted(places))
    script = f'{lock}mount -o bind "$TMPDIR"{{,}} && mount -o remount,bind,rw "$TMPDIR" && exec "$@"'
    kept = {
        name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "NUMBA_", "MPL"))
    }
    environment = {**kept, "HOME": str(tmp_path / "no_home"), "TMPDIR": str(writable)}

    def run(*command):
        words = ["unshare", "--mount", "bash", "-c", script, "-", *map(str, command)]
        return subprocess.run(words, capture_output=True, text=True, timeout=600, env=environment, cwd="/")

    if not shutil.which("unshare") or run("true").returncode:
        pytest.skip("read-only mounts need unshare and root")
    return run

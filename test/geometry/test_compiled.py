"""The algebra that kernels share, and what the user hears of compiling."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from msnav.geometry import compiled
from msnav.geometry.matrices import add_product

SCRIPT = """
import logging
from msnav.geometry.compiled import kernel
from msnav.core.notes import noted

@kernel
def double(x):
    return 2 * x

logging.basicConfig(level=logging.INFO)
with noted() as notes:
    print(double(2), double(2.5), notes)
"""
SCRIPT_WITH_FACTOR = """
from msnav.geometry.compiled import kernel

@kernel
def scaled(x):
    return FACTOR * x

print(scaled(2))
"""


@pytest.mark.parametrize("inner", range(8))
def test_a_product_with_zeros_in_it_agrees_with_numpy(inner):
    rng = np.random.default_rng(inner)
    a, b, out = rng.normal(size=(20, inner)), rng.normal(size=(inner, 11)), rng.normal(size=(20, 11))
    a[rng.random(a.shape) < 0.6] = 0.0
    expected = out - 0.5 * a @ b
    add_product(out, a, b, -0.5)
    assert out == pytest.approx(expected, abs=1e-13)


def test_only_a_run_that_compiles_says_so_and_not_in_its_report(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    for times in (1, 0):
        done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
        assert (done.stdout, done.stderr.count("Compiling")) == ("4 5.0 []\n", times), done.stderr


@pytest.mark.parametrize("elsewhere", [False, True], ids=["beside_the_module", "in_another_folder"])
def test_a_kernel_is_compiled_again_when_a_module_that_it_imports_changes(tmp_path, monkeypatch, elsewhere):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache") if elsewhere else "")
    package = Path(compiled.__file__).parents[1]
    shutil.copytree(package / "geometry", tmp_path / "msnav/geometry", ignore=shutil.ignore_patterns("*.nb?"))
    (tmp_path / "msnav/__init__.py").touch()
    (tmp_path / "msnav/relay.py").write_text("from msnav import factor\nFACTOR = factor.FACTOR")
    (tmp_path / "script.py").write_text("from msnav.relay import FACTOR" + SCRIPT_WITH_FACTOR)
    for factor in (2, 30):
        (tmp_path / "msnav/factor.py").write_text(f"FACTOR = {factor}")
        done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
        assert done.stdout == f"{2 * factor}\n", done.stderr


@pytest.mark.parametrize("compiled_before", [False, True])
def test_a_read_only_install_with_no_home_compiles_once_at_most(tmp_path, read_only, compiled_before):
    script = tmp_path / "install/script.py"
    script.parent.mkdir()
    script.write_text(SCRIPT)
    if compiled_before:
        subprocess.run([sys.executable, script], capture_output=True, check=True)
    for times in (0,) if compiled_before else (1, 0):
        done = read_only(sys.executable, script)
        assert (done.stdout, done.stderr.count("Compiling")) == ("4 5.0 []\n", times), done.stderr


def test_kernels_are_not_kept_where_another_account_could_change_them(tmp_path, read_only):
    (tmp_path / "script.py").write_text(SCRIPT)
    shared = tmp_path / f"writable/msnav-kernels-{os.getuid()}"
    shared.mkdir()
    shared.chmod(0o777)
    assert read_only(sys.executable, tmp_path / "script.py").stdout == "4 5.0 []\n"
    assert list((tmp_path / "writable").rglob("*")) == [shared]

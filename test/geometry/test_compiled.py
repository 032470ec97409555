"""The algebra that kernels share, and what the user hears of compiling."""

import subprocess
import sys

import numpy as np
import pytest

from msnav.geometry.compiled import add_product

SCRIPT = """
import logging
from msnav.geometry.compiled import kernel
from msnav.notes import noted

@kernel
def double(x):
    return 2 * x

logging.basicConfig(level=logging.INFO)
with noted() as notes:
    print(double(2), double(2.5), notes)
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

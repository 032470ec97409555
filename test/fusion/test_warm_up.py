"""A node that compiled a kernel while data waited would stall for seconds."""

import subprocess
import sys
from pathlib import Path

SCRIPT = """
import sys
from numba.core.dispatcher import Dispatcher
from navigating import fly, measurements_of, simulate
from msnav.fusion.navigator import warm_up

def compiled():
    modules = [m for name, m in sys.modules.items() if name.startswith(("msnav.fusion", "msnav.ins"))]
    kernels = [k for module in modules for k in vars(module).values() if isinstance(k, Dispatcher)]
    return {(kernel.__name__, signature) for kernel in kernels for signature in kernel.signatures}

warm_up()
before = compiled()
for mode, known_start in (("increments", False), ("velocity", True), ("pose", True)):
    gnss = {"second_lever_arm_m": [1.0, 0.0, 1.0]}
    drive = simulate(duration_s=12, known_start=known_start, gnss=gnss, stereo={}, odometer={})
    run = fly(drive, {"fusion": {"stereo": {"mode": mode}}})
    assert all(run.counts[f"{name}.fused"] for name in ("gnss", "gnss2", "stereo", "odometer")), run.counts
assert len(before) > 10
print(*(compiled() - before), sep="\\n", end="")
"""


def test_real_data_needs_no_kernel_that_the_warm_up_left_out():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout) == (0, ""), done.stderr

"""The simulator's RINEX files, solved by RTKLIB."""

import subprocess
import sys

import numpy as np
import pytest

from msnav.geometry.pose import Pose
from msnav.simulation.drive import Simulation
from msnav.simulation.satellites.receiver import WAVELENGTHS_M
from msnav.simulation.scenario import load_scenario

pytest.importorskip("pyrtklib")

FIXED, SINGLE = 1, 5
SOLVE = """
import sys, pyrtklib as rtk
options, output = rtk.prcopt_default, rtk.solopt_default
options.mode, options.nf, options.navsys, options.refpos = int(sys.argv[1]), 2, rtk.SYS_GPS, 3  # the header's
options.ionoopt, options.tropopt = rtk.IONOOPT_BRDC, rtk.TROPOPT_SAAS
output.posf, output.timef = rtk.SOLF_XYZ, 0
files, ever, out = ["rover.obs", "base.obs", "gps.nav"], rtk.gtime_t(), rtk.Arr1Dchar("solved.pos")
rtk.postpos(ever, ever, 0.0, 0.0, options, output, rtk.filopt_t(), files, 3, out, "", "")
"""


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """40 s of highway, in a tunnel from 15 to 25 s."""
    keys = {"scene": {"tunnel_m": (300, 500)}, "gnss": {"rinex": True}, "imu": {"rate_hz": 5}}
    scenario = load_scenario("tunnel", duration_s=40, lidar=None, stereo=None, odometer=None, **keys)
    simulation, folder = Simulation(scenario, 1), tmp_path_factory.mktemp("rinex")
    simulation.write(folder)
    return simulation, folder / "rinex"


def solved(drive, mode):
    """Seconds since the start, RTKLIB's quality, and metres from the true antenna."""
    simulation, folder = drive
    subprocess.run([sys.executable, "-c", SOLVE, str(mode)], cwd=folder, check=True, capture_output=True)
    rows = np.loadtxt(folder / "solved.pos", comments="%")
    times = rows[:, 1] - (simulation.start / 1e9 - 315_964_800 + 18) % 604_800
    truth = simulation.platform.states(times, Pose(np.eye(3), simulation.gnss.lever_arms[0])).positions
    errors = rows[:, 2:5] - simulation.platform.world.ecef_from_local.apply(truth)
    return times, rows[:, 5], np.linalg.norm(errors, axis=1)


def test_rtklib_fixes_the_ambiguities_in_the_open_and_loses_the_fix_in_the_tunnel(drive):
    times, quality, errors = solved(drive, 2)
    fixed = times[quality == FIXED]
    assert np.sum(fixed < 15) > 0.9 * 75 and np.sum(fixed > 25) > 0.9 * 75
    assert not np.any((times > 15.5) & (times < 24.5))
    assert errors[quality == FIXED].max() < 0.03


def test_the_code_alone_gives_metres_so_orbits_and_clocks_agree_with_the_ephemerides(drive):
    _, quality, errors = solved(drive, 0)
    assert set(quality) == {SINGLE} and np.median(errors) < 1.5


def test_the_doppler_is_the_rate_of_the_phase(drive):
    lines = (drive[1] / "rover.obs").read_text().partition("END OF HEADER\n")[2].splitlines()
    rows = [(float(line[19:33]), float(line[35:49])) for line in lines if line[:3] == lines[1][:3]]
    phase, doppler = np.array(rows[:10]).T
    misses = (np.diff(phase) / 0.2 + (doppler[1:] + doppler[:-1]) / 2) * WAVELENGTHS_M[0]
    assert abs(misses).max() < 0.15 < abs(doppler * WAVELENGTHS_M[0]).min()

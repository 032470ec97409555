import numpy as np
from matplotlib.figure import Figure

from msnav.results import charts


def test_thinning_a_long_curve_keeps_its_spike():
    panel, y = Figure().add_subplot(), np.zeros(100_000)
    y[54_321] = 7.0
    charts.line(panel, np.arange(len(y)), y, "k")
    drawn = panel.lines[0].get_ydata()
    assert (len(drawn), drawn.max()) == (2 * charts.BINS, 7.0)

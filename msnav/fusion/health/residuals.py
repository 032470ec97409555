"""Each sensor's residuals against the noise that was stated for it.

A sensor does not fit if most of its last seconds were rejected, if a good part of its last minute was, or if
the noise estimator has had to raise its variance far above the stated one.
"""

from collections import deque

from msnav.fusion.filter import layout
from msnav.fusion.hypothesis import Hypothesis
from msnav.geometry.timescales import SECOND

# For each window: its length, the share of rejections that is too much, and the fewest that count.
SHORT = (3 * SECOND, 0.7, 3)
LONG = (60 * SECOND, 0.25, 20)
MOST_FACTOR = 50.0  # on a stated variance: seven times the sigma
MOST_FACTOR_UNSTATED = 2000.0  # an odometry's noise starts from a guess


class _RejectionWindow:
    def __init__(self, length: int, share: float, fewest: int) -> None:
        self._length, self._share, self._fewest = length, share, fewest
        self._stamps: deque[int] = deque()
        self._rejected: deque[int] = deque()

    def add(self, stamp: int, fused: bool) -> None:
        self._stamps.append(stamp)
        if not fused:
            self._rejected.append(stamp)

    def fails(self, now: int) -> bool:
        for stamps in (self._stamps, self._rejected):
            while stamps and stamps[0] <= now - self._length:
                stamps.popleft()
        return len(self._rejected) >= max(self._fewest, self._share * len(self._stamps))


class ResidualTests:
    def __init__(self) -> None:
        self._windows: dict[str, tuple[_RejectionWindow, _RejectionWindow]] = {}

    def add(self, sensor: str, stamp: int, fused: bool) -> None:
        if sensor not in self._windows:
            self._windows[sensor] = _RejectionWindow(*SHORT), _RejectionWindow(*LONG)
        for window in self._windows[sensor]:
            window.add(stamp, fused)

    def misfits(self, hypothesis: Hypothesis) -> dict[str, str]:
        """For each sensor that does not fit: "rejected", "often rejected" or "noisy"."""
        found, now = {}, hypothesis.ins.stamp
        for sensor, (short, long) in self._windows.items():
            lately, often = short.fails(now), long.fails(now)
            if _is_noisy(sensor, hypothesis):
                found[sensor] = "noisy"
            elif lately or often:
                found[sensor] = "rejected" if lately else "often rejected"
        return found


def _is_noisy(sensor: str, hypothesis: Hypothesis) -> bool:
    factors = hypothesis.ins.kalman.variance_factors
    if sensor in hypothesis.sources:
        first = hypothesis.sources[sensor].first_group
        return bool(factors[first : first + layout.STAMP_JITTER].max() > MOST_FACTOR_UNSTATED)
    group = {
        "gnss": layout.GNSS_POSITION,
        "gnss_velocity": layout.GNSS_VELOCITY,
        "odometer": layout.WHEEL_SPEED,
    }
    return sensor in group and bool(factors[group[sensor]] > MOST_FACTOR)

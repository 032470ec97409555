"""Tell from header stamps alone that a node is not keeping up. Works without ROS."""

from __future__ import annotations

from collections import deque

from msnav.geometry.timescales import SECOND

BEHIND_S = 1.0  # a message that waited for this long means that the node is not keeping up
WAITING = "messages wait for over a second: this node is not keeping up"
LOSING = "messages are being lost: this node is not keeping up"
_FRESH_S = 0.2  # a message taken this soon after the node was idle has hardly waited
_GAP = 1.5  # times the longest usual step between stamps


class Backlog:
    """One topic's stamps against the wall clock.

    Their difference also holds the clocks' offset, a bag's pauses and its rate, and a gap may be the sensor's
    own. So both are judged only while the node has had no idle moment, against what they were before.
    """

    def __init__(self) -> None:
        self._steps: deque[int] = deque(maxlen=100)
        self._stamp = 0
        self._usual_lag_s = 0.0

    def push(self, stamp: int, now_s: float, busy_s: float) -> str | None:
        """The trouble, if any. ``busy_s`` is the time since the node last found no message waiting."""
        previous, self._stamp = self._stamp, stamp
        lag_s = now_s - stamp / SECOND
        if busy_s < _FRESH_S or not 0 < previous <= stamp + SECOND:  # or the first, or a bag has looped
            self._usual_lag_s = lag_s
        if previous and busy_s < BEHIND_S:
            self._steps.append(stamp - previous)
        elif self._steps and stamp - previous > _GAP * max(self._steps):
            return LOSING
        elif lag_s - self._usual_lag_s > BEHIND_S:
            return WAITING
        return None

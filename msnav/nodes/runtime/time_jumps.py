"""Notice that a bag has looped or was restarted, and keep what came before the jump from what follows.

Topics jump back one after another, so for a moment a node hears both times. One stream leads: when it stays
in the past, the node starts again. Then the other streams' messages that came early are handed over again,
and those left from before the jump are dropped.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any, NamedTuple

from msnav.geometry.timescales import SECOND

Handler = Callable[[Any], None]

_STEP_BACK = SECOND  # a smaller step is disorder, which the estimators put right themselves
_PROOF_SPAN = SECOND // 4  # the leader must stay in the past for this long ...
_PROOF_COUNT = 5  # ... and for this many messages, so that a few late ones reset nothing
_MOST_HELD = 1000  # messages of the leader
_MOST_EARLY = 32  # messages of each other stream


class _Message(NamedTuple):
    stamp: int
    handler: Handler
    content: Any


class TimeJumps:
    def __init__(self, start_again: Callable[[], None]) -> None:
        self._start_again = start_again
        self._now = 0
        self._old_end: int | None = None  # where time jumped back from, until it nears that again
        self._held: deque[_Message] = deque(maxlen=_MOST_HELD)
        self._early: dict[Handler, deque[_Message]] = defaultdict(lambda: deque(maxlen=_MOST_EARLY))
        self._led = 0  # messages of the leader since it last leapt forward
        self._before_leap = 0

    def lead(self, stamp: int, handler: Handler, content: Any) -> None:
        """Pass on a message of the leading stream."""
        if stamp < self._now - _STEP_BACK and self._led < _PROOF_COUNT:
            self._now, self._led = self._before_leap, _PROOF_COUNT  # that leap was a stray stamp
        if 0 < stamp < self._now - _STEP_BACK:
            self._held.append(_Message(stamp, handler, content))
            if len(self._held) >= _PROOF_COUNT and stamp - self._held[0].stamp >= _PROOF_SPAN:
                self._jump_back()
            return
        while self._held:  # they were only late; the estimator counts them
            late = self._held.popleft()
            late.handler(late.content)
        if stamp > self._now + _STEP_BACK:
            self._before_leap, self._led = self._now, 0
        self._now, self._led = max(self._now, stamp), self._led + 1
        handler(content)

    def follow(self, stamp: int, handler: Handler, content: Any) -> None:
        """Pass on a message of any other stream."""
        if self._old_end is not None and stamp > self._now + _STEP_BACK:
            if abs(stamp - self._old_end) < 2 * _STEP_BACK:
                return
        elif stamp < self._now - _STEP_BACK:
            self._early[handler].append(_Message(stamp, handler, content))
        handler(content)

    def _jump_back(self) -> None:
        messages = list(self._held)
        first, last = messages[0].stamp, messages[-1].stamp
        for stream in self._early.values():
            messages += [m for m in stream if first - _STEP_BACK <= m.stamp <= last + _STEP_BACK]
        self._held.clear()
        self._early.clear()
        self._old_end, self._now = self._now, last
        self._start_again()
        for message in sorted(messages, key=lambda m: m.stamp):
            message.handler(message.content)

"""Flow control for replays: the player runs only a little ahead of the slowest node.

Nodes report on a hidden topic how many messages they have taken from each input, and sent to other nodes.
The player knows what it sent itself. A node is behind while something sent to it is not yet taken.
"""

from __future__ import annotations

import logging
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping

from msnav.geometry.timescales import SECOND

log = logging.getLogger("msnav.player")

PLAYER = "bag_player"
TOPIC = "_progress"
SENT = ">"  # marks the key of an output in a report
REPORT_EVERY = SECOND // 10  # of the data's time; a node also reports at every tick of the wall clock
PATIENCE_S = 15.0  # after which a node that takes nothing is no longer waited for


class Ledger:
    def __init__(self, nodes: Iterable[str]) -> None:
        self.nodes = set(nodes)
        self._taken: dict[str, dict[str, int]] = {}  # node -> topic -> count
        self._owed: dict[tuple[str, str], deque[tuple[int, int]]] = {}  # node, topic -> (count, time sent)
        self._listeners: dict[str, set[str]] = defaultdict(set)
        self._sent: dict[str, int] = defaultdict(int)
        self._waiting_since: dict[str, float] = {}
        self._now = 0

    def report(self, node: str, counts: Mapping[str, int]) -> None:
        if node not in self.nodes:
            return
        taken = {topic: count for topic, count in counts.items() if not topic.startswith(SENT)}
        if taken != self._taken.get(node):
            self._taken[node] = taken
            self._waiting_since.pop(node, None)
            for topic in taken:
                self._listeners[topic].add(node)
        for key, count in counts.items():
            if key.startswith(SENT) and count != self._sent[key[1:]]:
                self._owe(key[1:], count)

    def absent(self) -> list[str]:
        """The nodes that have not reported yet."""
        return sorted(self.nodes - self._taken.keys())

    def listeners(self, topic: str) -> int:
        return len(self._listeners[topic])

    def sent(self, topic: str, now: int) -> None:
        """Note one of the player's own messages, sent at ``now`` on a clock that never runs back."""
        self._now = now
        self._owe(topic, self._sent[topic] + 1)

    def _owe(self, topic: str, count: int) -> None:
        self._sent[topic] = count
        for node in self._listeners[topic]:
            self._owed.setdefault((node, topic), deque()).append((count, self._now))

    def behind(self, window: int) -> bool:
        """Whether some node has yet to take a message that was sent ``window`` or more ago."""
        for (node, topic), owed in self._owed.items():
            taken = self._taken[node].get(topic)
            while owed and (taken is None or owed[0][0] <= taken):
                owed.popleft()
            if owed and owed[0][1] <= self._now - window and self._is_worth_waiting_for(node):
                return True
        return False

    def _is_worth_waiting_for(self, node: str) -> bool:
        if time.monotonic() - self._waiting_since.setdefault(node, time.monotonic()) < PATIENCE_S:
            return True
        log.warning("%s has taken nothing for %.0f s. Playing on without it.", node, PATIENCE_S)
        self.excuse(node)
        return False

    def excuse(self, node: str) -> None:
        """Do not wait for a node until it moves again."""
        for topic, listeners in self._listeners.items():
            listeners.discard(node)
            self._owed.get((node, topic), deque()).clear()

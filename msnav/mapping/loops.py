"""Close loops, and join recordings.

The graph says which earlier submaps a new one may overlap, and how surely. Where it is sure to within the
reach of registration, that starts from the graph's pose. Else the place has to be recognised first. Either
way a loop counts only if the surfaces fit, and if its pose lies within the graph's covariance.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.mapping.pose_graph import GATE, LOOP, PoseGraph, mismatch
from msnav.mapping.recognition import Query, recognise
from msnav.mapping.registration import Alignment, align
from msnav.mapping.submap import Submaps, length_of, radius_of

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]  # such as ``Pool.map``

_NEAR = 1.2  # submap lengths between two that overlap
_MIN_OVERLAP, _MIN_AGREEMENT = 0.2, 0.8
_BENT = 0.25  # of a submap's inner covariance: the error of a part against its middle
_MOST_TARGETS = 24  # of one search within a group
_BATCH, _BATCH_SHARE = 16, 8
_SEARCHES = 2  # between two solutions: one that succeeds makes the others needless


class Pair(NamedTuple):
    target: int
    source: int
    guess: Array  # 4x4
    radius_m: float


def _register(submaps: Submaps, pair: Pair) -> Alignment | None:
    source, target = submaps.surfels(pair.source), submaps.surfels(pair.target)
    return align(source, target, Pose.from_matrix(pair.guess), pair.radius_m)


def _in_turn(task: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    return [task(item) for item in items]


class LoopCloser:
    def __init__(
        self, graph: PoseGraph, submaps: Submaps, counts: Counter[str], run: Mapper = _in_turn
    ) -> None:
        self._graph, self._submaps, self._counts, self._run = graph, submaps, counts, run

    def close(self, sources: Iterable[int], across: bool = False) -> None:
        """Look for loops from these nodes to earlier ones, or only ``across`` to other recordings."""
        graph, pending = self._graph, list(sources)
        self._solve()
        while pending:
            covariance, pairs, unsure = graph.covariances(), [], {}
            for source in pending:
                targets, sure = self._candidates(source, covariance, across)
                if sure:
                    pairs += [self._pair(target, source) for target in {targets[0], min(targets)}]
                elif targets:
                    unsure[source] = targets
            loops = self._verified(pairs)
            # Where the track runs over an earlier one and nothing fits, the covariance itself may be wrong.
            for source in self._missed(pairs, loops)[:1]:
                unsure[source] = self._candidates(source, covariance, across)[0]
            first, pending = list(unsure)[:_SEARCHES], list(unsure)[_SEARCHES:]
            queries = [Query([source], unsure[source], graph.poses[unsure[source]]) for source in first]
            loops += self._recognised(queries)
            consistent = [loop for loop in loops if _is_consistent(loop, graph, covariance)]
            self._counts["loops.against_odometry"] += len(loops) - len(consistent)
            if consistent:
                graph.loops = np.append(graph.loops, consistent)
                self._solve()

    def batch_size(self) -> int:
        """How many nodes to close at once. It grows with the graph, which keeps the total time linear."""
        return max(_BATCH, len(self._graph) // _BATCH_SHARE)

    def join(self) -> None:
        """Join all groups that show the same place, and close the loops between them."""
        while moved := self._join_two():
            for start in range(0, len(moved), size := self.batch_size()):
                self.close(moved[start : start + size], across=True)

    def _join_two(self) -> list[int]:
        """Join two groups that show the same place, if any do. Returns the nodes that it moved."""
        graph = self._graph
        for fixed, loose in combinations(np.unique(graph.groups), 2):  # EARTH comes first, so it stays
            targets, sources = (np.flatnonzero(graph.groups == group) for group in (fixed, loose))
            spread = sources[np.argsort(np.arange(len(sources)) * 0.6180339887 % 1.0)]
            loops = self._recognised([Query(spread.tolist(), targets.tolist(), graph.poses[targets])])
            agreeing = max((self._agreeing(loop, loops) for loop in loops), key=len, default=[])
            if 2 * len(agreeing) > len(loops) and len(agreeing) >= min(2, len(sources)):
                _attach(graph, agreeing[0])
                self._solve()
                return sorted(sources.tolist(), key=lambda source: abs(source - agreeing[0]["source"]))
        return []

    def _solve(self) -> None:
        self._counts["loops.against_others"] += self._graph.solve()

    def _candidates(
        self, source: int, covariance: Callable[[int, int], Array], across: bool
    ) -> tuple[list[int], bool]:
        """The nodes that may overlap this one, the nearest first, and whether registration reaches them."""
        graph, node = self._graph, self._graph.nodes[source]
        length, others = length_of(node["range_m"]), graph.recordings != graph.recordings[source]
        distances = np.linalg.norm(graph.poses[:, :3, 3] - graph.poses[source, :3, 3], axis=1)
        came_back = node["way_m"] - graph.nodes["way_m"] > 2.0 * distances + length
        eligible = others if across else (others | came_back) & (np.arange(len(graph)) < source)
        targets = np.flatnonzero(eligible & (graph.groups == graph.groups[source]))
        if not len(targets):
            return [], False
        targets = targets[np.argsort(distances[targets])[:_MOST_TARGETS]]
        distances = distances[targets]

        def sigma_m(target: int) -> float:
            """Of where the source's surfaces lie against the target's."""
            blocks = covariance(target, source).reshape(2, 3, 2, 3)
            turn, shift = (np.linalg.eigvalsh(blocks[k, :, k])[-1] for k in (0, 1))
            return float(np.sqrt(shift + turn * node["range_m"] ** 2))

        sigma = sigma_m(targets[0])
        if sigma > radius_of(node["range_m"]):
            return targets[distances < _NEAR * length + 3.0 * sigma].tolist(), False
        near = targets[distances < _NEAR * length].tolist()
        while near and sigma_m(min(near)) > radius_of(node["range_m"]):
            near.remove(min(near))
        return near, bool(near)

    def _pair(self, target: int, source: int, pose: Array | None = None) -> Pair:
        graph = self._graph
        guess = np.linalg.solve(graph.poses[target], graph.poses[source] if pose is None else pose)
        return Pair(target, source, guess, radius_of(graph.nodes["range_m"][[target, source]].max()))

    def _missed(self, pairs: list[Pair], loops: list[Array]) -> list[int]:
        ranges, closed = self._graph.nodes["range_m"], {int(loop["source"]) for loop in loops}
        over = [p.source for p in pairs if np.linalg.norm(p.guess[:3, 3]) < 0.5 * length_of(ranges[p.source])]
        return [source for source in over if source not in closed]

    def _verified(self, pairs: list[Pair]) -> list[Array]:
        """A LOOP for each pair whose surfaces fit."""
        loops, inner = [], self._graph.nodes["inner_covariance"]
        known = set(self._graph.loops[["target", "source"]].tolist())
        pairs = [pair for pair in pairs if not {pair[:2], pair[1::-1]} & known]
        for (target, source, *_), fit in zip(
            pairs, self._run(partial(_register, self._submaps), pairs), strict=True
        ):
            if fit and fit.overlap >= _MIN_OVERLAP and fit.agreement >= _MIN_AGREEMENT:
                covariance = fit.covariance + _BENT * (inner[target] + inner[source])
                loops.append(np.array((target, source, fit.target_from_source.matrix, covariance), LOOP))
        self._counts["loops.tried"] += len(pairs)
        self._counts["loops.no_fit"] += len(pairs) - len(loops)
        return loops

    def _recognised(self, queries: list[Query]) -> list[Array]:
        pairs = []
        for query, found in zip(queries, self._run(partial(recognise, self._submaps), queries), strict=True):
            for source, pose in found.items():
                nearest = np.linalg.norm(query.poses[:, :3, 3] - pose[:3, 3], axis=1).argmin()
                pairs.append(self._pair(query.targets[nearest], source, pose))
        self._counts["loops.searches"] += len(queries)
        return self._verified(pairs)

    def _agreeing(self, link: Array, loops: list[Array]) -> list[Array]:
        """``link``, and the loops that would be consistent once it had joined their groups."""
        trial = deepcopy(self._graph)
        _attach(trial, link)
        covariance = trial.covariances()
        return [
            link,
            *(loop for loop in loops if loop is not link and _is_consistent(loop, trial, covariance)),
        ]


def _attach(graph: PoseGraph, link: Array) -> None:
    target = int(link["target"])
    graph.join(int(link["source"]), graph.poses[target] @ link["pose"], graph.groups[target])
    graph.loops = np.append(graph.loops, link)


def _is_consistent(loop: Array, graph: PoseGraph, covariance: Callable[[int, int], Array]) -> bool:
    pair = int(loop["target"]), int(loop["source"])
    return mismatch(loop["pose"], graph.relative(*pair), covariance(*pair) + loop["covariance"]) <= GATE

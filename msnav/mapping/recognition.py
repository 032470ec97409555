"""Recognise a submap's place among other submaps, by localization's exhaustive search.

The search sees every rival place, so where two look alike it gives neither.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.mapping.localization.prior_map import PriorMap
from msnav.mapping.localization.search import oriented, search
from msnav.mapping.submap import Submaps

_ENOUGH = 5  # places, after which the other sources are left


@dataclass(frozen=True, eq=False)
class Query:
    sources: list[int]
    targets: list[int]
    poses: Array  # (n, 4, 4) of the targets


def find_places(sources: Iterable[Array], targets: Iterable[Array]) -> Iterator[Pose | None]:
    """For each level (n, 3) cloud in turn, its pose among the target clouds, if that is beyond doubt."""
    with tempfile.TemporaryFile() as scratch:
        try:
            prior = PriorMap("", targets, scratch)
        except InputError:  # too few points to be a place
            return
        for cloud in sources:
            finding = search(oriented(cloud.astype(np.float64)), prior)
            yield finding.fits[0].pose if finding.verdict == "found" else None


def recognise(submaps: Submaps, query: Query) -> dict[int, Array]:
    """The 4x4 pose, in the targets' frame, of each source that is found."""
    sources = (submaps.cloud(number)[0] for number in query.sources)
    targets = (
        Pose.from_matrix(pose).apply(submaps.cloud(number)[0])
        for number, pose in zip(query.targets, query.poses, strict=True)
    )
    places = zip(query.sources, find_places(sources, targets), strict=False)
    return dict(islice(((source, pose.matrix) for source, pose in places if pose), _ENOUGH))

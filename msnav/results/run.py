"""The outcome of ``run`` or ``live``: all that a result folder is written from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from msnav.core.estimates import SegmentedScan, Trajectories
from msnav.settings import Settings


@dataclass(eq=False)
class Run(Trajectories):
    name: str
    settings: Settings
    scan: SegmentedScan | None = None
    counts: dict[str, int] = field(default_factory=dict)  # such as "lidar.valid" or "gnss.rejected"
    timing_ms: dict[str, float] = field(default_factory=dict)  # such as "lidar_per_scan"
    calibration: dict[str, Any] = field(default_factory=dict)  # name -> {"value": ..., "sigma": ...}
    verdict: dict[str, Any] | None = None  # "level" and "spans", from the health monitor
    partial: bool = False  # stopped before the end of its input

    @property
    def wheeled(self) -> bool:
        """Whether the wheels' constraint was in use for most of the run."""
        return self.counts.get("constraint.fused", 0) > self.counts.get("constraint.left_out", 0)


def localized_share(counts: Mapping[str, int]) -> float:
    """Of all scans, those that matched in the map."""
    return (counts.get("map.found", 0) + counts.get("map.tracking", 0)) / max(counts.get("map.scans", 0), 1)

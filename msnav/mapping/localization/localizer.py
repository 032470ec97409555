"""Localization as a stream processor: each scan's surfaces go in, and its match in the map comes out.

It predicts from the LiDAR odometry alone, never from the filter, so its result does not depend on timing.
"""

from __future__ import annotations

import io
import logging
import math
import tempfile
import time
from collections import Counter
from contextlib import suppress
from typing import Protocol

import numpy as np

from msnav.core.measurements import MapMatch, MatchStatus, OdometryUpdate, ScanSurfaces
from msnav.errors import InputError
from msnav.fusion.settings import GnssSettings
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.ins.settings import StartState
from msnav.mapping.localization.correlation import Region
from msnav.mapping.localization.hints import Hints
from msnav.mapping.localization.prior_map import PriorMap
from msnav.mapping.localization.recent import RecentScans
from msnav.mapping.localization.registration import (
    FACING_COSINE,
    MIN_WITNESSES,
    NEAR,
    MapFit,
    OrientedPoints,
    register,
)
from msnav.mapping.localization.search import OUTDOORS, Finding, level_for, oriented, search
from msnav.mapping.localization.settings import LocalizationSettings
from msnav.mapping.localization.track import MapTrack

TRACKED_POINTS = 1000
MAX_RANGE_M = 70.0
MIN_TRACKED_SHARE = 0.25  # of MapFit.share; a scan that follows a known pose needs less than a search does
ASKEW = 0.3  # the cosine up to which a surface does not face a direction
MIN_SEEN = 3  # directions: the ground alone shows as many
RETRY = SECOND // 2  # the first wait between two searches
RETRY_GROWTH, LONGEST_RETRY = 1.25, 10 * SECOND
SEARCH_ALL_AFTER = 3 * SECOND  # with no fit, or with none where a hint points
CONTRADICTIONS = 2  # scans that do not fit after a break in the odometry, from which the place is unknown
UNITS_M = {"feet": 0.3048, "centimetres": 0.01, "millimetres": 0.001}

log = logging.getLogger("msnav.localization")


class LocalizerSettings(Protocol):
    @property
    def localization(self) -> LocalizationSettings: ...
    @property
    def gnss(self) -> GnssSettings: ...
    @property
    def start(self) -> StartState | None: ...


class Localizer:
    def __init__(self, prior: PriorMap, settings: LocalizerSettings) -> None:
        self.counts: Counter[str] = Counter()
        self.seconds = self.search_seconds = 0.0  # of wall time: in all, and in searches
        self.prior, self.status = prior, MatchStatus.SEARCHING
        self.hints = Hints(prior.frame, settings.localization, settings.gnss.outages_s)
        self._recent = RecentScans()
        self._track: MapTrack | None = None
        self._is_fresh = False  # no scan has matched since the last search found the place
        self._contradictions: int | None = None  # since the odometry broke; None while it is whole
        self._sought: OrientedPoints | None = None
        self._search_at = self._search_all_at = 0
        self._wait = RETRY
        if settings.start:
            self.hints.add(settings.start.at(0))

    def point_out(self, x: float, y: float, heading: float) -> None:
        """The user's word on where the body is now. It overrules what was known."""
        self.hints.point_out(x, y, heading)
        self.status = MatchStatus.LOST if self._track else self.status
        self._track, self._wait, self._search_at, self._search_all_at = None, RETRY, 0, 0

    def push(self, scan: ScanSurfaces) -> MapMatch:
        began, update = time.perf_counter(), scan.update
        near = np.einsum("ij,ij->i", scan.points, scan.points) < MAX_RANGE_M**2
        cloud = OrientedPoints(scan.points, scan.normals).select(near)
        self._recent.add(update, cloud)
        self.hints.advance(update)
        fit = self._follow(self._track, update, cloud) if self._track else None
        if self._search_is_due(update.stamp, cloud) and (track := self._search(scan)):
            self._track, self._contradictions, self._is_fresh = track, None, True
            fit = self._follow(track, update, cloud)
        self.counts.update(("map.scans", f"map.{self.status.name.lower()}"))
        self.seconds += time.perf_counter() - began
        if not (fit and self._track):
            return MapMatch.invalid(update.stamp, self.status, self.prior.frame)
        velocity, up = fit.pose.rotation @ update.velocity, fit.pose.rotation @ scan.up
        covariance = self._track.covariance_of(fit)
        return MapMatch(update.stamp, self.status, self.prior.frame, fit.pose, covariance, velocity, up)

    def timing_ms(self) -> dict[str, float]:
        scans = self.counts["map.scans"]
        timing = {"localization_per_scan": self.seconds / max(scans, 1), "map_searches": self.search_seconds}
        return {name: 1e3 * seconds for name, seconds in timing.items()}

    def why_never_found(self) -> str | None:
        """None if any scan matched. It may take the time of a few more searches."""
        name, sought = self.prior.name, self._sought
        if self.counts["map.found"]:
            return None
        if sought is None:
            return f"No scans were tracked, so there was nothing to seek in {name}. Check the LiDAR's input."
        if self.counts["map.ambiguous"]:
            return (
                f"Several places in {name} look like what the scans show, or they show too little. "
                "Set localization.start_m to where the run starts."
            )
        for unit, metres in UNITS_M.items():
            if self.prior.frame is None and _fits_scaled(sought, self.prior, metres):
                return f"{name} is in {unit}: the scans fit it at that scale. Scale it to metres."
        return f"The scans fit nowhere in {name}. Check that it is a map of this place, in metres, with z up."

    def _follow(self, track: MapTrack, update: OdometryUpdate, cloud: OrientedPoints) -> MapFit | None:
        """Register a scan where the odometry puts it, without the surfaces that could be mistaken there."""
        track.predict(update)
        self.status = MatchStatus.NO_FIT
        if not update.valid:
            self._contradictions = self._contradictions or 0
            return None
        usable = cloud.select(track.doubt_of(cloud.normals) < ASKEW).at_most(TRACKED_POINTS)
        reaches = (NEAR,) if track.is_close else (NEAR + 1.0, NEAR, NEAR)
        fit = register(usable, self.prior, level_for(cloud.points), track.pose, reaches)
        if fit.seen >= MIN_SEEN and fit.share >= MIN_TRACKED_SHARE:
            track.correct(fit)
            self.status = MatchStatus.FOUND if self._is_fresh else MatchStatus.TRACKING
            self._is_fresh, self._search_all_at = False, 0
            if not track.is_blind:
                self._wait, self._contradictions = RETRY, None
                self.hints.forget()
            return fit
        if self._contradictions is not None and not track.is_blind and track.was_matched(update.stamp):
            self._contradictions += 1
            if self._contradictions >= CONTRADICTIONS:
                self._track, self.status, self._wait = None, MatchStatus.LOST, RETRY
                log.warning(
                    "map: the LiDAR lost track and its scans no longer fit, so the place is sought anew."
                )
        return None

    def _search_is_due(self, stamp: int, cloud: OrientedPoints) -> bool:
        """While scans match, only surfaces that face a direction of doubt are worth a search."""
        if stamp < self._search_at <= stamp + LONGEST_RETRY or not self._recent.ready:
            return False
        if self._track and self._track.was_matched(stamp):
            return int((self._track.doubt_of(cloud.normals) > FACING_COSINE).sum()) >= MIN_WITNESSES
        return True

    def _search(self, scan: ScanSurfaces) -> MapTrack | None:
        """Where the odometry or a hint says, and after a while everywhere."""
        began, update = time.perf_counter(), scan.update
        cloud, level_from_body = self._recent.levelled(scan.up)
        region = self._region(level_from_body)
        finding, self._sought = search(cloud, self.prior, region), cloud
        self._search_at = update.stamp + (self._wait if self._track is None or region is None else SECOND)
        self._search_all_at = self._search_all_at or update.stamp + SEARCH_ALL_AFTER
        if region is None or (finding.verdict == "absent" and update.stamp >= self._search_all_at):
            finding = search(cloud, self.prior) if region else finding
            self._wait = min(round(self._wait * RETRY_GROWTH), LONGEST_RETRY)
            self._search_all_at = update.stamp + self._wait
        self.counts["map.searches"] += 1
        self.search_seconds += time.perf_counter() - began
        if finding.verdict == "found":
            return MapTrack(finding.fits[0].pose @ level_from_body, update)
        if self._track is None and self.status != MatchStatus.LOST:
            self._say_why(finding)
        return None

    def _region(self, level_from_body: Pose) -> Region | None:
        """The smaller of those that the track and the hints allow."""
        regions = (source.region(level_from_body) for source in (self._track, self.hints) if source)
        return min(filter(None, regions), key=lambda region: region.radius, default=None)

    def _say_why(self, finding: Finding) -> None:
        self.status = MatchStatus.AMBIGUOUS if finding.verdict == "ambiguous" else MatchStatus.SEARCHING
        if finding.verdict == "ambiguous" and not self.counts["map.ambiguous"]:
            log.info("map: several places look like this one, so localization waits for one to stand out.")


def _fits_scaled(cloud: OrientedPoints, prior: PriorMap, metres: float) -> bool:
    """A dense map in a small unit passes for that of a larger place, until scans are tried in it."""
    tiles, batch = sorted(prior.tiles), math.ceil(1.0 / metres)
    blocks = (
        metres * np.concatenate([prior.points(OUTDOORS, index) for index in tiles[first : first + batch]])
        for first in range(0, len(tiles), batch)
    )
    with tempfile.TemporaryFile() as scratch, suppress(InputError):  # at that scale it may be no map at all
        return search(cloud, PriorMap(prior.name, blocks, scratch)).verdict == "found"
    return False


def warm_up() -> None:
    """Compile the kernels, or load them from disk, by finding a box in itself."""
    rays = np.random.default_rng(0).normal(size=(8000, 3))
    box = rays / np.abs(rays / (3.0, 2.0, 1.0)).max(axis=1, keepdims=True)
    search(oriented(box), PriorMap("box", [box], io.BytesIO()))

"""Write a map's folder, for the command and for the node."""

from __future__ import annotations

import logging
import time
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from msnav.core.estimates import Reference
from msnav.evaluation.metrics import Figures, absolute_error, travelled
from msnav.formats.maps.grid import write_grid
from msnav.formats.maps.saved import MapIndex, MapOrigin, SavedMap, Square, write_cloud
from msnav.formats.maps.submaps import GRAPH, SUBMAPS, SubmapFiles, write_graph
from msnav.formats.output import atomic_file
from msnav.formats.survey.las import CloudWriter
from msnav.geometry.arrays import Array
from msnav.geometry.timescales import SECOND
from msnav.geometry.trajectory import Trajectory
from msnav.jobs.map.report import write_report
from msnav.mapping.pose_graph import EARTH, PoseGraph
from msnav.mapping.settings import MappingSettings
from msnav.mapping.tiles import CELLS, TilePlan, build_tile, plan_tiles
from msnav.mapping.tracks import closed_track
from msnav.results.folder import ResultFolder
from msnav.survey.cluster import Pool, Progress, require_shared

log = logging.getLogger("msnav.map")

_SIGMAS_AT = 50  # submaps
_DOUBTFUL_M, _DOUBTFUL_SHARE = 1.0, 0.02  # a sigma past both, the second of the way travelled, is warned of


@dataclass(frozen=True, eq=False)
class MapParts:
    graph: PoseGraph
    submaps: SubmapFiles
    names: list[str]  # of the recordings
    counts: Counter[str]
    timing_ms: dict[str, float] = field(default_factory=dict)
    references: dict[int, Reference | None] = field(default_factory=dict)  # by recording, for the report


def write_map(
    parts: MapParts,
    settings: MappingSettings,
    folder: ResultFolder,
    scratch: Path,
    pool: Pool,
    progress: Progress = lambda share: None,
) -> Figures:
    """The map is that of the first recording's group. Tiles that are in ``scratch`` are not made again."""
    graph, began = parts.graph, time.perf_counter()
    members = np.flatnonzero(graph.groups == graph.groups[0])
    SubmapFiles(folder.path / SUBMAPS).adopt(parts.submaps, len(graph))
    write_graph(folder.path / GRAPH, graph)
    tracks = {r: closed_track(graph, parts.submaps, r) for r in np.unique(graph.recordings[members]).tolist()}
    folder.write_tracks({_track_name(recording): after for recording, (_, after) in tracks.items()})

    voxel = settings.voxel_m or float(np.quantile(graph.nodes["voxel_m"][members], 0.5, method="lower"))
    plans = plan_tiles(graph.nodes, members, graph.poses, voxel, settings.obstacle_height_m)
    sizes = pool.map(partial(_make_tile, parts.submaps, scratch), plans, progress)
    tiles = [(*plan.square, kept) for plan, (kept, _) in zip(plans, sizes, strict=True) if kept]
    index = MapIndex(
        origin=MapOrigin.of(graph.frame if graph.groups[0] == EARTH else None),
        level=bool(np.isfinite(graph.nodes["tilt_sigma"][members]).any()),
        voxel_m=voxel,
        tile_m=CELLS * voxel,
        tiles=tiles,
        recordings=parts.names,
    )
    write_cloud(folder.path, index, partial(_of_tile, scratch, "points"))
    write_grid(folder.path, [(i, j) for i, j, _ in tiles], partial(_of_tile, scratch, "grid"), voxel)
    saved = SavedMap(folder.path)
    if saved.frame:
        with CloudWriter(folder.path / "map.laz", saved.frame, dated=False) as writer:
            for block in saved.blocks():
                writer.write(block[:, :3].astype(float), np.zeros(len(block)), block[:, 3])

    inside = graph.groups[graph.loops["source"]] == graph.groups[0]
    figures: Figures = {
        "map": index.model_dump(include={"origin", "level", "voxel_m"})
        | {"points": saved.count, "moving_points": sum(moved for _, moved in sizes)}
        | {"submaps": len(members), "loops": int(inside.sum()), "sigma_m": _largest_sigma(graph, members)},
        "recordings": [_describe(parts, r, tracks.get(r)) for r in range(len(parts.names))],
        "counts": dict(sorted((+parts.counts).items())),
        "timing_ms": parts.timing_ms | {"tiles": 1e3 * (time.perf_counter() - began)},
    }
    _warn(figures)
    ends = graph.poses[np.c_[graph.loops["target"], graph.loops["source"]][inside], :3, 3]
    write_report(folder.path / "report.html", saved, list(tracks.values()), ends, folder.completed(figures))
    return folder.write_metrics(figures)


def _track_name(recording: int) -> str:
    return f"trajectory_{recording + 1}" if recording else "trajectory"


def _tile_path(scratch: Path, square: Square) -> Path:
    return scratch / "{}_{}.npz".format(*square)


def _of_tile(scratch: Path, name: str, square: Square) -> Array:
    with np.load(_tile_path(scratch, square)) as tile:
        return tile[name]


def _make_tile(submaps: SubmapFiles, scratch: Path, plan: TilePlan) -> Array:
    """Returns the numbers of points kept and removed."""
    require_shared(submaps.folder)
    if not (path := _tile_path(scratch, plan.square)).exists():
        points, grid, moved = build_tile(submaps, plan)
        with atomic_file(path) as staged:
            np.savez(staged, points=points.astype(np.float32), grid=grid, sizes=(len(points), moved))
    return _of_tile(scratch, "sizes", plan.square).tolist()


def _largest_sigma(graph: PoseGraph, members: Array) -> float:
    """Of a submap's place against the first one's, in its worst direction."""
    covariance, some = graph.covariances(), members[::-1][: -1 : len(members) // _SIGMAS_AT + 1]
    return max((float(np.linalg.eigvalsh(covariance(0, n)[3:, 3:])[-1] ** 0.5) for n in some), default=0.0)


def _describe(parts: MapParts, recording: int, tracks: tuple[Trajectory, Trajectory] | None) -> Figures:
    figures: Figures = {"name": parts.names[recording], "joined": tracks is not None}
    if tracks is None:
        return figures
    before, after = tracks
    figures |= {
        "trajectory": f"{_track_name(recording)}.tum",
        "duration_s": (after.stamps[-1] - after.stamps[0]) / SECOND,
        "distance_m": travelled(after.positions)[-1],
        "largest_correction_m": np.linalg.norm(after.positions - before.positions, axis=1).max(),
    }
    reference = parts.references.get(recording)
    if (
        reference
        and len(reference.trajectory)
        and (shared := reference.trajectory.covers(after.stamps)).sum() > 2
    ):
        truth = reference.trajectory.at(after.stamps[shared]).positions
        errors = (absolute_error(track.positions[shared], truth) for track in tracks)
        figures["ate_m"] = dict(zip(("before", "after"), errors, strict=True))
        figures["simulated"] = reference.simulated
    return figures


def _warn(figures: Figures) -> None:
    for recording in figures["recordings"]:
        if not recording["joined"]:
            log.warning(
                "%s is left out of the map: none of its places was recognised beyond doubt. Its submaps "
                "are kept. To join it, extend this map with a recording that passes through both.",
                recording["name"],
            )
    counts, sigma = figures["counts"], figures["map"]["sigma_m"]
    if refused := counts.get("loops.against_odometry", 0) + counts.get("loops.against_others", 0):
        log.warning(
            "%d loops whose surfaces fit were refused, as the odometry or other loops contradict them. "
            "Either places look alike, or the odometry slipped and the map shows a place twice.",
            refused,
        )
    way = sum(recording.get("distance_m", 0.0) for recording in figures["recordings"])
    if sigma > max(_DOUBTFUL_M, _DOUBTFUL_SHARE * way):
        log.warning(
            "The map's shape is uncertain by %.1f m (one sigma): for a stretch, the LiDAR could not measure "
            "the motion. Add GNSS or wheel speeds, or a loop around that stretch.",
            sigma,
        )
    if not figures["map"]["level"]:
        log.warning("With no IMU the map is only as level as the LiDAR was at the start, and so is map.pgm.")

"""The corrected cloud and trajectory, in the form in which they came."""

from __future__ import annotations

import logging
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path

import laspy
import numpy as np
from scipy.spatial.transform import Rotation

from msnav.cloud.correction import Correction
from msnav.formats.survey import las
from msnav.geometry.trajectory import Trajectory
from msnav.jobs.align.inputs import SurveyRun

log = logging.getLogger("msnav.align")

_COARSEST_M = 0.001  # a file in whole centimetres would round much of the correction away
_ROOM_M = 100.0  # beyond the cloud's bounds, that its integers must still reach


def corrected_poses(run: SurveyRun, correction: Correction) -> Trajectory:
    """Before and after the cloud, the nearest correction is held."""
    values, poses = correction.at(run.seconds), run.poses
    attitudes = Rotation.from_rotvec(values[:, 3:]) * poses.rotations
    return Trajectory(poses.stamps, poses.positions + values[:, :3], attitudes.as_quat())


def write_poses(run: SurveyRun, correction: Correction, folder: Path) -> None:
    poses = run.cloud.space.for_file(corrected_poses(run, correction), run.track)
    run.track.write(folder / f"trajectory{run.track.suffix}", poses)


def _header_for(file: las.LasFile) -> laspy.LasHeader:
    header = deepcopy(file.header)
    for records in (header.vlrs, header.evlrs or []):  # an octree's index does not hold for moved points
        records[:] = [vlr for vlr in records if vlr.user_id != "copc"]
    coarse = header.scales * file.metres > 1.001 * _COARSEST_M
    scales = np.where(coarse, 10.0 ** np.floor(np.log10(1.001 * _COARSEST_M / file.metres)), header.scales)
    for offsets in (header.offsets, np.round(0.5 * (header.mins + header.maxs))):
        farthest = np.maximum(header.maxs - offsets, offsets - header.mins) + _ROOM_M / file.metres
        if (farthest < 2**31 * scales).all():
            header.scales, header.offsets = scales, offsets
            break
    return header


def write_cloud(run: SurveyRun, correction: Correction, path: Path, progress: Callable[[float], None]) -> int:
    """All points in order, with all their attributes. Returns how many the trajectory does not cover."""
    cloud, header, done, outside = run.cloud, _header_for(run.cloud.file), 0, 0
    with laspy.open(path, "w", header=header) as writer:
        for record in cloud.file.records():
            rows = cloud.rows(record)
            outside += int(np.count_nonzero(~((rows[:, 3] > -1e-6) & (rows[:, 3] < run.seconds[-1] + 1e-6))))
            rows[:, 3] = np.nan_to_num(rows[:, 3])
            correction.during(rows[:, 3].min(), rows[:, 3].max()).move(rows)
            las.set_coordinates(record.array, cloud.space.to_file(rows[:, :3], cloud.file.metres), header)
            writer.write_points(laspy.PackedPointRecord(record.array, header.point_format))
            done += len(rows)
            progress(done / cloud.file.count)
        if header.evlrs:
            writer.write_evlrs(header.evlrs)
    if outside:
        log.warning("%d points lie outside the trajectory's times, and got the nearest correction.", outside)
    return outside

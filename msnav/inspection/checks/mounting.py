"""The mounting and the clock of a LiDAR or a camera, from a few seconds of its own odometry.

Let S and p be the sensor's attitude and position in its odometry's frame, R and x the IMU's attitude and
track, and M and t the mounting. Then for one rotation C,

    S = C R M        p = C (x + R t) + a parabola

The first is tested by the turns. It cannot show M about the axis of a level drive, which takes the second.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.core.measurements import OdometryUpdate, Scan, SlamPose, Source
from msnav.core.notes import silenced
from msnav.core.schema import Extrinsic
from msnav.formats.bags.source import BagSource
from msnav.formats.messages.transforms import OWN_FRAME, SETTING_OF, configured, rounded
from msnav.formats.recording import Recording
from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.inspection.checks import imu_signs
from msnav.inspection.checks.clocks import leaps, offset_outcome
from msnav.inspection.checks.outcome import ALIKE, DECISIVE, GOOD, Outcome, advice, beats, clock_offset
from msnav.inspection.checks.strapdown import Strapdown, best_rotation, polynomials, windows
from msnav.inspection.sample import Excerpt

_NAMES = {"lidar": "the LiDAR", "stereo": "the camera"}
_CALIBRATE = "`msnav calibrate` finds the mounting precisely."
_STEP_S, _SPAN_S = 0.02, 4.0
_LEAST_POSES, _USUAL_POSES, _MOST_RATE_HZ = 12, 24, 12.0
_MOST_TRIES = 3
_LEAST_TURN = math.radians(3.0)  # RMS about the mean attitude
_LEAST_SHAPE_M = 0.025  # RMS about a parabola
_SURE = np.array([0.3] * 3 + [math.radians(5.0)] * 3)  # the largest sigmas of a step's rates
_GROSS = 0.25  # the misfit of a mounting that is 30 degrees off
_APART = 3.0  # misfits of a wrong gyro and a wrong mounting that tell which it is
_SAME_TURN = math.radians(12.0)
_LEAST_OFFSET_S = 0.1


def _less_parabola(times: Array, places: Array) -> Array:
    basis = polynomials(times)
    return places - basis @ (so3.transposed(basis) @ places)


def _turns_about_mean(attitudes: Array) -> Array:
    """The mean square angle, for attitudes (..., k, 3, 3). It is exact for small ones."""
    return 0.5 * np.sum(np.var(attitudes, axis=-3), axis=(-1, -2))


def _telling_spans(imu: Strapdown) -> Iterator[float]:
    """The starts of the spans that show most. Of those that show enough, the gentler are easier to track."""
    index = windows(imu.times[::10], _SPAN_S, 8, overlap=8) * 10
    index = index[imu.covers(imu.times[index[:, 0]], imu.times[index[:, -1]])]
    attitudes, starts = imu.attitudes(np.eye(3)[None]), imu.times[index[:, 0]]
    shapes = _power(_less_parabola(imu.times[index], imu.track(attitudes)[index, 0])) / _LEAST_SHAPE_M**2
    turns = _turns_about_mean(attitudes[index, 0]) / _LEAST_TURN**2
    scores = np.minimum(1 + shapes, 20) * np.minimum(1 + turns, 5) / (1 + turns / 100)
    scores *= np.maximum(shapes, turns) > 1
    while scores.any():
        yield (start := starts[scores.argmax()])
        scores[np.abs(starts - start) < 2 * _SPAN_S] = 0


def _thinned(recording: Recording, sensor: Source, start: int) -> Iterator[Scan | SlamPose]:
    stream, due, count = recording.files.get(sensor), start, 0
    for item in stream.read() if stream else recording.source.excerpt(sensor, start):
        if not isinstance(item, Scan | SlamPose):
            return
        if item.stamp > start + _SPAN_S * SECOND * (1 if count >= _USUAL_POSES else 2):
            return
        if item.stamp >= due:
            due, count = item.stamp + round(SECOND / _MOST_RATE_HZ), count + 1
            yield item


def _own_poses(recording: Recording, sensor: Source, start: int) -> list[SlamPose | OdometryUpdate]:
    """The longest run of the sensor's poses, in its own frame and found without the IMU."""
    items = list(_thinned(recording, sensor, start))
    if not items or isinstance(items[0], SlamPose):
        return [item for item in items if isinstance(item, SlamPose)]
    from msnav.lidar.odometry import LidarOdometry  # late: most of a second, for those with no LiDAR

    odometry = LidarOdometry(
        recording.settings.lidar.model_copy(update={"body_from_lidar": Extrinsic()}), None
    )
    with silenced(logging.getLogger("msnav.lidar")):
        updates = [update for scan in items if isinstance(scan, Scan) for update in odometry.push(scan)]
        updates += odometry.flush()
    runs: list[list[SlamPose | OdometryUpdate]] = [[]]
    for update in updates:
        if update.valid and update.covariance is not None and (np.diag(update.covariance) < _SURE**2).all():
            runs[-1].append(update)
        else:
            runs.append([])
    return max(runs, key=len)


@dataclass(frozen=True, eq=False)
class _Motions:
    """The sensor's motion, and the IMU's at the same k times. The IMU's may have further leading axes."""

    attitudes: Array  # (k, 3, 3) S
    shape: Array  # (k, 3) p less its parabola
    times: Array
    imu_attitudes: Array  # (..., k, 3, 3) R
    imu_track: Array  # (..., k, 3) x

    def imu_shape(self, arms: Array) -> Array:
        return _less_parabola(self.times, self.imu_track + so3.rotate(self.imu_attitudes, arms[..., None, :]))

    def misfits(self, turns: Array, arms: Array) -> Array:
        """(..., 2) of the turns and the shape, zero if slight, for mountings (..., 3, 3) and (..., 3)."""
        frames = self.attitudes @ so3.transposed(self.imu_attitudes @ turns[..., None, :, :])
        frame = best_rotation(so3.transposed(frames.mean(axis=-3)), np.eye(3))
        shape = self.imu_shape(arms) @ so3.transposed(frame)
        turning = np.maximum(_turns_about_mean(self.attitudes), _turns_about_mean(self.imu_attitudes))
        size = np.maximum(_power(self.shape), _power(shape))
        of_turns = _turns_about_mean(frames) / np.maximum(turning, 1e-12) * (turning > _LEAST_TURN**2)
        of_shape = _power(self.shape - shape) / np.maximum(size, 1e-12) * (size > _LEAST_SHAPE_M**2)
        return np.stack(np.broadcast_arrays(of_turns, of_shape), axis=-1)

    def fitted(self, arm: Array) -> Array:
        """The mounting's rotation that fits best. The turns and the shape count alike."""
        steps = [
            Rotation.from_matrix(each[3:] @ so3.transposed(each[:-3])).as_rotvec()
            for each in (self.attitudes, self.imu_attitudes)
        ]
        shapes = self.shape, self.imu_shape(arm)
        weight = math.sqrt(_power(steps[1]) / max(_power(shapes[1]), _LEAST_SHAPE_M**2)) + 1e-3
        frame = best_rotation(
            *(np.vstack((3 * step, weight * shape)) for step, shape in zip(steps, shapes, strict=True))
        )
        mean = (so3.transposed(frame @ self.imu_attitudes) @ self.attitudes).mean(axis=0)
        return best_rotation(mean.T, np.eye(3))


def _power(vectors: Array) -> Array:
    return np.mean(vectors**2, axis=-2).sum(axis=-1)


def _angles(turns: Array, other: Array) -> Array:
    return Rotation.from_matrix(turns @ other.T).magnitude()


def _not_on_the_body(recording: Recording, subject: str) -> Outcome:
    source, frame = recording.source, "a frame"
    if isinstance(source, BagSource) and (first := source.bag.first(source.roles["points"])):
        frame = f"the frame {first.header.frame_id!r},"
    why = f"The clouds stand still while the IMU turns: they are in {frame} which is not on the body,"
    return Outcome(
        subject, "mistake", f"{why} and no lidar.body_from_lidar fits them. {OWN_FRAME}", unusable="lidar"
    )


def _other_mounting(
    motions: _Motions, sensor: Source, mount: Pose, subject: str
) -> tuple[Outcome | None, float]:
    """And its misfit. A usual slip is by right angles, or inverts it. Any other needs calibrating."""
    given, fitted = (
        motions.misfits(mount.rotation, mount.translation).max(),
        motions.fitted(mount.translation),
    )
    slips = [mount.inverse(), *(Pose(mount.rotation @ turn, mount.translation) for turn in imu_signs.TURNS)]
    slips += [Pose(turn @ mount.rotation, mount.translation) for turn in imu_signs.TURNS]
    turns, arms = np.array([s.rotation for s in slips]), np.array([s.translation for s in slips])
    misfits = motions.misfits(turns, arms).max(axis=-1)
    key, angle = ".".join(SETTING_OF[sensor]), math.degrees(_angles(fitted, mount.rotation))
    why = f"By the motion, {_NAMES[sensor]}'s mounting is about {angle:.0f} degrees off the stated one."
    near = beats(misfits, given) & (_angles(turns, fitted) < _SAME_TURN)
    rivals = misfits[_angles(turns, fitted) > 4 * _SAME_TURN]
    if near.any() and rivals.min() > GOOD:
        best = rounded(slips[np.where(near, misfits, np.inf).argmin()])
        remedy = {f"{key}.{name}": value for name, value in best.items()}
        return Outcome(subject, "mistake", f"{why} {_CALIBRATE}", remedy), misfits[near].min()
    if beats(misfit := motions.misfits(fitted, mount.translation).max(), given):
        return Outcome(subject, "mistake", f"{why} Correct {key}: {_CALIBRATE}", unusable=sensor), misfit
    return None, math.inf


def check(recording: Recording, sample: Excerpt, sensor: Source) -> Outcome | None:
    if sensor not in recording.sensors:
        return None
    subject, imu = f"{_NAMES[sensor]}'s mounting and clock", Strapdown.of(sample, _STEP_S)
    if sensor in recording.source.calibrated and sensor not in recording.files:
        return Outcome(subject, "untested", "the data set's own calibration is taken on trust")
    if not (starts := list(islice(_telling_spans(imu), _MOST_TRIES))):
        return Outcome(subject, "untested", "the motion is too even")
    tries = (_own_poses(recording, sensor, sample.middle + round(start * SECOND)) for start in starts)
    poses = next((poses for poses in tries if len(poses) >= _LEAST_POSES), [])
    times = np.array([pose.stamp - sample.middle for pose in poses]) / SECOND
    if not poses or not imu.covers(times[0], times[-1]):
        return Outcome(
            subject, "untested", "it gives no ready poses, and no scans that can be followed alone"
        )
    own = (
        np.array([p.pose.rotation for p in poses]),
        _less_parabola(times, np.array([p.pose.translation for p in poses])),
    )
    attitudes, mount = imu.attitudes(np.eye(3)[None]), configured(recording.settings, sensor).pose
    track = imu.track(attitudes)[:, 0]

    def shifted(shifts: Array) -> _Motions:
        at = times + shifts[..., None]
        return _Motions(*own, times, imu.at(attitudes[:, 0], at), imu.at(track, at))

    def by_shift(shifts: Array) -> Array:
        misfits = shifted(shifts).misfits(mount.rotation, mount.translation)
        return np.where(imu.covers(times[0] + shifts, times[-1] + shifts), misfits.max(axis=-1), np.inf)

    motions = shifted(np.zeros(()))
    given, turning = by_shift(np.zeros(1))[0], _turns_about_mean(motions.imu_attitudes)
    if isinstance(poses[0], OdometryUpdate) and turning > max(
        _LEAST_TURN**2, 100 * _turns_about_mean(own[0])
    ):
        return _not_on_the_body(recording, subject)
    if given > _GROSS:
        part = imu.during(times[0], times[-1])
        turned = part.attitudes(imu_signs.SIGNED)
        read = (part.at(each, times).swapaxes(0, 1) for each in (turned, part.track(turned)))
        by_gyro = _Motions(*own, times, *read).misfits(mount.rotation, mount.translation).max(axis=-1)
        fitting = beats(by_gyro, given) & (by_gyro < ALIKE * by_gyro.min())
        found, misfit = _other_mounting(motions, sensor, mount, subject)
        if fitting.any() and misfit > _APART * by_gyro.min():
            both = np.array((fitting, np.zeros_like(fitting)))
            return imu_signs.mistake(recording.settings.input, imu.up, both, f"{_NAMES[sensor]}'s motion")
        if found and fitting.any() and by_gyro.min() < _APART * misfit:
            doubt = "A gyro axis with the wrong sign (input.imu_gyro_remap) would look the same."
            return Outcome(subject, "mistake", f"{advice(found)} {doubt}", unusable=sensor)
        if found:
            return found
    if shift := clock_offset(by_shift, _LEAST_OFFSET_S, [*leaps(recording)]):
        return offset_outcome(subject, recording, sensor, _NAMES[sensor], shift)
    if given > GOOD:
        return Outcome(subject, "untested", "it and the IMU differ, in none of the usual ways")
    others = motions.misfits(mount.rotation @ imu_signs.TURNS[1:], mount.translation).max(axis=-1)
    if others.min() > max(DECISIVE * given, GOOD):
        return Outcome(subject, "passed")
    return Outcome(subject, "untested", "the motion shows only a part of them, and that fits")

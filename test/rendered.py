"""Stereo images of a textured street from known poses. It shares no code with the odometry."""

from functools import cache

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from msnav.core.measurements import Camera, StereoPair
from msnav.geometry.pose import Pose

BASELINE = 0.5
TEXEL = 0.02  # m
STEP = 100_000_000
# Each plane: the optical axis that it is normal to, and its place on that axis. The road, then two walls.
PLANES = ((1, 1.6), (0, -7.0), (0, 9.0))
WALL_HEIGHT = 9.0
LENSES = {
    "plumb_bob": [-0.12, 0, 0, 0, 0],
    "rational_polynomial": [0, 0, 0, 0, 0, 0.12, 0, 0],
    "equidistant": [0.05, 0, 0, 0],
}


@cache
def texture():
    """Blotches of all sizes, at five levels of blur side by side, against aliasing in the distance."""
    rng, size = np.random.default_rng(3), 1024
    frequency = np.hypot(*np.meshgrid(np.fft.rfftfreq(size), np.fft.fftfreq(size)))
    spectrum = np.fft.rfft2(rng.normal(size=(size, size))) / (frequency + 0.01) ** 1.1
    levels = [np.fft.irfft2(spectrum * np.exp(-((3.0 * 2**k * frequency) ** 2))) for k in range(6)]
    return [(120 + 45 * level / levels[0].std()).astype(np.float32) for level in levels]


def camera(side, width=620, height=188, lens=None):
    """An ideal camera, or one with one of LENSES that is turned a little as well."""
    focal = 0.58 * width
    ideal = np.array([[focal, 0, 0.49 * width], [0, focal, 0.46 * height], [0, 0, 1]])
    projection = np.c_[ideal, [-focal * BASELINE * side, 0, 0]]
    if lens is None:
        return Camera(width, height, ideal, np.zeros(5), np.eye(3), projection)
    intrinsics = ideal + np.array([[12, 0, 5 - 9 * side], [0, 10, 4 * side], [0, 0, 0]])
    projection[0, 2] += 6 * side
    turn = Rotation.from_rotvec(np.array([0.01, -0.02, 0.015]) * (1 - 2 * side)).as_matrix()
    distortion = np.array(LENSES[lens])
    return Camera(width, height, intrinsics, distortion, turn, projection, lens)


def rays(camera):
    """(height, width, 3) directions in the rectified frame, with the lens inverted by iteration."""
    u, v = np.meshgrid(np.arange(camera.width), np.arange(camera.height))
    bent = np.dstack([u, v, np.ones_like(u)]) @ np.linalg.inv(camera.intrinsics).T
    radius = straight = np.hypot(bent[..., 0], bent[..., 1]) + 1e-12
    for _ in range(20):
        straight = (
            radius
            * (1 + camera.distortion[5:].sum() * straight**2)
            / (1 + camera.distortion[0] * straight**2)
        )
    bent[..., :2] *= ((np.tan(straight) if camera.distortion_model == "equidistant" else straight) / radius)[
        ..., None
    ]
    return (bent @ camera.rectification.T).astype(np.float32)


def picture(directions, pose, lorry=None):
    """`lorry` is the centre, half width and half height of a board that faces the camera."""
    along = directions @ pose.rotation.T.astype(np.float32)
    origin = pose.translation.astype(np.float32)
    depth = np.full(along.shape[:2], np.inf, np.float32)
    u, v = np.zeros_like(depth), np.zeros_like(depth)
    for number, (axis, place) in enumerate(PLANES + (((2, lorry[0][2]),) if lorry else ())):
        reach = (np.float32(place) - origin[axis]) / (along[..., axis] + np.float32(1e-9))
        a, b = (origin[i] + reach * along[..., i] for i in range(3) if i != axis)
        hit = (reach > 0) & (reach < np.minimum(depth, 300)) & ((a > -WALL_HEIGHT) | (axis != 0))
        if axis == 2:
            a, b = a - np.float32(lorry[0][0]), b - np.float32(lorry[0][1])
            hit &= (np.abs(a) < lorry[1]) & (np.abs(b) < lorry[2])
        depth, u, v = np.where(hit, reach, depth), np.where(hit, a + 5 * number, u), np.where(hit, b, v)
    u, v = u / TEXEL, v / TEXEL
    footprint = np.max([np.abs(slope) for w in (u, v) for slope in np.gradient(w)], axis=0)
    level = np.clip(np.log2(footprint * 0.7 + 1e-6), 0, 5)
    image = sum(
        np.maximum(1 - np.abs(level - k), 0)
        * cv2.remap(blurred, u % 1024, v % 1024, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)
        for k, blurred in enumerate(texture())
    )
    return cv2.GaussianBlur(np.where(np.isfinite(depth) & (footprint < 64), image, 120), (0, 0), 0.6)


def route(count, speed):
    """A weaving, pitching camera's poses at 10 Hz, from the identity."""
    time = 0.1 * np.arange(count)
    turns = np.c_[0.008 * np.sin(5 * time), 0.12 * np.sin(1.2 * time), 0.01 * np.sin(3 * time)] * min(
        speed, 1
    )
    attitudes = Rotation.from_rotvec(turns)
    steps = attitudes.apply([0, 0, 0.1 * speed]) * np.array([min(1, 10 / max(speed, 1)), 1, 1])
    places = np.cumsum(steps, axis=0) - steps[0]
    return [Pose(turn, place) for turn, place in zip(attitudes.as_matrix(), places, strict=True)]


def pairs(poses, lorries=None, noise=2.0, seed=0, **optics):
    """The right camera is darker than the left, and the exposure wanders."""
    rng = np.random.default_rng(seed)
    cameras = [camera(side, **optics) for side in (0, 1)]
    directions = [rays(each) for each in cameras]
    for i, pose in enumerate(poses):
        images = []
        for side in (0, 1):
            eye = pose @ Pose(np.eye(3), np.array([BASELINE * side, 0, 0]))
            image = picture(directions[side], eye, lorries and lorries[i]) * (
                1 - 0.1 * side + 0.08 * np.sin(i)
            )
            images.append(
                np.clip(image + noise * rng.standard_normal(image.shape, np.float32), 0, 255).astype(np.uint8)
            )
        yield StereoPair((i + 1) * STEP, *images, *cameras)


def twist_errors(slam_poses, truth):
    """(n, 6) errors of velocity and angular rate in camera axes, and the reported covariances."""
    errors = []
    for i in range(1, len(truth)):
        ours, true = slam_poses[i - 1].pose.inverse() @ slam_poses[i].pose, truth[i - 1].inverse() @ truth[i]
        turn = Rotation.from_matrix(true.rotation.T @ ours.rotation).as_rotvec()
        errors.append(
            np.r_[ours.translation - true.translation, turn]
            * 1e9
            / (slam_poses[i].stamp - slam_poses[i - 1].stamp)
        )
    return np.array(errors), np.array([pose.twist_covariance for pose in slam_poses[1:]])

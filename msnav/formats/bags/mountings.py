"""Where a bag says that its sensors sit."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from itertools import islice

import numpy as np

from msnav.errors import SettingNeeded
from msnav.formats.bags.bag import Bag
from msnav.formats.messages.decode import Decoder
from msnav.formats.messages.transforms import SETTING_OF, StaticTree, configured
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings

log = logging.getLogger("msnav.input")

# The part that each role's frame id stands for. A later role is believed over an earlier one.
PART_OF_ROLE = {
    "imu": "imu",
    "points": "lidar",
    "left_image": "stereo",
    "left_camera_info": "stereo",
    "lidar_pose": "lidar",
    "stereo_pose": "stereo",
    "gnss_fix": "gnss",
    "gnss2_fix": "gnss2",
}
_STEADY_FOR = 3 * SECOND
_MOST_TF_MESSAGES = 2000


def _add_steady_transforms(bag: Bag, tree: StaticTree) -> None:
    """ROS 1 robots often repeat their fixed transforms on /tf."""
    seen: dict[str, list[tuple[str, Pose]]] = {}
    for topic in bag.transform_topics("tf"):
        for time, message in islice(bag.read(topic), _MOST_TF_MESSAGES):
            if time > bag.start + _STEADY_FOR:
                break
            (single := StaticTree()).add(message)
            for child, link in single.links.items():
                seen.setdefault(child, []).append(link)
    for child, ((parent, pose), *others) in seen.items():
        if others and all(p == parent and np.array_equal(other.matrix, pose.matrix) for p, other in others):
            tree.links.setdefault(child, (parent, pose))


def with_extrinsics(bag: Bag, settings: Settings, roles: Mapping[str, str], needed: list[str]) -> Settings:
    """Fill in the unset extrinsics from the transforms, and from the frame ids of the topics in ``roles``."""
    decoder = Decoder(settings)
    for topic in bag.transform_topics():
        for _, message in bag.read(topic):
            decoder.transforms(message)
    _add_steady_transforms(bag, decoder.tree)
    for role, part in PART_OF_ROLE.items():
        if role in roles and (message := bag.first(roles[role])):
            is_pose = role.endswith("_pose")  # whose header names the SLAM system's origin, not the sensor
            decoder.note_frame(
                part, getattr(message, "child_frame_id", "") if is_pose else message.header.frame_id
            )
    for part in needed:
        if problem := decoder.missing(part):
            raise SettingNeeded(f"{bag.path}: {problem}", ".".join(SETTING_OF[part]))
    placed = decoder.resolved()
    new = [
        ".".join(key)
        for part, key in SETTING_OF.items()
        if configured(placed, part) != configured(settings, part)
    ]
    if new:
        log.info("From the bag's transforms: %s.", ", ".join(new))
    return placed

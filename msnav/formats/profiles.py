"""A profiler's messages: PointCloud2, or LaserScan."""

from __future__ import annotations

from typing import Any

import numpy as np

from msnav.formats.decode import Decoder, stamp_of
from msnav.measurements import Scan

LASER_SCAN = "sensor_msgs/msg/LaserScan"


class ProfileDecoder(Decoder):
    """Takes a LaserScan wherever a cloud is taken."""

    def scan(self, message: Any) -> Scan | None:
        if not hasattr(message, "ranges"):
            return super().scan(message)
        self.note_frame("lidar", message.header.frame_id)
        stamp = self._stamp(stamp_of(message), "lidar", "points")
        if stamp is None:
            return None
        ranges = np.asarray(message.ranges, np.float32)
        farthest = message.range_max if message.range_max > message.range_min else np.inf
        rays = np.flatnonzero(np.isfinite(ranges) & (ranges >= message.range_min) & (ranges <= farthest))
        angles = message.angle_min + message.angle_increment * rays
        points = np.zeros((len(rays), 3), np.float32)
        points[:, 0], points[:, 1] = ranges[rays] * np.cos(angles), ranges[rays] * np.sin(angles)
        if not message.time_increment:
            self.tally.say(
                "lidar.no_ray_times", "The LaserScan has no time_increment: its rays get its stamp."
            )
        shades = np.asarray(message.intensities, np.float32)
        times = (message.time_increment * rays).astype(np.float32)
        return Scan(stamp, points, times, shades[rays] if len(shades) == len(ranges) else None)

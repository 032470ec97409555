"""A profiler's messages: PointCloud2, or LaserScan."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from msnav.core.measurements import Scan
from msnav.formats.messages.decode import Decoder, stamp_of
from msnav.formats.messages.point_times import TIME_FIELDS

LASER_SCAN = "sensor_msgs/msg/LaserScan"
_NO_TIMES = "The profiles have no point times, so each point gets its profile's stamp."


class ProfileDecoder(Decoder):
    """Takes a LaserScan wherever a cloud is taken."""

    def _cloud(self, message: Any) -> Scan | None:
        """Times from azimuth suppose a sensor that spins at about 10 Hz, which a flat fan of rays is not."""
        scan, named = super().scan(message), self._settings.input.point_time_field
        timed = named or any(field.name.lower() in TIME_FIELDS for field in message.fields)
        if scan and not timed and len(scan.points) and not np.nan_to_num(scan.points).any(axis=0).all():
            self.drops.say("lidar.no_ray_times", _NO_TIMES, logging.WARNING)
            scan.times = None
        return scan

    def scan(self, message: Any) -> Scan | None:
        if not hasattr(message, "ranges"):
            return self._cloud(message)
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
            self.drops.say("lidar.no_ray_times", _NO_TIMES, logging.WARNING)
        shades = np.asarray(message.intensities, np.float32)
        times = (message.time_increment * rays).astype(np.float32)
        return Scan(stamp, points, times, shades[rays] if len(shades) == len(ranges) else None)

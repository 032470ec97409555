"""A recording as a ROS 2 bag that gives the same answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from msnav.core.layers import Layer, merge
from msnav.core.measurements import (
    GnssFix,
    GnssHeading,
    GnssVelocity,
    ImuSample,
    Measurement,
    Scan,
    SlamPose,
    StereoPair,
    WheelSpeed,
)
from msnav.formats.bags.writer import BagWriter
from msnav.formats.config import read_layer
from msnav.formats.recording import Recording

_SENSOR_OF = {
    ImuSample: "imu",
    Scan: "lidar",
    StereoPair: "stereo",
    GnssFix: "gnss",
    GnssHeading: "gnss",
    GnssVelocity: "gnss",
    WheelSpeed: "odometer",
}


def sensor_of(measurement: Measurement) -> str | None:
    return measurement.source if isinstance(measurement, SlamPose) else _SENSOR_OF.get(type(measurement))


def _sidecar(recording: Recording, config: Path | None) -> Layer:
    """The bag has the default topics, SI units and the body's axes, but the stamps as they were recorded.

    Its time offsets therefore stay settings, and apply once even if the same preset is given again.
    """
    layer = merge(recording.source.layer, read_layer(config) if config else {})
    offsets = recording.settings.input.time_offset_s.model_dump(exclude_defaults=True)
    layer["input"] = recording.plain_settings.input.model_dump(exclude_defaults=True, exclude={"topics"})
    if not recording.settings.input.has_imu:  # /tf_static then has no body to place the LiDAR on
        layer = merge(layer, {"lidar": recording.settings.lidar.model_dump(include={"body_from_lidar"})})
    return merge(layer, {"input": {"time_offset_s": offsets}} if offsets else {})


def write_bag(
    recording: Recording,
    path: Path,
    config: Path | None = None,
    progress: Callable[[float], None] = lambda share: None,
    layer: Layer | None = None,
    name: str | None = None,
) -> None:
    """``layer`` is added to the settings that go with the bag. ``name`` is as for ``BagWriter``."""
    sidecar = merge(_sidecar(recording, config), layer or {})
    offsets, (first, last) = recording.settings.input.time_offset_s, recording.span
    with BagWriter(path, recording.settings, sidecar, name) as bag:
        for count, measurement in enumerate(recording.measurements()):
            sensor = sensor_of(measurement)
            offset = offsets.nanoseconds(sensor) if sensor else 0
            recorded = replace(measurement, stamp=measurement.stamp - offset) if offset else measurement
            bag.write(recorded, measurement.stamp)
            if count % 20 == 0:
                progress((measurement.stamp - first) / max(last - first, 1))
        if reference := recording.reference():
            bag.write_reference(reference)

"""What a bag, a KITTI drive and a folder of scans have in common."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from msnav.core.estimates import Reference
from msnav.core.layers import Layer
from msnav.core.measurements import InitialState, Measurement
from msnav.geometry.arrays import Array
from msnav.settings import Settings

_FLAGS = {
    "imu": "--imu",
    "gnss": "--gnss",
    "lidar": "--lidar-poses",
    "stereo": "--stereo-poses",
    "odometer": "--wheels",
}


class Source:
    """The INPUT of a command. This base class holds nothing, for runs on single files alone."""

    layer: Layer  # the settings that come with it, below the config file
    settings: Settings
    span: tuple[int, int] | None = None
    offered: frozenset[str] = frozenset()  # the sensors that are used unless --sensors says otherwise
    calibrated: frozenset[str] = frozenset()  # the sensors whose mountings come from a data set's own files
    needs_mountings = True  # whether a sensor that nothing places on the body is an error
    spans: Mapping[str, tuple[int, int]] = {}  # of each selected sensor

    def __init__(self, settings: Settings) -> None:
        self.layer, self.settings = {}, settings

    @property
    def has_scans(self) -> bool:
        """Whether its LiDAR gives points, as a run with no IMU needs, and not ready poses."""
        return not self.lacks("lidar")

    def lacks(self, sensor: str) -> str | None:
        """Why it cannot give this sensor, if so."""
        return f"neither INPUT nor {_FLAGS[sensor]} is given"

    def frame_stamps(self, sensor: str) -> Array | None:
        """The times for a pose file that has none."""
        return None

    def select(self, own: frozenset[str], used: frozenset[str]) -> Settings:
        """Get ready to read the sensors in ``own``, and fill in the extrinsics of all that are ``used``."""
        return self.settings

    def initial_state(self) -> InitialState | None:
        return None

    def measurements(self) -> Iterator[Measurement]:
        return iter(())

    def excerpt(self, sensor: str, start: int = 0) -> Iterator[Measurement]:
        """One sensor's measurements from about the stamp ``start``, for a look before they are counted."""
        return iter(())

    def reference(self) -> Reference | None:
        return None

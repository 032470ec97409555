"""Write measurements as a ROS 2 bag in MCAP."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import StoragePlugin, Writer

from msnav.core.estimates import Reference
from msnav.core.layers import Layer
from msnav.core.measurements import InitialState, Measurement
from msnav.errors import InputError
from msnav.formats.config import SIDECAR, dump_layer
from msnav.formats.messages.encode import Encoder
from msnav.formats.messages.serialization import blank, typestore
from msnav.formats.text.times import format_stamp
from msnav.formats.topics import ROLES, TRANSFORMS
from msnav.geometry.timescales import SECOND
from msnav.settings import Settings

# The newest format that Humble reads: from 9 on, QoS is a YAML list of names where Humble expects a string.
_METADATA_VERSION: Final = 8
_LATCHED = ("tf_static", "initial_state")


def _qos(role: str) -> Qos:
    """Reliable, which serves subscribers of either kind, and with no deadline."""
    latched, unset = role in _LATCHED, QosTime(0, 0)
    return Qos(
        history=QosHistory.KEEP_LAST,
        depth=1 if latched else 1000 if role == "imu" else 10,
        reliability=QosReliability.RELIABLE,
        durability=QosDurability.TRANSIENT_LOCAL if latched else QosDurability.VOLATILE,
        deadline=unset,
        lifespan=unset,
        liveliness=QosLiveliness.AUTOMATIC,
        liveliness_lease_duration=unset,
        avoid_ros_namespace_conventions=False,
    )


class BagWriter:
    """A context manager. The bag's files appear in ``path`` when the block ends.

    ``sidecar`` is a layer of settings that goes into the folder, and applies whenever the bag is run.
    ``name`` is that of the MCAP file, and by default the folder's.
    """

    def __init__(
        self, path: Path, settings: Settings, sidecar: Layer | None = None, name: str | None = None
    ) -> None:
        self._opening = self._opened(Path(path))
        self._name, self._sidecar = name or Path(path).resolve().name, sidecar
        self._encoder = Encoder(settings, blank)
        self._connections: dict[str, Any] = {}
        self._clock: int | None = None
        self._start: InitialState | None = None

    def __enter__(self) -> BagWriter:
        self._writer = self._opening.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._opening.__exit__(*error)

    @contextmanager
    def _opened(self, folder: Path) -> Iterator[Writer]:
        inner = folder / ".new" / self._name  # the writer makes its own folder, and names its file after it
        try:
            with Writer(inner, version=_METADATA_VERSION, storage_plugin=StoragePlugin.MCAP) as writer:
                yield writer
                if self._clock is None and self._start:
                    self._begin(self._start.stamp)
        finally:
            if inner.exists():
                for path in list(inner.iterdir()):
                    path.rename(folder / path.name)
                inner.rmdir()
                inner.parent.rmdir()
        (folder / SIDECAR).write_text(dump_layer(self._sidecar or {}), encoding="utf-8")

    def _put(self, role: str, time: int, message: Any) -> None:
        topic, kind = (ROLES[role].default, ROLES[role].types[0]) if role in ROLES else (role, TRANSFORMS)
        if role not in self._connections:
            self._connections[role] = self._writer.add_connection(
                "/" + topic, kind, typestore=typestore(), offered_qos_profiles=[_qos(role)]
            )
        self._writer.write(self._connections[role], time, typestore().serialize_cdr(message, kind))

    def _begin(self, stamp: int) -> int:
        self._put("tf_static", stamp, self._encoder.static_transforms(stamp))
        for role, message in self._encoder.encode(self._start) if self._start else ():
            self._put(role, stamp, message)
        return stamp

    def write(self, measurement: Measurement, time: int | None = None) -> None:
        """Log at ``time``, by default the stamp, or with the message before if that was later."""
        time = max(int(measurement.stamp if time is None else time), 0)
        if not 0 <= measurement.stamp < 2**31 * SECOND:
            raise InputError(
                f"A stamp of {format_stamp(measurement.stamp)} does not fit a ROS 2 message. "
                "Move it to between 1970 and 2038 with input.time_offset_s."
            )
        if self._clock is None and isinstance(measurement, InitialState):
            self._start = measurement  # it goes first, though samples from before it may follow
            return
        if self._clock is None:
            self._clock = self._begin(time)
        self._clock = max(self._clock, time)
        for role, message in self._encoder.encode(measurement):
            self._put(role, self._clock, message)

    def write_reference(self, reference: Reference) -> None:
        for stamp, message in self._encoder.reference(reference):
            self._put("reference", stamp, message)

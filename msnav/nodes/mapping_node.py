"""mapping_node: deskewed scans and the filter's state in; the loops' correction and the saved map out."""

from __future__ import annotations

import logging
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from geometry_msgs.msg import TransformStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from msnav.core.estimates import DeskewedScan
from msnav.errors import InputError
from msnav.formats.maps.submaps import SubmapFiles, submap_path, write_submap
from msnav.formats.messages.encode import fill_transform
from msnav.formats.messages.transforms import frame_name
from msnav.formats.output import HIDDEN
from msnav.formats.topics import parse_sensors
from msnav.geometry.pose import Pose
from msnav.jobs.map.publish import MapParts, write_map
from msnav.mapping.cutter import Cutter
from msnav.mapping.live import LiveMap
from msnav.mapping.submap import Submap
from msnav.mapping.warm_up import warm_up
from msnav.nodes.mapping import fused_frame
from msnav.nodes.runtime import messages, warm_restart
from msnav.nodes.runtime.broadcaster import flattened
from msnav.nodes.runtime.inputs import Input
from msnav.nodes.runtime.map_display import MapDisplay
from msnav.nodes.runtime.outputs import Output
from msnav.nodes.runtime.shell import Shell
from msnav.results.folder import result_folder
from msnav.results.manifest import unused_name
from msnav.survey.cluster import Pool

log = logging.getLogger("msnav.node")

_SCANS_QUEUED, _STATES_QUEUED = 200, 2000  # while a loop is closed, or the map is saved


class MappingNode(Shell):
    NICENESS = 10
    RUNS_WITHOUT_IMU = True
    SECTIONS = ("lidar", "gnss", "mapping")
    warm_up = staticmethod(warm_up)

    def __init__(self, name: str) -> None:
        super().__init__(name)
        sensors = parse_sensors(self.text("sensors", "imu,lidar", "The sensors that fusion_node fuses."))
        self._sensors = sensors if self.has_imu else frozenset({"lidar"})
        out = self.text("out", "map", "The folder for the map. If it exists, a number is added to its name.")
        self._out = Path(out).expanduser().resolve()
        self._out.parent.mkdir(parents=True, exist_ok=True)
        self._work = tempfile.TemporaryDirectory(prefix=f"{HIDDEN}mapping-", dir=self._out.parent)
        self._submaps = SubmapFiles(Path(self._work.name))
        self._map = LiveMap(self._submaps, self._write)
        self._saved = self._corrected = 0  # submaps, at the last save and at the last transform
        self._display = MapDisplay(self, self.settings.frames.map)
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._correction = Output(self, "/tf_static", TFMessage, latched)
        self._correction.message.transforms = [TransformStamped()]
        for topic, kind, handler, depth, source in (
            (messages.SCAN_TOPIC, messages.SCAN_TYPE, self._take_scan, _SCANS_QUEUED, "lidar_node"),
            (messages.STATE_TOPIC, messages.STATE_TYPE, self._take_state, _STATES_QUEUED, "fusion_node"),
        ):
            advice = f"{source} is not running, or is still compiling"
            self.inputs.append(Input(self, topic, [kind], handler, depth, advice=advice))
        self.spinner.eager.add(messages.STATE_TOPIC)  # from a backlog, scans would overtake their states
        self.create_service(Trigger, "~/save", self._serve_save)

    def start(self) -> None:
        """After a reset or a jump in time, what follows is another recording of the same map."""
        self._map.end()
        self._send_correction(0)

    def _take_scan(self, message: Any) -> None:
        if unpacked := messages.unpack_scan(message.data):
            self.time_jumps.lead(unpacked[0].update.stamp, self._add_scan, unpacked)

    def _take_state(self, message: Any) -> None:
        if state := messages.unpack_state(message.data):
            self.time_jumps.follow(state[0].stamp, self._add_state, state)

    def _cutter(self) -> Cutter:
        return self._map.cutter or self._map.begin(self.settings, self._sensors)

    def _add_state(self, state: warm_restart.State) -> None:
        self._cutter().add_estimate(*state)

    def _add_scan(self, unpacked: tuple[DeskewedScan, Pose]) -> None:
        scan, cutter = unpacked[0], self._cutter()
        cutter.body_from_lidar = unpacked[1]
        cutter.add_scan(scan)
        if len(self._map.graph) != self._corrected:
            self._send_correction(scan.update.stamp)
        self._report()

    def _write(self, number: int, submap: Submap) -> None:
        write_submap(submap_path(self._submaps.folder, number), submap)
        self._display.add(submap)

    def _send_correction(self, stamp: int) -> None:
        """It is static between submaps, and so it stays valid while this node is busy."""
        self._corrected, frame = len(self._map.graph), frame_name(self.settings.frames.map)
        link, pose = self._correction.message.transforms[0], self._map.map_from_fused
        fill_transform(
            link, stamp, frame, fused_frame(frame), flattened(pose) if self.settings.frames.planar else pose
        )
        self._correction.send()

    def _serve_save(self, _: Any, response: Any) -> Any:
        try:
            response.message, response.success = str(self._save()), True
        except (InputError, OSError) as error:
            response.message = str(error)
        return response

    def _save(self) -> Path:
        """The first save takes a folder that does not exist, and later ones replace that map."""
        graph = self._map.graph
        if self._map.cutter:
            self._map.cutter.flush(waiting=False)
        if not len(graph):
            raise InputError("There is nothing to save: no scan has been mapped. /diagnostics says why.")
        self._map.closer.join()
        out = self._out if self._saved else unused_name(self._out)
        names = [f"live {number + 1}" for number in range(graph.recordings[-1] + 1)]
        with (
            result_folder(out, (), overwrite=bool(self._saved)) as folder,
            tempfile.TemporaryDirectory(dir=self._work.name) as scratch,
        ):
            parts = MapParts(graph, self._submaps, names, self.counts())
            write_map(parts, self.settings.mapping, folder, Path(scratch), Pool())
        self._out, self._saved = out, len(graph)
        log.info("The map is saved in %s.", out)
        return out

    def tick(self) -> None:
        super().tick()
        self._display.show(self._map.graph)

    def finish(self) -> None:
        self._map.end()
        if len(self._map.graph) > self._saved:
            self._save()
        self._work.cleanup()

    def counts(self) -> Counter[str]:
        graph = self._map.graph
        return super().counts() + self._map.counts + Counter(submaps=len(graph), loops=len(graph.loops))

"""LiDARs' raw packets, which msnav does not decode, and the way to turn each kind into clouds."""

import re

_THEN = "and use the PointCloud2 topic that it publishes"
_REMEDIES = {
    "Velodyne(Scan|Packet)$": "Run velodyne_pointcloud's velodyne_transform_node on them, with the "
    "calibration of your model,",
    r"ouster\w*/.*PacketMsg$": "Run ouster_ros's os_cloud on them, with the sensor's metadata (for a bag: "
    "`ros2 launch ouster_ros replay.launch.xml bag_file:=BAG`),",
    r"Pandar\w*(Scan|Packet)$|hesai\w*/.*UdpFrame$|[Rr]slidar(Scan|Packet)$": "Run their driver on them,",
}


def remedy(*message_types: str) -> str | None:
    """None if none of the types is of raw packets."""
    for pattern, text in _REMEDIES.items():
        if any(re.search(pattern, kind) for kind in message_types):
            return f"{text} {_THEN}"
    return None

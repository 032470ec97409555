"""Raw packets are named, with the way to turn them into clouds."""

import made_inputs as made
import pytest

from msnav.errors import InputError
from msnav.formats.recording import open_recording
from msnav.inspection import unused


@pytest.mark.parametrize(
    ("kind", "way"),
    [
        ("velodyne_msgs/msg/VelodyneScan", "velodyne_transform_node"),
        ("ouster_sensor_msgs/msg/PacketMsg", "os_cloud"),
    ],
)
def test_a_bag_of_packets(tmp_path, kind, way):
    packets = [(topic, made.T0, (kind, "cdr", bytes(40))) for topic in ("/lidar_packets", "/imu_packets")]
    bag = made.mcap_file(tmp_path / "a.mcap", [*packets, *made.imu_run()])
    [line] = [line for line in unused.warnings(open_recording(bag), chosen=False) if "packets" in line]
    assert line.startswith("/lidar_packets") and way in line
    with pytest.raises(InputError, match=way):
        open_recording(bag, sensors="lidar")

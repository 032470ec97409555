"""Small recordings for the readers' tests, written without the code under test."""

import io
import math

import numpy as np
import yaml
from rosbags import rosbag1, rosbag2

from msnav.formats.config import load_settings
from msnav.formats.messages.serialization import blank, typestore

T0 = 1_700_000_000 * 10**9  # 2023-11-14 22:13:20 UTC
MS = 10**6
FIELD_CODES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}


def settings_with(**given):
    return load_settings(None, {"input": given})


def config_file(folder, **layer):
    path = folder / "settings.yaml"
    path.write_text(yaml.safe_dump(layer))
    return path


def message(kind, stamp=T0, frame=""):
    made = blank(kind.replace("/", "/msg/"))
    made.header.stamp.sec, made.header.stamp.nanosec = divmod(stamp, 10**9)
    made.header.frame_id = frame
    return made


def put(vector, values):
    for name, value in zip("xyzw", values, strict=False):
        setattr(vector, name, float(value))


def imu(stamp=T0, rate=(0.0, 0.0, 0.01), force=(0.1, 0.2, 9.8), frame="imu"):
    made = message("sensor_msgs/Imu", stamp, frame)
    put(made.angular_velocity, rate)
    put(made.linear_acceleration, force)
    return made


def imu_run(count=200, topic="/imu", step=10 * MS, **values):
    return [(topic, T0 + i * step, imu(T0 + i * step, **values)) for i in range(count)]


def fix(stamp=T0, place=(48.0, 11.0, 500.0), status=0, variance=1.0, frame="gps"):
    made = message("sensor_msgs/NavSatFix", stamp, frame)
    made.latitude, made.longitude, made.altitude = place
    made.status.status, made.position_covariance = status, np.diag([variance] * 3).ravel()
    made.position_covariance_type = 2
    return made


def twist(kind, stamp=T0, linear=(1.5, 0, 0), variances=(0,) * 6):
    made = message(kind, stamp)
    if hasattr(made.twist, "covariance"):
        made.twist.covariance = np.diag(np.array(variances, float)).ravel()
    put(getattr(made.twist, "twist", made.twist).linear, linear)
    return made


def transforms(*links):
    """Each link is parent, child, translation and quaternion."""
    made = blank("tf2_msgs/msg/TFMessage")
    for parent, child, translation, quaternion in links:
        link = message("geometry_msgs/TransformStamped", T0, parent)
        link.child_frame_id = child
        put(link.transform.translation, translation)
        put(link.transform.rotation, quaternion)
        made.transforms.append(link)
    return made


def sweep(beams=16, columns=360, clockwise=True, start=2.0):
    """Points (beams, columns, 3) of a spinning sensor, and their times from the start of a 0.1 s sweep."""
    times = np.tile(np.arange(columns) / columns * 0.1, (beams, 1))
    azimuth = start + (-1 if clockwise else 1) * times / 0.1 * math.tau
    elevation = np.radians(np.linspace(-15, 15, beams))[:, None]
    level = 10 * np.cos(elevation)
    points = np.stack(
        [level * np.cos(azimuth), level * np.sin(azimuth), 10 * np.sin(elevation) + 0 * times], -1
    )
    return points.astype(np.float32), times


def cloud(points, stamp=T0, frame="lidar", order="<", lead=0, row_padding=0, xyz="f4", **columns):
    """``points`` is (n, 3) or (rows, n, 3). ``lead`` bytes before the first field leave all unaligned."""
    points = points if points.ndim == 3 else points[None]
    columns = {**{axis: points[..., i].astype(xyz) for i, axis in enumerate("xyz")}, **columns}
    kinds = [(name, order + values.dtype.str[1:]) for name, values in columns.items()]
    records = np.zeros(points.shape[:2], [("lead", "u1", (lead,)), *kinds])
    made = message("sensor_msgs/PointCloud2", stamp, frame)
    for name, values in columns.items():
        records[name] = values.reshape(records.shape)
        field = blank("sensor_msgs/msg/PointField")
        field.name, field.offset, field.count = name, records.dtype.fields[name][1], 1
        field.datatype = FIELD_CODES[values.dtype.str[1:]]
        made.fields.append(field)
    made.height, made.width = records.shape
    made.point_step, made.is_bigendian = records.itemsize, order == ">"
    made.row_step = made.width * made.point_step + row_padding
    made.data = np.frombuffer(b"".join(row.tobytes() + b"\xff" * row_padding for row in records), np.uint8)
    return made


def image(pixels, encoding="mono8", stamp=T0, padding=0):
    made = message("sensor_msgs/Image", stamp, "camera_optical")
    made.height, made.width, made.encoding = *pixels.shape[:2], encoding
    made.step = pixels[0].nbytes + padding
    made.data = np.frombuffer(b"".join(row.tobytes() + bytes(padding) for row in pixels), np.uint8)
    return made


def camera_info(width=8, height=6, baseline=0.0, stamp=T0):
    made = message("sensor_msgs/CameraInfo", stamp, "camera_optical")
    made.width, made.height, made.distortion_model = width, height, "plumb_bob"
    made.d, made.k = np.array([-0.1, 0, 0, 0, 0.0]), np.array([110, 0, 4, 0, 110, 3, 0, 0, 1.0])
    made.r, made.p = np.eye(3).ravel(), np.array([100, 0, 4, -100 * baseline, 0, 100, 3, 0, 0, 0, 1, 0.0])
    return made


def cdr(made):
    return bytes(typestore().serialize_cdr(made, made.__msgtype__))


def ros2_bag(path, entries, storage="MCAP", compression=None):
    """``entries`` are topic, log time and message."""
    writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        links = {}
        for topic, time, made in entries:
            if topic not in links:
                links[topic] = writer.add_connection(topic, made.__msgtype__, typestore=typestore())
            writer.write(links[topic], time, cdr(made))
    return path


def ros1_bag(path, entries, compression=None):
    writer = rosbag1.Writer(path)
    writer.chunk_threshold = 8000
    if compression:
        writer.set_compression(writer.CompressionFormat[compression])
    with writer:
        links = {}
        for topic, time, made in entries:
            if topic not in links:
                links[topic] = writer.add_connection(topic, made.__msgtype__, typestore=typestore("ros1"))
            writer.write(links[topic], time, typestore().cdr_to_ros1(cdr(made), made.__msgtype__))
    return path


def mcap_file(path, entries, compression="NONE", **options):
    """By the format's reference writer. A message may also be a type name, an encoding and bytes."""
    from mcap.writer import CompressionType, Writer

    buffer = io.BytesIO()
    writer = Writer(buffer, chunk_size=8000, compression=CompressionType[compression], **options)
    writer.start("ros2")
    channels = {}
    for topic, time, made in entries:
        kind, encoding, data = made if isinstance(made, tuple) else (made.__msgtype__, "cdr", cdr(made))
        if topic not in channels:
            channels[topic] = writer.register_channel(
                topic, encoding, writer.register_schema(kind, "ros2msg", b"")
            )
        writer.add_message(channels[topic], time, data, time)
    writer.finish()
    path.write_bytes(buffer.getvalue())
    return path


def kitti_stamp(seconds):
    return f"2011-09-26 13:00:{seconds:012.9f}"


KITTI_T0 = 1_317_042_000 * 10**9


def oxts_record(index):
    """Every field differs, so that reading the wrong one shows."""
    noise = 0.01 * math.sin(index * index)
    pose = [49.0, 8.4 + 1e-5 * index, 110.0, 0.01, 0.02, 0.5]
    velocities = [3.0, 4.0, 5.0, 0.3, 0.2]  # north, east, forward, left, up
    forces = [0.1 + noise, 0.2 + noise, 9.8 + noise, 7.0, 7.0, 7.0]
    rates = [0.001 + noise, 0.002 + noise, 0.003 + noise, 0.7, 0.7, 0.7]
    return " ".join(map(str, [*pose, *velocities, *forces, *rates, 0.5, 0.05, 4, 8, 4, 4, 0]))


def kitti_drive(folder, frames=5, extract=False):
    """A drive with OXTS, scans and images, and its day's calibration."""
    from PIL import Image

    drive = folder / f"2011_09_26_drive_0001_{'extract' if extract else 'sync'}"
    parts = {"oxts": 0.0, "velodyne_points": 0.01, "image_00": 0.02, "image_01": 0.0201}
    points = np.array([[10, 0, 0, 0.5], [0, 10, 0, 0.5], [0, -10, -1, 0.5], [-10, 1e-3, 0, 0.5]], np.float32)
    for name, delay in parts.items():
        (drive / name / "data").mkdir(parents=True)
        count, step = (10 * frames, 0.01) if extract and name == "oxts" else (frames, 0.1)
        (drive / name / "timestamps.txt").write_text(
            "".join(kitti_stamp(i * step + delay) + "\n" for i in range(count))
        )
        for i in range(count):
            stem = drive / name / "data" / f"{i:010d}"
            if name == "oxts":
                stem.with_suffix(".txt").write_text(oxts_record(i))
            elif name == "velodyne_points" and extract:
                np.savetxt(stem.with_suffix(".txt"), points * (1 + i), "%.3f")
            elif name == "velodyne_points":
                (points * (1 + i)).tofile(stem.with_suffix(".bin"))
            else:
                Image.new("L", (10, 8) if extract else (8, 6), i + 100 * (name == "image_01")).save(
                    stem.with_suffix(".png")
                )
    (folder / "calib_imu_to_velo.txt").write_text(
        "calib_time: 25-May-2012\nR: 1 0 0 0 1 0 0 0 1\nT: -0.8 0.3 -0.8\n"
    )
    (folder / "calib_velo_to_cam.txt").write_text("R: 0 -1 0 0 0 -1 1 0 0\nT: 0 -0.1 -0.3\n")
    (folder / "calib_cam_to_cam.txt").write_text(
        "".join(
            f"S_0{i}: 10 8\nK_0{i}: 9 0 5 0 9 4 0 0 1\nD_0{i}: -0.3 0.2 0 0 0\nS_rect_0{i}: 8 6\n"
            f"R_rect_0{i}: 0 -1 0 1 0 0 0 0 1\nP_rect_0{i}: 7 0 4 {-3.5 * i} 0 7 3 0 0 0 1 0\n"
            for i in (0, 1)
        )
    )
    return drive


def of_kind(recording, kind):
    return [item for item in recording.measurements() if isinstance(item, kind)]


def imu_csv(path, count=150, start=T0 / 1e9, step=0.01):
    rows = (f"{start + i * step:.6f},0.1,0.2,9.8,0.001,0.002,{0.003 + i * 1e-5:.5f}\n" for i in range(count))
    path.write_text("time,ax,ay,az,gx,gy,gz\n" + "".join(rows))
    return path


POS_HEADER = (
    "%  GPST  latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m) sdne(m) sdeu(m) sdun(m)"
)


def nmea_sentence(body):
    checksum = 0
    for byte in body.encode():
        checksum ^= byte
    return f"${body}*{checksum:02X}\r\n"

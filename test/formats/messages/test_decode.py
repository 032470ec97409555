import io
import math

import made_inputs as made
import numpy as np
import pytest
from made_inputs import MS, T0, settings_with
from PIL import Image

from msnav.errors import InputError
from msnav.formats.config import load_settings
from msnav.formats.messages.decode import Decoder
from msnav.formats.messages.encode import Encoder
from msnav.formats.messages.serialization import blank

HALF = math.sqrt(0.5)
UPRIGHT, YAW_90, ROLL_180 = (0, 0, 0, 1), (0, 0, HALF, HALF), (1, 0, 0, 0)
BAD_VARIANCES = [math.nan, math.inf, 1e9, -2.0]


@pytest.fixture
def decoder():
    return Decoder(settings_with())


def feed(decoder, **values):
    return [decoder.imu(message) for _, _, message in made.imu_run(150, **values)]


@pytest.mark.parametrize(
    ("values", "setting", "mended"),
    [
        ({"force": (0, 0, 1.0)}, "input.imu_accel_unit", {"imu_accel_unit": "g"}),
        ({"force": (0, 0, -9.80665)}, "input.imu_axes", {"imu_axes": "frd"}),
        ({"force": (0, 0, 9.80665), "rate": (0, 0, 20.0)}, "input.imu_gyro_unit", {"imu_gyro_unit": "deg/s"}),
    ],
)
def test_wrong_units_and_axes_name_the_setting_that_mends_them(decoder, values, setting, mended):
    with pytest.raises(InputError, match=setting):
        feed(decoder, **values)
    sample = feed(Decoder(settings_with(**mended)), **values)[-1]
    assert sample.specific_force[2] == pytest.approx(9.80665) and abs(sample.angular_rate[2]) < 0.35


def test_an_imu_without_gravity_is_refused_until_it_reads_right(decoder):
    outcomes = []
    for i in range(350):
        try:
            outcomes.append(
                decoder.imu(made.imu(T0 + i * 10 * MS, force=(0, 0, 9.8 * (i >= 200)))) is not None
            )
        except InputError as error:
            outcomes.append("removed" in str(error) and "refused")
    assert (outcomes[150], outcomes[-1]) == ("refused", True)


def test_an_upside_down_imu_that_tf_describes_is_accepted_as_it_is(decoder):
    decoder.transforms(made.transforms(("base_link", "imu", (0, 0, 1), ROLL_180)))
    assert feed(decoder, force=(0, 0, -9.8))[-1].specific_force[2] == -9.8
    np.testing.assert_allclose(decoder.resolved().vehicle.body_from_vehicle.translation_m, (0, 0, 1))


@pytest.mark.parametrize(
    ("first", "key"), [(-1.0, "imu.absent"), *((v, "imu.bad_covariance") for v in BAD_VARIANCES)]
)
def test_imu_covariance_of_minus_one_is_absent_and_nonsense_is_rejected(decoder, first, key):
    message = made.imu()
    message.orientation_covariance[0] = -1.0
    assert decoder.imu(message)
    message.angular_velocity_covariance = np.diag([first, 1, 1]).ravel()
    assert decoder.imu(message) is None and decoder.counts == {key: 1}


def test_nan_and_zero_stamps_are_counted(decoder):
    assert not any(
        map(decoder.imu, [made.imu(0), made.imu(rate=(math.nan, 0, 0)), made.imu(force=(0, 1e30, 0))])
    )
    assert decoder.counts == {"imu.zero_stamp": 1, "imu.not_finite": 2}


@pytest.mark.parametrize(
    "wrong",
    [
        {"status": -1},
        {"place": (48.0, 11.0, math.nan)},
        {"place": (0.0, 0.0, 10.0)},
        {"place": (95.0, 11.0, 0.0)},
    ],
)
def test_a_fix_that_is_none_is_never_given_out(decoder, wrong):
    assert decoder.fix(made.fix(**wrong)) is None and decoder.counts == {"gnss.no_fix": 1}


def test_fix_covariances(decoder):
    assert decoder.fix(made.fix(variance=0.0)).covariance is None
    second = decoder.fix(made.fix(variance=4.0), antenna=1)
    assert (second.covariance[1, 1], second.antenna, math.degrees(second.latitude)) == (
        4.0,
        1,
        pytest.approx(48),
    )
    indefinite = made.fix()
    indefinite.position_covariance[[1, 3]] = 2.0
    assert not any(map(decoder.fix, [indefinite, *(made.fix(variance=v) for v in [-1.0, *BAD_VARIANCES])]))
    assert decoder.counts == {"gnss.bad_covariance": 5, "gnss.absent": 1}


@pytest.mark.parametrize(
    ("kind", "variance"),
    [
        ("nav_msgs/Odometry", 0.04),
        ("geometry_msgs/TwistWithCovarianceStamped", 0.04),
        ("geometry_msgs/TwistStamped", None),
    ],
)
def test_wheel_speed_comes_from_three_message_types(decoder, kind, variance):
    speed = decoder.wheel_speed(made.twist(kind, linear=(-1.5, 0, 0), variances=(0.04, 0, 1e6, 1e6, 1e6, 1)))
    assert (speed.stamp, speed.speed, speed.variance) == (T0, -1.5, variance)
    assert decoder.wheel_speed(made.twist(kind, linear=(math.nan, 0, 0))) is None


def test_gnss_velocity_has_no_up_where_the_receiver_gives_none(decoder):
    kind = "geometry_msgs/TwistWithCovarianceStamped"
    whole = decoder.gnss_velocity(made.twist(kind, linear=(1, 2, 0), variances=(1, 2, 3, -1, 0, 0)))
    np.testing.assert_array_equal([whole.velocity, np.diag(whole.covariance)], [[1, 2, 0], [1, 2, 3]])
    for flat in (
        made.twist(kind, linear=(1, 2, 0), variances=(1, 2, 1e6, 0, 0, 0)),
        made.twist("geometry_msgs/TwistStamped", linear=(1, 2, 0)),
    ):
        np.testing.assert_array_equal(decoder.gnss_velocity(flat).velocity, [1, 2, np.nan])


@pytest.mark.parametrize(
    "kind", ["geometry_msgs/PoseStamped", "geometry_msgs/PoseWithCovarianceStamped", "nav_msgs/Odometry"]
)
def test_poses_come_from_three_message_types_and_lost_ones_are_dropped(kind):
    decoder, message = Decoder(settings_with(time_offset_s={"stereo": 0.5})), made.message(kind)
    pose = getattr(message.pose, "pose", message.pose)
    assert decoder.pose(message, "stereo") is None  # a quaternion of zeros
    made.put(pose.position, (1, 2, 3))
    made.put(pose.orientation, YAW_90)
    decoded = decoder.pose(message, "stereo")
    assert decoded.stamp == T0 + 500 * MS
    np.testing.assert_allclose(decoded.pose.apply(np.array([1.0, 0, 0])), [1, 3, 3])
    if pose is not message.pose:
        message.pose.covariance = (9999 * np.eye(6)).ravel()
        assert decoder.pose(message, "stereo") is None


def test_extrinsics_arrive_late_in_pieces_with_slashes_and_a_namespace(decoder):
    decoder.imu(made.imu(frame="/car/imu"))
    decoder.scan(made.cloud(made.sweep()[0], frame="car/top"))
    decoder.fix(made.fix(frame="car/gps"))
    decoder.transforms(made.transforms(("/car/base_link", "car/imu", (1, 0, 0), YAW_90)))
    assert "between 'car/imu' and 'car/top'" in decoder.missing("lidar")
    decoder.transforms(made.transforms(("car/base_link", "/car/roof", (0, 0, 2), UPRIGHT)))
    decoder.transforms(
        made.transforms(
            ("car/roof", "car/top", (3, 0, 0), UPRIGHT), ("car/roof", "car/gps", (1, 1, 0), UPRIGHT)
        )
    )
    settings = decoder.resolved()
    assert decoder.missing("lidar") is None
    assert settings.lidar.body_from_lidar.model_dump() == {
        "translation_m": (0, -2, 2),
        "rpy_deg": (0, 0, -90),
    }
    assert settings.gnss.lever_arm_m == (1, 0, 2)
    assert settings.vehicle.body_from_vehicle.translation_m == (0, 1, 0)


def test_extrinsics_follow_the_axes_setting_and_yield_to_the_config():
    decoder = Decoder(load_settings(None, {"input": {"imu_axes": "frd"}, "gnss": {"lever_arm_m": [9, 9, 9]}}))
    decoder.transforms(
        made.transforms(("imu", "lidar", (1, 2, -3), ROLL_180), ("imu", "gps", (1, 1, 1), UPRIGHT))
    )
    decoder.imu(made.imu())
    decoder.fix(made.fix())
    assert decoder.resolved().lidar.body_from_lidar.model_dump() == {
        "translation_m": (1, -2, 3),
        "rpy_deg": (0, 0, 0),
    }
    assert decoder.resolved().gnss.lever_arm_m == (9, 9, 9)


def test_the_vehicle_stays_unset_for_an_imu_that_only_borrows_its_frame_and_loops_end(decoder):
    decoder.transforms(
        made.transforms(
            ("base_link", "lidar", (1, 0, 0), UPRIGHT), ("lidar", "base_link", (-1, 0, 0), UPRIGHT)
        )
    )
    decoder.imu(made.imu(frame="base_link"))
    assert decoder.resolved().vehicle.body_from_vehicle is None
    assert decoder.resolved().lidar.body_from_lidar.translation_m == (1, 0, 0)


RGB = np.full((6, 8, 3), (200, 100, 20), np.uint8)
GREY = 121  # 0.299 R + 0.587 G + 0.114 B


def compressed(kind):
    message, buffer = made.message("sensor_msgs/CompressedImage"), io.BytesIO()
    Image.fromarray(RGB).save(buffer, kind)
    message.data = np.frombuffer(buffer.getvalue(), np.uint8)
    return message


IMAGES = {
    "mono8": made.image(np.full((6, 8), GREY, np.uint8), padding=3),
    "mono16": made.image(np.full((6, 8), GREY << 8, np.uint16), "mono16"),
    "rgb8": made.image(RGB, "rgb8", padding=1),
    "bgra8": made.image(np.dstack([RGB[..., ::-1], RGB[..., 0]]), "bgra8"),
    "bayer": made.image(np.tile(np.uint8([[200, 100], [100, 20]]), (3, 4)), "bayer_rggb8"),
    "png": compressed("PNG"),
    "jpeg": compressed("JPEG"),
}


def calibrated(**given):
    decoder = Decoder(settings_with(**given))
    decoder.camera_info(made.camera_info(), "left")
    decoder.camera_info(made.camera_info(baseline=0.5), "right")
    return decoder


@pytest.mark.parametrize("kind", IMAGES)
def test_every_kind_of_image_becomes_the_same_grey(kind):
    decoder = calibrated()
    assert decoder.image(IMAGES[kind], "right") is None
    pair = decoder.image(IMAGES[kind], "left")
    assert pair.left.dtype == np.uint8 and pair.right_camera.projection[0, 3] == -50
    np.testing.assert_allclose(pair.left, np.full((6, 8), GREY), atol=1)


def test_images_pair_by_stamp_when_one_side_lags_and_drops_frames():
    decoder = calibrated()
    frames = [made.image(np.full((6, 8), i, np.uint8), stamp=T0 + i * 100 * MS) for i in range(4)]
    assert not any(decoder.image(frame, "left") for frame in frames)
    pairs = [decoder.image(frames[i], "right") for i in (0, 2, 3)]
    assert [(pair.left[0, 0], pair.right[0, 0]) for pair in pairs] == [(0, 0), (2, 2), (3, 3)]
    assert decoder.counts == {"stereo.unpaired": 1}


@pytest.mark.parametrize(
    ("topic", "focal", "k1"), [("left/image_raw", 110, -0.1), ("left/image_rect", 100, 0)]
)
def test_rectified_images_are_not_rectified_again(topic, focal, k1):
    decoder = calibrated(topics={"left_image": topic})
    decoder.image(IMAGES["mono8"], "left")
    camera = decoder.image(IMAGES["mono8"], "right").left_camera
    assert (camera.intrinsics[0, 0], camera.distortion[0]) == (focal, k1)


def test_unusable_cameras_are_named(decoder):
    with pytest.raises(InputError, match="not calibrated"):
        decoder.camera_info(made.message("sensor_msgs/CameraInfo"), "left")
    with pytest.raises(InputError, match="32FC1"):
        decoder.image(made.image(np.zeros((6, 8), np.float32), "32FC1"), "left")
    decoder, small = calibrated(), made.image(np.zeros((3, 4), np.uint8))
    decoder.image(small, "left")
    with pytest.raises(InputError, match="CameraInfo is for 8 x 6"):
        decoder.image(small, "right")


@pytest.mark.parametrize(
    ("left", "variance", "expected"),
    [
        (0.4, 0, 0.4),
        (-0.4, 0.01, -0.4),
        (0, 0, 0),
        (0, -1, None),
        (0, 1e3, None),
        (0, np.nan, None),
        (np.nan, 0, None),
    ],
)
def test_the_sideways_speed_is_kept_unless_marked_absent_and_survives_encoding(left, variance, expected):
    settings = load_settings(None)
    message = made.twist("nav_msgs/Odometry", linear=(1.5, left, 0), variances=(0.01, variance, 0, 0, 0, 0))
    wheel = Decoder(settings).wheel_speed(message)
    [(_, encoded)] = Encoder(settings, blank).encode(wheel)
    for got in (wheel, Decoder(settings).wheel_speed(encoded)):
        assert (got.speed, got.variance, got.sideways) == (1.5, 0.01, expected)

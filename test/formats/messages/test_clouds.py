import logging

import numpy as np
import pytest
from made_inputs import MS, T0, cloud, settings_with, sweep

from msnav.errors import InputError
from msnav.formats.bags.bag import Bag
from msnav.formats.drop_log import DropLog
from msnav.formats.messages.decode import Decoder
from msnav.formats.messages.serialization import deserialize

POINTS, TIMES = sweep()
PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def decode(message, **given):
    return Decoder(settings_with(**given)).scan(message)


def assert_times(scan, expected, tolerance=2e-6):
    assert scan.times.dtype == np.float32
    np.testing.assert_allclose(scan.times, np.ravel(expected), rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", ["t", "time", "timestamp", "time_stamp", "stamps", "offset_time"])
@pytest.mark.parametrize("unit", PER_SECOND)
def test_point_times_are_found_by_any_name_unit_and_origin(name, unit):
    for written, expected in ((TIMES, TIMES), (TIMES - 0.1, TIMES - 0.1), (TIMES + T0 / 1e9, TIMES)):
        assert_times(decode(cloud(POINTS, **{name: written * PER_SECOND[unit]})), expected)


@pytest.mark.parametrize(("kind", "shift"), [("u4", 0), ("i4", -0.1), ("f4", 0)])
def test_narrow_time_fields_are_read(kind, shift):
    assert_times(decode(cloud(POINTS, t=((TIMES + shift) * 1e9).astype(kind))), TIMES + shift)


def test_the_convention_is_logged_once(caplog):
    decoder = Decoder(settings_with())
    with caplog.at_level(logging.INFO):
        for i in range(3):
            decoder.scan(cloud(POINTS, T0 + i * 100 * MS, t=TIMES * 1e6))
    assert [("field t, in us, counted from the stamp" in line) for line in caplog.messages] == [True]


def test_times_on_another_clock_start_at_the_stamp_unless_told_otherwise(caplog):
    message = cloud(POINTS, timestamp=TIMES + 1234.0)
    assert_times(decode(message), TIMES)
    assert "another clock" in caplog.text
    assert_times(decode(message, point_time_origin="last_point"), TIMES - TIMES.max())


def test_field_and_unit_can_be_overridden():
    message = cloud(POINTS, t=TIMES * 2, dt=TIMES)
    assert_times(decode(message, point_time_field="dt", point_time_unit="ms"), TIMES / 1e3)
    assert decode(message, point_time_field="none").times is None
    with pytest.raises(InputError, match="no field 'when', only 'x y z t dt'"):
        decode(message, point_time_field="when")
    with pytest.raises(InputError, match="point_time_unit"):
        decode(cloud(POINTS, t=TIMES * 1e9), point_time_unit="s")
    with pytest.raises(InputError, match="point_time_origin"):
        decode(message, point_time_origin="absolute")


def test_beams_with_no_return_do_not_spoil_absolute_times():
    written = TIMES + T0 / 1e9
    written[3, 5:9], written[4, 7] = 0.0, np.nan
    real = written.ravel() > 0
    times = decode(cloud(POINTS, timestamp=written)).times
    np.testing.assert_allclose(times[real], TIMES.ravel()[real], atol=1e-6)
    assert np.abs(times).max() <= 0.1


@pytest.mark.parametrize("clockwise", [True, False])
@pytest.mark.parametrize("order", ["beam by beam", "top beam first", "firing by firing"])
@pytest.mark.parametrize("useless", [{}, {"time": np.float32(TIMES + T0 / 1e9)}, {"t": 0 * TIMES}])
def test_with_no_usable_point_time_it_comes_from_azimuth(clockwise, order, useless):
    points, times = sweep(clockwise=clockwise)
    if order == "firing by firing":
        points, times = points.transpose(1, 0, 2), times.T
    elif order == "top beam first":
        points = points[::-1]
    assert_times(decode(cloud(points.reshape(-1, 3), **useless)), times, 3e-4)


def test_float32_epoch_times_that_straddle_a_step_are_not_taken_for_milliseconds():
    stamp = T0 + 63_950 * MS
    written = np.float32(TIMES + stamp / 1e9)
    assert np.ptp(written) == 128
    assert_times(decode(cloud(POINTS, stamp, time=written)), TIMES, 3e-4)


def test_azimuth_times_follow_the_rate_of_the_clouds():
    decoder = Decoder(settings_with())
    assert_times([decoder.scan(cloud(POINTS, T0 + i * 50 * MS)) for i in range(3)][-1], TIMES / 2, 3e-4)


@pytest.mark.parametrize(
    "points",
    [np.random.default_rng(0).permutation(POINTS.reshape(-1, 3)), POINTS[:, :70]],
    ids=["shuffled", "narrow"],
)
def test_deskew_is_off_and_says_so_where_azimuth_cannot_tell(points, caplog):
    assert decode(cloud(points)).times is None
    assert "deskew is off" in caplog.text


@pytest.mark.parametrize(
    "layout",
    [
        {"order": ">"},
        {"lead": 1},
        {"row_padding": 13},
        {"xyz": "f8"},
        {"order": ">", "lead": 3, "row_padding": 1},
    ],
    ids=str,
)
def test_every_memory_layout_gives_the_same_scan(layout):
    rings = np.repeat(np.arange(16, dtype="u1"), 360)
    scan = decode(cloud(POINTS, time=TIMES, ring=rings, intensity=rings.astype("u2") * 300, **layout))
    assert scan.points.dtype == np.float32 and scan.points.flags.c_contiguous and scan.points.flags.writeable
    np.testing.assert_array_equal(scan.points, POINTS.reshape(-1, 3))
    np.testing.assert_array_equal([scan.rings, scan.intensities], [rings, rings * 300.0])
    assert_times(scan, TIMES)


def test_nan_zero_and_second_returns_leave_the_other_points_times_alone():
    points = np.repeat(POINTS, 2, axis=1)
    points[:, 1::2] *= 1.5
    points[5:, :9], points[2, 100:130] = np.nan, 0.0
    scan = decode(cloud(points))
    real = np.nan_to_num(scan.points).any(axis=1)
    assert scan.rings is None and np.isfinite(scan.times).all()
    np.testing.assert_allclose(scan.times[real], np.repeat(TIMES, 2, axis=1).ravel()[real], atol=3e-4)


def test_an_empty_cloud_is_an_empty_scan_and_a_cut_one_is_counted():
    assert decode(cloud(np.empty((0, 3)))).points.shape == (0, 3)
    decoder, cut = Decoder(settings_with()), cloud(POINTS)
    cut.data = cut.data[:-5]
    assert decoder.scan(cut) is None and decoder.counts == {"lidar.damaged": 1}


def test_a_cloud_without_coordinates_is_refused():
    message = cloud(POINTS)
    message.fields[2].name = "range"
    with pytest.raises(InputError, match="no x, y and z"):
        decode(message)


def test_real_ouster_times_run_evenly_over_its_columns(data):
    topic = "/os1_cloud_node/points"
    _, _, raw = next(Bag(data / "bags/ouster.mcap", DropLog()).messages([topic]))
    scan = decode(deserialize(raw, "sensor_msgs/msg/PointCloud2", "ros1"))
    assert_times(scan, np.repeat(np.arange(2048) / 20480, 64), 1e-3)  # 64 beams fire 2048 times in 0.1 s


def test_real_hesai_times_are_absolute_and_agree_with_those_from_azimuth(data):
    message = deserialize((data / "bags/hesai_cloud.cdr").read_bytes(), "sensor_msgs/msg/PointCloud2", "cdr")
    written = np.ndarray(64000, "<f8", message.data, 18, 26)
    scan = decode(message)
    assert_times(scan, written - 1714506077.250967979)
    real = np.nan_to_num(scan.points).any(axis=1)
    derived = decode(message, point_time_field="azimuth").times / 2  # one cloud does not show its 20 Hz
    assert np.abs(derived - scan.times)[real].max() < 1e-3

import made_inputs as made
import numpy as np
import pytest
from made_inputs import MS, T0, of_kind

from msnav.core.measurements import ImuSample
from msnav.formats.drop_log import DropLog
from msnav.formats.imu_bursts import BurstTimer
from msnav.formats.recording import open_recording


def on_arrival(times, every_ms, apart=30_000, jitter_ms=0.0):
    """Stamps of samples that are handed over at each tick of a timer."""
    ticks = (times // (every_ms * MS) + 1).astype(int)
    late = np.random.default_rng(0).exponential(jitter_ms * MS, ticks.max() + 1)
    place = np.arange(len(times)) - np.searchsorted(ticks, ticks)
    return T0 + (ticks * every_ms * MS + late[ticks] + apart * place).astype(np.int64)


def retimed(stamps):
    timer = BurstTimer("imu", DropLog())
    return np.array([timer.stamp(stamp, index) for index, stamp in enumerate(stamps.tolist())])


@pytest.mark.parametrize(
    ("rate", "every_ms", "apart", "jitter_ms"),
    [
        (200, 16, 30_000, 0),
        (200, 16, 0, 1),
        (100, 16, 300_000, 0.5),
        (1000, 8, 100_000, 0.2),
        (99.7, 100, 0, 2),
    ],
)
def test_bursts_are_spaced_evenly_with_a_constant_delay(rate, every_ms, apart, jitter_ms):
    times = np.arange(4000) * 1e9 / rate
    raw = on_arrival(times, every_ms, apart, jitter_ms)
    stamps = retimed(raw)
    delay, steps = (stamps - T0 - times)[400:], np.diff(stamps)[400:] * rate / 1e9
    assert delay.std() < 0.15 * (raw - T0 - times).std()
    freshest = (raw - T0 - times)[np.flatnonzero(np.diff(raw) > apart + 1)]  # the last of each burst
    assert delay.mean() == pytest.approx(freshest.mean(), abs=0.1 * 1e9 / rate)
    assert 0.8 < steps.min() <= steps.max() < 1.2
    assert np.array_equal(retimed(raw[:1000]), stamps[:1000])  # nothing comes from the future
    assert np.array_equal(retimed(stamps), stamps)  # as when a converted bag is read


@pytest.mark.parametrize("lost", [1, 3, 20, 400])
def test_lost_samples_leave_their_gap(lost):
    times = np.delete(np.arange(3000) * 5.0 * MS, np.arange(1000, 1000 + lost))
    stamps = retimed(on_arrival(times, 16))
    delay = stamps - T0 - times
    assert np.abs(delay[1300:] - delay[400:1000].mean()).max() < 1.0 * MS
    assert np.abs(delay[1005:]).max() < 16 * MS and np.diff(stamps)[400:].min() > 0


def test_a_backlog_after_a_stall_is_no_gap_and_even_stamps_are_believed_again():
    times = np.arange(3000) * 5.0 * MS
    raw = on_arrival(times, 16)
    raw[1000:1030], raw[2000:] = raw[1030], T0 + times[2000:].astype(int) + 3 * MS
    stamps = retimed(raw)
    assert np.ptp((stamps - T0 - times)[400:2000]) < 2 * MS
    assert np.array_equal(stamps[2100:], raw[2100:])


@pytest.mark.parametrize("seed", range(5))
def test_jitter_gaps_backward_steps_and_one_backlog_are_left_alone(seed):
    rng = np.random.default_rng(seed)
    stamps = T0 + np.arange(20_000) * 10 * MS + rng.normal(0, 3 * MS, 20_000).astype(int)
    stamps[5000:5020] = stamps[5020]
    stamps[rng.integers(0, 20_000, 20)] -= 50 * MS
    stamps = stamps[np.repeat(rng.random(2000) > 0.2, 10)]
    assert np.array_equal(retimed(stamps), stamps)


def test_messages_that_are_sent_twice_are_no_bursts():
    timer, stamps = BurstTimer("imu", DropLog()), np.repeat(T0 + np.arange(300) * 10 * MS, 2).tolist()
    assert [timer.stamp(stamp, (stamp, 9.8)) for stamp in stamps] == stamps


def test_a_bag_and_a_text_file_get_the_same_stamps_and_say_so(tmp_path, caplog):
    caplog.set_level("INFO", "msnav")
    raw = on_arrival(np.arange(800) * 5.0 * MS, 16).tolist()
    bag = made.mcap_file(tmp_path / "a.mcap", [("/imu", stamp, made.imu(stamp)) for stamp in raw])
    (tmp_path / "a.csv").write_text("time,ax,ay,az,gx,gy,gz\n" + "".join(f"{t},0,0,9.8,0,0,0\n" for t in raw))
    for recording in (open_recording(bag), open_recording(None, imu=tmp_path / "a.csv")):
        stamps = [sample.stamp for sample in of_kind(recording, ImuSample)]
        assert stamps == retimed(np.array(raw)).tolist() != raw
        assert 750 < recording.counts["imu.restamped"] < 800
    assert all(f"{origin}: the samples are stamped on arrival" in caplog.text for origin in ("/imu", "a.csv"))


def test_kitti_at_100_hz_is_left_alone(data):
    files = sorted(data.glob("kitti/*/*/imu_100hz.csv"))
    assert len(files) == 6
    assert not any(open_recording(None, imu=file).counts["imu.restamped"] for file in files)

"""Overload where the middleware gives no sequence number and no time of arrival, as under Cyclone DDS."""

import time

import pytest
from ros_rig import Rig  # isort: split

from sensor_msgs.msg import Imu

from msnav.formats.messages.encode import fill_header
from msnav.formats.topics import IMU
from msnav.geometry.timescales import SECOND
from msnav.nodes.runtime.backlog import LOSING, WAITING, Backlog
from msnav.nodes.runtime.inputs import Input


def troubles(work_s, rate=1.0, depth=20, silent=range(0)):
    """A queue of ``depth`` before a node that needs ``work_s`` for each message of a 10 Hz sensor."""
    sent = [(number / 10 / rate, 1000 * SECOND + number * SECOND // 10) for number in range(300)]
    sent = [message for number, message in enumerate(sent) if number not in silent]
    backlog, now, idle_at, found = Backlog(), 0.0, 0.0, []
    for index, (arrival, stamp) in enumerate(sent):
        if index + depth < len(sent) and sent[index + depth][0] <= now:
            continue
        if arrival >= now:
            now = idle_at = arrival
        found.append(backlog.push(stamp, now, now - idle_at))
        now += work_s
    return set(found) - {None}


@pytest.mark.parametrize("rate", [0.1, 1.0, 1.2])
def test_a_node_that_keeps_up_is_not_blamed_for_a_bags_rate_or_a_sensors_gap(rate):
    assert not troubles(0.08, rate, silent=range(100, 150))


def test_a_node_that_is_a_little_too_slow_is_found_before_and_after_it_loses_messages():
    assert troubles(0.11, depth=1000) == {WAITING}
    assert troubles(0.12) == {WAITING, LOSING}


@pytest.mark.parametrize("stock", [False, True])
def test_a_stalled_node_reports_its_overload_by_the_stamps(stock):
    with Rig() as rig:
        rig.spinner.stock, rig.node.spinner = stock, rig.spinner
        rig.spinner.with_info = lambda receive: lambda message: (rig.spinner.info.clear(), receive(message))
        publisher, heard, message = rig.node.create_publisher(Imu, "imu", 100), [], Imu()
        topic = Input(rig.node, "imu", [IMU], heard.append, 5)
        rig.until(publisher.get_subscription_count)

        def send(number):
            fill_header(message.header, SECOND + number * SECOND // 10, "imu")
            publisher.publish(message)

        for number in range(5):
            send(number)
            rig.until(lambda: len(heard) > number)  # noqa: B023
        assert topic.fault() is None
        for number in range(5, 25):
            send(number)
        time.sleep(1.1)
        rig.until(lambda: len(heard) > 5)
        assert topic.fault() == LOSING

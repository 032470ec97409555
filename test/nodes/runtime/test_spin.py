"""Both executors: the order in which a backlog is worked off, and when the stock one takes over."""

import pytest
from ros_rig import Rig  # isort: split

from rclpy.duration import Duration
from std_msgs.msg import String


@pytest.mark.parametrize("stock", [False, True])
@pytest.mark.parametrize(("eager", "expected"), [(set(), "isisisiii"), ({"imu"}, "iiiiiisss")])
def test_topics_take_turns_unless_one_is_eager(eager, expected, stock):
    with Rig() as rig:
        heard, publishers = [], {}
        rig.spinner.eager, rig.spinner.stock = eager, stock
        for topic in ("imu", "scan"):
            rig.node.create_subscription(String, topic, lambda message: heard.append(message.data), 10)
            publishers[topic[0]] = rig.node.create_publisher(String, topic, 10)
        rig.until(lambda: all(publisher.get_subscription_count() for publisher in publishers.values()))
        for letter in "iisiisiis":
            publishers[letter].publish(String(data=letter))
        for publisher in publishers.values():
            assert publisher.wait_for_all_acked(Duration(seconds=60))
        rig.until(lambda: len(heard) == 9)
    assert "".join(heard) == expected


def test_a_timer_is_served():
    with Rig() as rig:
        ticks = []
        rig.node.create_timer(0.01, lambda: ticks.append(None))
        rig.until(lambda: len(ticks) > 2)


def test_the_stock_executor_takes_over_where_the_wait_set_has_changed(monkeypatch):
    with Rig() as rig, monkeypatch.context() as patch:
        patch.delattr("rclpy.impl.implementation_singleton.rclpy_implementation")  # rclpy has it already
        rig.spinner.stock = False
        heard, publisher = rig.record("words", String), rig.node.create_publisher(String, "words", 10)
        rig.until(lambda: heard, lambda: publisher.publish(String()))
        assert rig.spinner.stock


@pytest.mark.parametrize("stock", [False, True])
def test_an_error_in_a_callback_is_not_taken_for_a_changed_api(stock):
    with Rig() as rig:
        rig.spinner.stock = stock
        rig.node.create_subscription(String, "words", lambda message: message.no_such_field, 10)
        publisher = rig.node.create_publisher(String, "words", 10)
        with pytest.raises(AttributeError, match="no_such_field"):
            rig.until(lambda: False, lambda: publisher.publish(String()))

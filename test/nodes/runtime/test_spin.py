"""The order in which a backlog is worked off."""

import pytest
from ros_rig import Rig  # isort: split

from rclpy.duration import Duration
from std_msgs.msg import String


@pytest.mark.parametrize(("eager", "expected"), [(set(), "isisisiii"), ({"imu"}, "iiiiiisss")])
def test_topics_take_turns_unless_one_is_eager(eager, expected):
    with Rig() as rig:
        heard, publishers = [], {}
        rig.spinner.eager = eager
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

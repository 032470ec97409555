import made_inputs as made
import numpy as np
import pytest
from made_inputs import T0, of_kind

from msnav.cloud.profiler import is_profiler
from msnav.core.measurements import Scan
from msnav.errors import InputError
from msnav.formats.recording import open_recording
from msnav.geometry.pose import Pose
from msnav.inspection.findings import inspect_input
from msnav.lidar.odometry import LidarOdometry
from msnav.survey.adjust import store
from msnav.survey.mileage.lines import LineCutter


def fan(thickness, half_angle=np.pi, count=4000):
    """Rays across the track, which leave their plane by ``thickness`` radians to either side in turn."""
    angles = np.linspace(-half_angle, half_angle, count)
    return 3 * np.c_[thickness * (-1) ** np.arange(count), np.sin(angles), -np.cos(angles)].astype(np.float32)


def refuses(action):
    try:
        action()
    except InputError as error:
        return "2D profiler" in str(error)
    return False


@pytest.mark.parametrize(("thickness", "flat"), [(0, True), (0.003, True), (0.008, True), (0.02, False)])
def test_the_commands_agree_about_one_file(tmp_path, thickness, flat):
    bag = made.mcap_file(tmp_path / "a.mcap", [*made.imu_run(9), ("/points", T0, made.cloud(fan(thickness)))])
    recording = open_recording(bag, made.config_file(tmp_path, lidar={"body_from_lidar": {}}))
    [scan], lidar = of_kind(recording, Scan), recording.settings.lidar
    times = np.linspace(0, 0.1, len(scan.points))
    said = {
        "inspect": "2D profiler" in inspect_input(bag).report(),
        "run": refuses(lambda: LidarOdometry(lidar, None).push(scan)),
        "mileage": not refuses(lambda: LineCutter(Pose.identity()).push(T0, times, scan.points, None)),
        "adjust": store.store_points([store.Points(times, scan.points)], lidar, 1, tmp_path).kind
        is store.PROFILER,
    }
    assert said == dict.fromkeys(said, flat)


@pytest.mark.parametrize(
    "points", [fan(0, 0.3), fan(0, count=50), np.zeros((0, 3)), np.full((500, 3), np.nan)]
)
def test_a_sliver_or_a_few_points_tell_nothing(points):
    assert is_profiler(points) is None

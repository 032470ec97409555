"""The graph of rila.launch.py, on a simulated railway."""

import laspy
import numpy as np
import pytest
from ros_rig import Rig  # isort: split

from scipy.spatial import cKDTree
from sensor_msgs.msg import PointCloud2

from msnav.errors import InputError
from msnav.formats.messages.clouds import CloudFields
from msnav.nodes import graph, rila
from msnav.nodes.replay.playback import open_playback
from msnav.simulation.drive import Simulation
from msnav.simulation.scenario import load_scenario


def test_profiles_are_shown_where_they_truly_are(tmp_path):
    simulation = Simulation(load_scenario("railway", duration_s=1.5, odometer=None), 1)
    simulation.write(tmp_path)
    members = rila.for_profiler(graph.replay(open_playback(tmp_path / "bag"), tmp_path / "bag", None, 0))
    assert {member.name for member in members} == {"bag_player", "fusion_node", "ins_node", rila.NODE}
    with Rig() as rig:
        clouds = rig.record("survey/points", PointCloud2)
        rig.start(*members[1:])
        rig.until(lambda: rila.NODE in rig.status)
        rig.start(members[0])
        rig.until(lambda: sum(cloud.width for cloud in clouds) > 80_000)
    assert {cloud.header.frame_id for cloud in clouds} == {"map"}
    shown = np.concatenate([CloudFields(cloud, "").points() for cloud in clouds])
    truth = simulation.lidar.true_points(next(simulation.lidar.scans(sweeps=375)).scan, simulation.frame)
    assert np.percentile(cKDTree(truth, balanced_tree=False).query(shown[::20])[0], 95) < 0.03


def test_out_keeps_a_smoothed_trajectory_and_every_point(tmp_path, msnav):
    simulation, bag = Simulation(load_scenario("railway", duration_s=0.6), 1), tmp_path / "bag"
    simulation.write(tmp_path)
    once, looped = (
        rila.for_profiler(graph.replay(open_playback(bag), bag, None, 0, loop)) for loop in (False, True)
    )
    for command in rila.survey_commands(once, tmp_path / "out"):
        msnav(*command)
    scanned = sum(len(scan.points) for scan in simulation.lidar.measurements())
    assert laspy.read(tmp_path / "out/cloud.laz").header.point_count > 0.8 * scanned
    assert (tmp_path / "out/smoothed.sbet").exists()
    for members, name, said in ((once, "out", "in use"), (looped, "new", "loop")):
        with pytest.raises(InputError, match=said):
            rila.survey_commands(members, tmp_path / name)

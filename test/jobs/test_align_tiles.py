"""The same result on a cluster, with a worker killed, and after a stop."""

import os
import signal

import laspy
import numpy as np
import pytest
from made_cluster import loopback_cluster
from made_railway import drift, strew, write_pass

from msnav.jobs.align.job import Job, run_job
from msnav.survey.align import matching


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    folder = tmp_path_factory.mktemp("local")
    source, reference = (
        write_pass(folder / "s", strew(70, 1, 60), drift),
        write_pass(folder / "r", strew(70, 2, 60)),
    )
    job = Job([source.cloud], [source.trajectory], reference.cloud)
    run_job(job, folder / "out")
    return job, folder / "out"


def assert_same(one, other):
    assert (one / "trajectory.tum").read_bytes() == (other / "trajectory.tum").read_bytes()
    assert np.array_equal(*(laspy.read(out / "cloud.laz").points.array for out in (one, other)))


def test_two_workers_give_the_local_result_though_one_is_killed(local, tmp_path):
    with loopback_cluster(tmp_path, n_workers=2) as cluster:
        doomed = [cluster.workers[0].pid]

        def kill_part_way(share):
            if share > 0.33 and doomed:
                os.kill(doomed.pop(), signal.SIGKILL)

        run_job(local[0], tmp_path / "out", cluster.scheduler_address, progress=kill_part_way)
    assert not doomed
    assert_same(local[1], tmp_path / "out")


def test_a_stopped_job_goes_on_where_it_was(local, tmp_path, monkeypatch):
    levels, match_tile = [], matching.match_tile

    def stop_at_the_finest_level(task):
        if task.levels[0] == 0:
            raise KeyboardInterrupt
        return match_tile(task)

    monkeypatch.setattr(matching, "match_tile", stop_at_the_finest_level)
    with pytest.raises(KeyboardInterrupt):
        run_job(local[0], tmp_path / "out")
    assert not list((tmp_path / "out").glob("[!.]*"))
    monkeypatch.setattr(
        matching, "match_tile", lambda task: levels.append(task.levels[0]) or match_tile(task)
    )
    run_job(local[0], tmp_path / "out")
    assert set(levels) == {0}
    assert_same(local[1], tmp_path / "out")
    assert [path.name for path in tmp_path.rglob(".*")] == [".msnav-result.json"]

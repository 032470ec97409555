"""The faults of a cluster come back as messages."""

import time

import pytest
from made_cluster import loopback_cluster

from msnav.errors import InputError
from msnav.survey.cluster import open_pool, require_shared


def test_a_file_that_a_worker_lacks_and_a_lost_scheduler_are_named(tmp_path):
    with (
        loopback_cluster(tmp_path, processes=False) as cluster,
        open_pool(cluster.scheduler_address) as pool,
    ):
        with pytest.raises(InputError, match=r"cannot read .*elsewhere"):
            pool.map(require_shared, [tmp_path, tmp_path / "elsewhere"])
        with pytest.raises(ValueError, match="invalid literal"):  # a task's own bug is not disguised
            pool.map(int, ["one"])
        with pytest.raises(InputError, match="scheduler was lost"):
            pool.map(time.sleep, [0.2] * 4, lambda share: cluster.close())

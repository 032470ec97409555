"""A Dask cluster that listens on this machine alone."""

from distributed import LocalCluster


def loopback_cluster(folder, n_workers=1, processes=True):
    """Tasks go over TCP also to workers in this process, so they are packed as for another machine."""
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
    )

"""An end-of-day run on Slurm: python deploy/slurm.py INPUT DATE OUT --interface ib0

Needs dask-jobqueue, and riskcube and OUT on a file system that the compute nodes share.
"""

import argparse
import tempfile
from pathlib import Path

from dask.distributed import Client
from dask_jobqueue import SLURMCluster

import tasks


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input")
    parser.add_argument("date")
    parser.add_argument("out", type=Path)
    parser.add_argument("--interface", required=True, help="the network that the nodes share")
    parser.add_argument("--queue")
    parser.add_argument("--jobs", type=int, default=4)
    parser.add_argument("--cores", type=int, default=8, help="for each job")
    parser.add_argument(
        "--wait", type=float, default=1800, help="seconds for the first job to start"
    )
    arguments = parser.parse_args()

    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=arguments.out.resolve().parent) as keys,
        SLURMCluster(
            queue=arguments.queue,
            cores=arguments.cores,
            processes=arguments.cores,  # one thread each
            memory=f"{2 * arguments.cores}GB",
            walltime="00:30:00",
            interface=arguments.interface,
            security=True,  # mutual TLS, with a key made for this run
            shared_temp_directory=keys,
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--preload", "tasks.preload", "--dashboard-address", "127.0.0.1:0"],
        ) as cluster,
        Client(cluster) as client,
    ):
        cluster.scale(jobs=arguments.jobs)
        client.wait_for_workers(1, timeout=arguments.wait)
        output = tasks.run(arguments.input, date=arguments.date, out=arguments.out, client=client)
    print(f"Written to {output.location}")


if __name__ == "__main__":
    main()

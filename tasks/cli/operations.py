"""The commands that keep a cluster and its files in order."""

import logging
import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import tasks
from riskcube.store.folder import Folder
from tasks.cli import watchdog
from tasks.cli.app import Job, Stall, Tls, Wait, command
from tasks.cli.screen import adopt_dask_logs, say

Insecure = Annotated[bool, Option("--insecure", help="Listen beyond loopback without TLS.")]


@command()
def verify(job: Job, location: Annotated[str, Argument(metavar="RUN_OR_STORE")]) -> None:
    """Check every file of an output or a store against its checksum."""
    say(f"All {tasks.verify(location):,} files are sound")


@command(serves=True)
def scheduler(
    job: Job,
    host: Annotated[str, Option(metavar="ADDRESS", help="Where to listen.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, metavar="N")] = 8786,
    dashboard_port: Annotated[
        int, Option(min=0, max=65535, metavar="N", help="Always on loopback.")
    ] = 8787,
    health_port: Annotated[
        int | None, Option(min=0, max=65535, metavar="N", help="Answer /health here, on --host.")
    ] = None,
    worker_timeout: Annotated[
        float, Option(min=5, metavar="SECONDS", help="Give a silent worker's tasks to others.")
    ] = 60,
    tls: Tls = None,
    insecure: Insecure = False,
) -> None:
    """Start a Dask scheduler."""
    from cluster.serving import serve_scheduler

    adopt_dask_logs(logging.INFO)
    serve_scheduler(
        host=host,
        port=port,
        dashboard_port=dashboard_port,
        tls=tls,
        insecure=insecure,
        worker_timeout=worker_timeout,
        health_port=health_port,
    )


@command(serves=True)
def worker(
    job: Job,
    address: Annotated[
        str, Argument(metavar="SCHEDULER", help="Its HOST:PORT.")
    ] = "127.0.0.1:8786",
    host: Annotated[
        str,
        Option(
            metavar="ADDRESS", help="Where to listen; auto is the address facing the scheduler."
        ),
    ] = "127.0.0.1",
    workers: Annotated[
        int | None, Option(min=1, metavar="N", help="Processes.  [default: one per core]")
    ] = None,
    memory: Annotated[
        str | None, Option(metavar="SIZE", help="For each, such as 2GB.  [default: an equal share]")
    ] = None,
    tls: Tls = None,
    insecure: Insecure = False,
    wait: Wait = 60,
    stall: Stall = 600,
) -> None:
    """Start Dask workers with their kernels compiled."""
    from cluster.serving import serve_workers
    from tasks.workers import warm_kernels

    def prepare() -> None:
        with watchdog.watching(stall):
            warm_kernels()

    adopt_dask_logs(logging.INFO)
    os.environ["DASK_LOGGING__DISTRIBUTED"] = "error"  # until the preload gives a worker our format
    serve_workers(
        address,
        host=host,
        count=workers,
        memory=memory,
        tls=tls,
        insecure=insecure,
        wait=wait,
        stall=stall,
        prepare=prepare,
        preload=["tasks.cli.screen", "tasks.preload"],
    )


@command()
def certs(
    job: Job,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write them.")] = Path("certs"),
    days: Annotated[
        int, Option(min=1, max=3650, metavar="N", help="How long they are valid.")
    ] = 365,
) -> None:
    """Make a certificate authority, and certificates for mutual TLS."""
    from cluster.certificates import make_certificates

    with Folder.at(out).attempt("write in"):
        make_certificates(out, days)
    say(
        f"Written to {out}. Each machine needs ca.pem and its own role's two files; keep ca.key"
        " away from them"
    )

"""A scheduler and workers to leave running. Whoever reaches either can run code on it."""

import asyncio
import ipaddress
import logging
import signal
import ssl
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

import dask.config
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Nanny, Scheduler
from distributed.core import Server
from distributed.system import MEMORY_LIMIT
from tornado.iostream import StreamClosedError

from cluster.certificates import security
from cluster.connection import (
    LOOPBACK,
    WORKER_ENVIRONMENT,
    shielded_children,
    with_configured,
    with_scheme,
)
from cluster.errors import ClusterError, UsageError
from cluster.health import answering
from cluster.waiting import in_background

_CLOSING_SECONDS = 20


def guard(host: str, tls: Path | None, insecure: bool) -> None:
    """Refuse to listen beyond this machine without TLS."""
    if tls or insecure:
        return
    try:
        addresses = [ipaddress.ip_address(host)]
    except ValueError:
        addresses = [ipaddress.ip_address(LOOPBACK)] if host == "localhost" else []
    if not addresses or not all(address.is_loopback for address in addresses):
        raise UsageError(
            f"listening on {host or 'every interface'} lets anyone who reaches it run code here;"
            " pass --tls FOLDER (see `riskcube certs`), or --insecure on a network that you trust"
        )


def _is_no_probe(record: logging.LogRecord) -> bool:
    """A health check connects and hangs up. A peer with a wrong certificate is still logged."""
    if "TLS handshake failed" in str(record.msg) and isinstance(record.args, tuple):
        hung_up = (ssl.SSLEOFError, ConnectionResetError, StreamClosedError)
        return not isinstance(record.args[-1], hung_up)
    return "closed before handshake completed" not in str(record.msg)


def serve_scheduler(
    *,
    host: str,
    port: int,
    dashboard_port: int,
    tls: Path | None,
    insecure: bool,
    worker_timeout: float,
    health_port: int | None = None,
) -> None:
    """Run until interrupted. The dashboard has no authentication, so it stays on loopback."""
    guard(host, tls, insecure)
    settings = security(tls, "scheduler")
    logging.getLogger("distributed.comm.tcp").addFilter(_is_no_probe)

    def start() -> list[Server]:
        scheduler = Scheduler(
            host=host,
            port=port,
            protocol="tls" if tls else "tcp",
            security=settings,
            dashboard_address=f"{LOOPBACK}:{dashboard_port}",
            worker_ttl=worker_timeout,
            allowed_failures=10,
        )
        return [scheduler]

    asyncio.run(_serve(start, None if health_port is None else answering(host, health_port)))


def serve_workers(
    address: str,
    *,
    host: str,
    count: int | None,
    memory: str | None,
    tls: Path | None,
    insecure: bool,
    wait: float,
    prepare: Callable[[], None],
    preload: Sequence[str],
) -> None:
    """Run single-threaded workers, each restarted if it dies, until interrupted.

    `prepare` runs once before any starts, and each imports the `preload` modules.
    """
    guard(host, tls, insecure)
    try:
        parse_bytes(memory or 0)
    except ValueError:
        raise UsageError(f"--memory takes a size such as 2GB, not {memory!r}") from None
    address, settings, count = (
        with_scheme(address, tls),
        security(tls, "worker"),
        count or CPU_COUNT,
    )

    def start() -> list[Server]:
        return [
            Nanny(
                address,
                host=None if host == "auto" else host,
                protocol="tls" if tls else "tcp",
                security=settings,
                nthreads=1,
                memory_limit=memory or MEMORY_LIMIT // count,
                death_timeout=wait,
                preload=with_configured(preload),
                dashboard=False,
                dashboard_address=f"{LOOPBACK}:0",
            )
            for _ in range(count)
        ]

    prepare()
    in_background(threading.Event().wait)  # a thread that still receives Ctrl-C for us
    with dask.config.set(WORKER_ENVIRONMENT), shielded_children():
        asyncio.run(_serve(start))


async def _serve(
    make: Callable[[], list[Server]], beside: AbstractContextManager[None] | None = None
) -> None:
    """Start the servers, and close them on a signal or once all have stopped."""

    async def run(server: Server) -> None:
        await server
        await server.finished()

    servers = make()
    running = asyncio.gather(*map(run, servers))
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, running.cancel)
    try:
        with beside or nullcontext():
            await running
    except asyncio.CancelledError:
        pass
    except (OSError, RuntimeError, TimeoutError) as error:
        raise ClusterError(
            f"could not start ({error.__cause__ or error}); check the addresses, that the scheduler"
            " runs, and that both ends have certificates of one authority"
        ) from error
    finally:
        running.cancel()
        closing = [asyncio.ensure_future(server.close()) for server in servers]
        await asyncio.wait(closing, timeout=_CLOSING_SECONDS)

"""A scheduler and workers to leave running. Whoever reaches either can run code on it."""

import asyncio
import ipaddress
import logging
import signal
import ssl
import threading
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import TypeVar

import dask.config
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Scheduler
from distributed.comm import connect
from distributed.core import Server
from distributed.system import MEMORY_LIMIT
from tornado.iostream import StreamClosedError

from cluster.certificates import security
from cluster.connection import (
    LOOPBACK,
    WORKER_ENVIRONMENT,
    refusal,
    shielded_children,
    with_configured,
    with_scheme,
)
from cluster.errors import ClusterError, UsageError
from cluster.expiry import own_lapses
from cluster.health import answering
from cluster.nannies import Keeper, stuck_starting
from cluster.waiting import DEFAULT_STALL, Countdown, in_background
from cluster.watching import LEAST_SILENCE, LOST

S = TypeVar("S", bound=Server)

_LAST_LOOK_SECONDS = 3.0
_CLOSING_SECONDS = 20


def guard(host: str, tls: Path | None, insecure: bool) -> None:
    """Refuse to listen beyond this machine without TLS."""
    if tls or insecure:
        return
    try:
        is_loopback = ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_loopback = host == "localhost"
    if not is_loopback:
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
    if lapses := own_lapses(settings, "scheduler"):
        logging.getLogger("riskcube").warning("nobody can join this scheduler: %s", lapses)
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

    health = None if health_port is None else answering(host, health_port)
    asyncio.run(_serve(start, _run, health))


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
    stall: float = DEFAULT_STALL,
) -> None:
    """Run single-threaded workers, each restarted if it dies, until interrupted or dismissed.

    `prepare` runs once before any starts, and each imports the `preload` modules. The scheduler
    has `wait` seconds to answer, and a worker `stall` seconds to start.
    """
    guard(host, tls, insecure)
    try:
        parse_bytes(memory or 0)
    except ValueError:
        raise UsageError(f"--memory takes a size such as 2GB, not {memory!r}") from None
    address = with_scheme(address, tls)
    settings = security(tls, "worker")
    count = count or CPU_COUNT

    def start() -> list[Keeper]:
        return [
            Keeper(
                address,
                host=None if host == "auto" else host,
                protocol="tls" if tls else "tcp",
                security=settings,
                nthreads=1,
                memory_limit=memory or MEMORY_LIMIT // count,
                preload=with_configured(preload),
                dashboard=False,
                dashboard_address=f"{LOOPBACK}:0",
            )
            for _ in range(count)
        ]

    prepare()
    in_background(threading.Event().wait)  # a thread that still receives Ctrl-C for us
    with dask.config.set(WORKER_ENVIRONMENT), shielded_children():
        ended = asyncio.run(_serve(start, partial(_keep, wait=wait, stall=stall)))
    if not all(keeper.was_dismissed for keeper in ended):
        raise ClusterError(f"{LOST}; start this worker again once {address} answers")


async def _run(server: Server) -> None:
    await server
    await server.finished()


async def _keep(keeper: Keeper, wait: float, stall: float) -> None:
    """As `_run`, within limits. A worker that is starting would not notice its scheduler go."""
    if not await _is_answered(keeper, wait):
        why = partial(refusal, keeper.scheduler_addr, keeper.security, "worker", wait)
        raise await asyncio.to_thread(why)
    life, stalled = asyncio.ensure_future(_run(keeper)), Countdown(stall)
    while not (await asyncio.wait([life], timeout=0.5))[0]:
        if not keeper.is_starting:
            stalled.restart()
        elif not await _is_answered(keeper, max(wait, LEAST_SILENCE)):
            await keeper.close(reason="no-answer")
        elif stalled.is_over():
            raise ClusterError(stuck_starting(stall))
    # A start also fails if the scheduler goes meanwhile, which is no fault of this machine.
    if keeper.failure and await _is_answered(keeper, min(wait, _LAST_LOOK_SECONDS)):
        raise ClusterError(keeper.failure)


async def _is_answered(keeper: Keeper, seconds: float) -> bool:
    try:
        async with asyncio.timeout(seconds):
            comm = await connect(keeper.scheduler_addr, seconds, **keeper.connection_args)
    except OSError:
        return False
    await comm.close()
    return True


async def _serve(
    make: Callable[[], list[S]],
    run: Callable[[S], Awaitable[None]],
    beside: AbstractContextManager[None] | None = None,
) -> list[S]:
    """Run the servers, and close them on a signal. Those that stopped unbidden are returned."""
    servers = make()
    running = asyncio.gather(*map(run, servers))
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, running.cancel)
    try:
        with beside or nullcontext():
            await running
        return servers
    except asyncio.CancelledError:
        return []
    except (OSError, RuntimeError, TimeoutError) as error:
        raise ClusterError(
            f"could not start ({error.__cause__ or error}); check the addresses"
        ) from error
    finally:
        running.cancel()
        closing = [asyncio.ensure_future(server.close()) for server in servers]
        await asyncio.wait(closing, timeout=_CLOSING_SECONDS)

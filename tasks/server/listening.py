"""Where the simulator listens, and with what protection."""

import logging
import socket
import ssl
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Self

import uvicorn
from starlette.types import ASGIApp

from cluster.expiry import lapse
from riskcube.findings import InputError
from riskcube.store.folder import Location
from tasks.server.guard import is_loopback

# Python's own 5 ms is what a small request would wait, over and over, behind a large one.
_SWITCH_SECONDS = 0.0002


class Listener:
    """The port is taken at once, so that a mistake shows before the run is opened."""

    def __init__(
        self,
        host: str,
        port: int,
        certificate: Location | None,
        key: Location | None,
        *,
        insecure: bool,
        has_tokens: bool,
    ) -> None:
        if (certificate is None) != (key is None):
            raise InputError("give both --tls-cert and --tls-key, or neither")
        if not is_loopback(host):
            where = f"listening on {host or 'every interface'}"
            if not has_tokens:
                raise InputError(f"{where} would show anyone every account; pass --tokens FILE")
            if certificate is None and not insecure:
                raise InputError(
                    f"{where} would send tokens and positions in clear; pass --tls-cert and"
                    " --tls-key, or --insecure behind a proxy that does TLS"
                )
        if certificate and key:
            _check_certificate(certificate, key)
        self._certificate, self._key = certificate, key
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        # asyncio turns Nagle's 40 ms delay off only for a socket that names its protocol.
        self._socket = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            self._socket.bind((host, port))
        except OSError as error:
            self._socket.close()
            raise InputError(
                f"cannot listen on {host} port {port}: {error.strerror}; change --host or --port"
            ) from None
        scheme, name = "https" if key else "http", f"[{host}]" if ":" in host else host
        self.address = f"{scheme}://{name}:{self._socket.getsockname()[1]}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    def serve(self, app: ASGIApp, ready: Callable[[str], None]) -> None:
        """Until Ctrl-C or SIGTERM, after which the requests under way are answered."""
        logger = logging.getLogger("uvicorn")
        logger.handlers, logger.propagate = logging.getLogger("riskcube").handlers, False
        config = uvicorn.Config(
            app,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="warning",
            access_log=False,  # it would hold any token that a member put in a URL
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=75,  # longer than a proxy keeps its own
            timeout_graceful_shutdown=20,
            ssl_certfile=self._certificate,
            ssl_keyfile=self._key,
            ssl_ciphers="ECDHE+AESGCM:ECDHE+CHACHA20",
        )
        sys.setswitchinterval(_SWITCH_SECONDS)
        self._socket.listen(config.backlog)
        ready(self.address)
        with suppress(KeyboardInterrupt):  # uvicorn raises the signal again once it has stopped
            uvicorn.Server(config).run([self._socket])


def _check_certificate(certificate: Location, key: Location) -> None:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"cannot use {certificate} with {key} ({error.strerror}); give a certificate and its"
            " key, in PEM and without a password"
        ) from None
    if lapsed := lapse(certificate):
        logging.getLogger("riskcube").warning(
            "%s, so members' browsers will refuse it; check this machine's clock, or renew it and"
            " restart",
            lapsed,
        )

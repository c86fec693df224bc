"""What every request passes before a route sees it, and what every answer carries."""

import ipaddress
import json
import logging
import time
from contextlib import ExitStack
from typing import Any
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from riskcube.findings import InputError
from riskcube.store.folder import DamageError, StorageError
from tasks.server import limits
from tasks.server.limits import Allowances, Member, RefusalError
from tasks.server.simulator import refusal
from tasks.server.tokens import Tokens

API = "/api/"
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
log = logging.getLogger("riskcube")


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def encoded(answer: Any) -> bytes:
    return json.dumps(answer, allow_nan=False, separators=(",", ":")).encode()


class Guard:
    """A request is refused before its body is read.

    The log names the route, and never the path, the query or a header: a token may be in any.
    """

    def __init__(self, app: ASGIApp, tokens: Tokens | None, allowances: Allowances) -> None:
        self._app, self._tokens, self._allowances = app, tokens, allowances

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status = time.perf_counter(), 0

        async def answer(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        try:
            with ExitStack() as admitted:
                self._admit(scope, admitted)
                await self._app(scope, receive, answer)
        except Exception as error:
            refused = _as_refusal(error)
            response = Response(
                encoded(refused.body), refused.status, refused.headers, "application/json"
            )
            await response(scope, receive, answer)
        if scope["path"].startswith(API):
            route = getattr(scope.get("route"), "path", API)
            taken = 1e3 * (time.perf_counter() - started)
            log.info("%s %s %d %.0f ms", scope.get("member") or "-", route, status, taken)
        return None

    def _admit(self, scope: Scope, admitted: ExitStack) -> None:
        headers = Headers(scope=scope)
        if self._tokens is None and not _names_loopback(headers.get("host", "")):
            # Or a web page could point a name of its own at this machine, and read every account.
            raise RefusalError(400, "without tokens, this server answers only to localhost")
        if scope["path"].startswith(API):
            scope["member"] = self._member(headers.get("authorization", ""))
            admitted.enter_context(self._allowances.admit(scope["member"]))
            limits.check_bytes(int(headers.get("content-length", 0)))

    def _member(self, authorization: str) -> Member:
        if self._tokens is None:
            return None
        scheme, _, token = authorization.partition(" ")
        if scheme.lower() == "bearer" and (member := self._tokens.member(token.strip())):
            return member
        message = "send a valid token in the header Authorization: Bearer TOKEN"
        raise RefusalError(401, message, {"WWW-Authenticate": "Bearer"})


def _names_loopback(header: str) -> bool:
    try:
        return "@" not in header and is_loopback(urlsplit(f"//{header}").hostname or "")
    except ValueError:
        return False


def _as_refusal(error: Exception) -> RefusalError:
    """What went wrong on our side is for the log alone."""
    if isinstance(error, RefusalError):
        return error
    if isinstance(error, (DamageError, StorageError, OSError)):
        log.error("%s", error)
        return RefusalError(503, "the simulator cannot read its data; tell the clearing house")
    if isinstance(error, FloatingPointError):
        error = InputError("the margin is too large to compute; check the quantities and prices")
    if isinstance(error, InputError):
        return refusal(error)
    log.error("a request failed; please report this", exc_info=error)
    return RefusalError(500, "the simulator failed; tell the clearing house")

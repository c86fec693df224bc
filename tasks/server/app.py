"""The routes. Each takes the run that is current as it starts, and keeps it to the end."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import UTC, datetime
from importlib.resources import files
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.security import HTTPBearer
from starlette.requests import ClientDisconnect

import riskcube
from riskcube.findings import InputError, Problem
from riskcube.inputs.reading import ReadOptions
from tasks.server import limits, schemas
from tasks.server.bodies import CSV, JSON
from tasks.server.guard import Guard, encoded
from tasks.server.limits import Allowances, Lanes, RefusalError
from tasks.server.runs import Runs
from tasks.server.schemas import responses
from tasks.server.simulator import Answer, Question, Simulator
from tasks.server.tokens import Tokens

LARGE_BYTES = 2**15  # a longer body is read with the large work
_NO_RUN = "the clearing house has withdrawn its run, and no other is ready; try again later"
_PAGE = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
} | {
    f"/{name}.js": (f"{name}.js", "text/javascript")
    for name in ("page", "common", "ticket", "answer", "chart")
}

Detail = Annotated[bool, Query(description="Add each portfolio's distribution and worst days")]
api = APIRouter(prefix="/api/v1", dependencies=[Depends(HTTPBearer(auto_error=False))])


def create_app(runs: Runs, tokens: Tokens | None, *, rate: float = limits.RATE) -> FastAPI:
    app = FastAPI(
        title="riskcube simulator",
        summary="The margin on your accounts, and on trades that you have not yet made",
        version=riskcube.__version__,
        docs_url=None,  # these two pages load their scripts from elsewhere
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.runs, app.state.lanes, app.state.allowances = runs, Lanes(), Allowances(rate)
    app.add_middleware(Guard, tokens=tokens, allowances=app.state.allowances)
    app.exception_handler(RequestValidationError)(_bad_parameters)
    app.include_router(api)
    app.get("/healthz", responses=schemas.HEALTH)(health)
    for path, (name, media_type) in _PAGE.items():
        app.get(path, include_in_schema=False)(_file(name, media_type))
    return app


async def health(request: Request) -> Response:
    """Whether there is a run to serve, and whether it is known to be the newest."""
    runs = request.app.state.runs
    if runs.current is None:
        return Response(encoded({"status": "no_run"}), 503, media_type=JSON)
    behind = runs.newer_refused or runs.unreadable
    return Response(encoded({"status": "behind" if behind else "ok"}), media_type=JSON)


def _file(name: str, media_type: str) -> Callable[[], Awaitable[Response]]:
    content = (files("tasks.server") / "page" / name).read_bytes()

    async def send() -> Response:
        return Response(content, media_type=media_type)

    return send


async def _bad_parameters(request: Request, error: RequestValidationError) -> Response:
    raise InputError([Problem(f"{e['loc'][-1]}: {e['msg']}") for e in error.errors()])


class Caller:
    """One request's member, run and place in the queues."""

    def __init__(self, request: Request) -> None:
        self._request, self._lanes = request, request.app.state.lanes
        if (run := request.app.state.runs.current) is None:
            raise RefusalError(503, _NO_RUN)
        self.simulator = Simulator(run, request.scope["member"])

    async def answer(self, work: Callable[[], Answer], *, large: bool = False) -> Response:
        content = await self._lanes.run(self.simulator.member, lambda: encoded(work()), large=large)
        return Response(content, media_type=JSON)

    async def ask(
        self, read: Callable[[], Question], work: Callable[[Question], Answer], size: int = 0
    ) -> Response:
        """Only once a question is read is it known how much work it is."""
        question = await self._lanes.run(self.simulator.member, read, large=size > LARGE_BYTES)
        return await self.answer(lambda: work(question), large=question.large)

    async def try_trades(
        self, work: Callable[[Question], Answer], options: ReadOptions, **settings: Any
    ) -> Response:
        media_type = self._request.headers.get("content-type", "").partition(";")[0].strip().lower()
        if media_type not in (JSON, CSV):
            raise RefusalError(415, f"send the header Content-Type: {JSON}, or {CSV}")
        if media_type == JSON:
            options = replace(options, decimal=options.decimal or "point")
        content = await self._body()
        return await self.ask(
            lambda: self.simulator.read(content, media_type, options, **settings),
            work,
            len(content),
        )

    async def _body(self) -> bytes:
        content = bytearray()
        try:
            async with asyncio.timeout(limits.UPLOAD_SECONDS):
                async for chunk in self._request.stream():
                    content += chunk
                    limits.check_bytes(len(content))
        except (TimeoutError, ClientDisconnect):
            message = f"the body did not arrive within {limits.UPLOAD_SECONDS} s"
            raise RefusalError(408, message) from None
        return bytes(content)


async def _caller(request: Request) -> Caller:
    return Caller(request)


async def _reading(
    dates: Annotated[Literal["dmy", "mdy", "ymd"] | None, Query(description="If unclear")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, Query(description="If unclear")] = None,
    encoding: Annotated[
        str | None, Query(pattern=r"^(cp\d+|gbk|latin-1)$", description="If not Unicode")
    ] = None,
    stamps: Annotated[
        Literal["same-day", "next-day"] | None, Query(description="If unclear")
    ] = None,
    ticks: Annotated[
        Literal["8", "32", "64", "256", "none"] | None, Query(description="For 110'015")
    ] = None,
) -> ReadOptions:
    return ReadOptions(dates=dates, decimal=decimal, encoding=encoding, stamps=stamps, ticks=ticks)


Asking = Annotated[Caller, Depends(_caller)]
Reading = Annotated[ReadOptions, Depends(_reading)]


@api.get("/run", responses=responses(schemas.Run))
async def run(caller: Asking, request: Request) -> Response:
    """The date and the model, and your limits."""
    allowances = request.app.state.allowances
    stated = {"body_bytes": limits.BODY_BYTES, "rows": limits.ROWS, "at_once": limits.AT_ONCE}
    rates = {"requests_per_second": allowances.rate, "burst": allowances.burst}
    answer = caller.simulator.about() | {"limits": stated | rates}
    return Response(encoded(answer), media_type=JSON)


@api.get("/status", responses=responses(schemas.Status))
async def status(caller: Asking, request: Request) -> Response:
    """Which run is served, how old it is, and whether there may be a newer one."""
    runs, manifest = request.app.state.runs, caller.simulator.run.manifest
    age = datetime.now(UTC) - datetime.fromisoformat(manifest["created"])
    answer = {
        "date": manifest["date"],
        "created": manifest["created"],
        "age_seconds": int(age.total_seconds()),
        "newer_refused": runs.newer_refused,
        "unreadable": runs.unreadable,
    }
    return Response(encoded(answer), media_type=JSON)


@api.get("/instruments", responses=responses(schemas.Instruments, 422))
async def instruments(
    caller: Asking,
    q: Annotated[str, Query(max_length=100, description="Words that must all match")] = "",
    offset: Annotated[int, Query(ge=0)] = 0,
    limit: Annotated[int, Query(ge=1, le=limits.PAGE_ROWS)] = 50,
) -> Response:
    """Listed instruments and bonds, by id, underlying, expiry, strike, kind or right."""
    return await caller.answer(lambda: caller.simulator.instruments(q, offset, limit))


@api.get("/accounts", responses=responses(schemas.Accounts))
async def accounts(caller: Asking) -> Response:
    """Your accounts, and their margins."""
    return await caller.answer(caller.simulator.accounts)


@api.get("/accounts/{account:path}/explain", responses=responses(schemas.Explanation, 404, 422))
async def explain(caller: Asking, account: str) -> Response:
    """Why an account pays what it pays: the tables of `riskcube explain`."""
    return await caller.ask(
        lambda: caller.simulator.as_it_stands(account), caller.simulator.explain
    )


@api.get("/accounts/{account:path}/scenarios", responses=responses(schemas.WhatIf, 404, 422))
async def scenarios(caller: Asking, account: str) -> Response:
    """An account as it stands, in the form of a detailed what-if."""
    return await caller.ask(lambda: caller.simulator.as_it_stands(account), caller.simulator.whatif)


@api.post(
    "/whatif", responses=responses(schemas.WhatIf, 404, 413, 415, 422), openapi_extra=schemas.TRADES
)
async def whatif(
    caller: Asking,
    options: Reading,
    account: Annotated[str | None, Query(description="For rows that name none")] = None,
    detail: Detail = False,
) -> Response:
    """The margins of your accounts with some trades added, and without."""
    return await caller.try_trades(caller.simulator.whatif, options, account=account, detail=detail)


@api.post(
    "/estimate", responses=responses(schemas.WhatIf, 413, 415, 422), openapi_extra=schemas.TRADES
)
async def estimate(
    caller: Asking,
    options: Reading,
    currency: Annotated[str | None, Query(description="By default the model's")] = None,
    separate: Annotated[bool, Query(description="Keep cash and derivatives apart")] = False,
    detail: Detail = False,
) -> Response:
    """The margins of a portfolio on its own. Any `account` column is ignored."""
    blank = (currency, separate)
    return await caller.try_trades(caller.simulator.estimate, options, blank=blank, detail=detail)

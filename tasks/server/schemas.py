"""What the routes take and give, for OpenAPI. Trades are described from the input tables."""

from typing import Any, Literal

from pydantic import BaseModel, Field

from riskcube.inputs.schema import Table
from riskcube.inputs.tables import POSITIONS
from tasks.jobs.whatif import TRIED_BOND_TRADES
from tasks.server.bodies import CSV, JSON

Row = dict[str, str | float | None]


class Dated(BaseModel):
    date: str = Field(description="The margin date of the run that answered")


class Limits(BaseModel):
    body_bytes: int
    rows: int
    requests_per_second: float
    burst: float
    at_once: int


class Run(Dated):
    model: dict[str, Any] = Field(description="As in model.toml")
    parts: dict[str, str] = Field(description="The columns that sum to Initial Margin, with titles")
    sections: list[str] = Field(description="Those that have Initial Margin")
    currencies: list[str] = Field(description="In which an estimate can be asked for")
    member: str | None
    limits: Limits


class Status(Dated):
    created: str = Field(description="When the run was made, in UTC")
    age_seconds: int = Field(description="Since it was made")
    newer_refused: bool = Field(description="A newer run is there, and cannot be served")
    unreadable: bool = Field(description="Some storage cannot be read, and may hold a newer run")


class Health(BaseModel):
    status: Literal["ok", "behind", "no_run"]


class Instrument(BaseModel):
    instrument: str
    kind: str
    section: str = Field(description="Those of fixed_income go in bond_trades")
    currency: str
    underlying: str | None
    right: str | None
    expiry: str | None
    strike: float | None
    multiplier: float
    close: float | None


class Instruments(Dated):
    instruments: list[Instrument]
    total: int
    offset: int
    limit: int


class Margin(BaseModel):
    """Debts are positive, and amounts unrounded. A figure that does not apply is null, never 0."""

    member: str | None
    account: str | None
    section: Literal["equity", "commodity", "fixed_income"]
    currency: str
    variation_margin: float | None
    mtm_margin: float | None
    initial_margin: float | None
    fail_margin: float | None
    total_margin: float | None


class Account(BaseModel):
    account: str
    member: str | None
    currency: str
    margined: bool = Field(description="False if a partial run left it out")


class Accounts(Dated):
    margins: list[Margin]
    accounts: list[Account] = Field(description="With those that hold nothing")


class Check(BaseModel):
    """`accounts` and `initial_margin` count only the accounts of this answer."""

    check: str
    severity: Literal["note", "warning"] = Field(
        description="With a warning, a figure may be wrong"
    )
    subject: str
    date: str | None
    detail: str
    accounts: int
    initial_margin: float | None
    currency: str


class Position(BaseModel):
    instrument: str
    group: str
    net: float = Field(description="Short less long")
    loss: float
    traded: bool


class Scenario(BaseModel):
    date: str
    loss_before: float
    loss: float
    weight: float = Field(description="In the measure")
    drivers: list[Position]


class Distribution(BaseModel):
    edges: list[float] = Field(description="Of the bins, as profits")
    before: list[int]
    after: list[int]


class Outcomes(BaseModel):
    scenarios: int
    distribution: Distribution
    worst: list[Scenario]
    contributions: list[Position] = Field(description="The largest shares of the measure")


class Portfolio(BaseModel):
    account: str | None
    section: str
    book: str
    portfolio: str
    currency: str
    before: Row | None = Field(description="Its figures, as in portfolios.csv")
    after: Row
    ordinary: Outcomes
    stressed: Outcomes


class WhatIf(Dated):
    margins: list[Margin] = Field(description="With the trades")
    before: list[Margin]
    checks: list[Check]
    portfolios: list[Portfolio] | None = Field(None, description="If detail was asked for")


class Explanation(Dated):
    margins: list[Margin]
    portfolios: list[Row]
    tail: list[Row]
    groups: list[Row]
    contributions: list[Row]
    roll_off: list[Row]
    substitutions: list[Row]
    checks: list[Check]


class Problem(BaseModel):
    message: str
    file: str | None = Field(description="trades or bond_trades")
    row: int | None = Field(description="From 1; in a CSV file, the header is row 1")
    column: str | None


class Refusal(BaseModel):
    detail: str
    problems: list[Problem] = Field([], description="The first 50")
    count: int | None = None


_REFUSALS = {
    401: "No token, or a wrong one",
    404: "You have no such account",
    413: "Past the limit of size",
    415: "Neither JSON nor CSV",
    422: "Bad trades or parameters",
    429: "Past the limit of rate; see Retry-After",
    503: "There is no run to serve, or it cannot be read",
}
HEALTH: dict[int | str, dict[str, Any]] = {
    200: {"model": Health, "description": "A run is served; if behind, perhaps not the newest"},
    503: {"model": Health, "description": "There is no run to serve"},
}


def responses(model: type[BaseModel], *statuses: int) -> dict[int | str, dict[str, Any]]:
    refusals = {
        status: {"model": Refusal, "description": _REFUSALS[status]}
        for status in (401, 429, 503, *statuses)
    }
    return {200: {"model": model}, **dict(sorted(refusals.items()))}


def _rows(table: Table) -> dict[str, Any]:
    kinds = {
        "number": {"type": "number"},
        "flag": {"type": "boolean"},
        "date": {"type": "string", "format": "date"},
    }
    properties = {
        c.name: kinds.get(c.type, {"type": "string"}) | ({"enum": c.choices} if c.choices else {})
        for c in table.columns
    }
    required = [c.name for c in table.columns if c.required and c.name != "account"]
    row = {"type": "object", "properties": properties, "required": required}
    return {"type": "array", "items": row}


_TRADES = {
    "type": "object",
    "properties": {"trades": _rows(POSITIONS), "bond_trades": _rows(TRIED_BOND_TRADES)},
    "additionalProperties": False,
}
_FILE = {"type": "string", "description": "Trades or bond trades, with the same columns"}
TRADES = {
    "requestBody": {
        "required": True,
        "content": {JSON: {"schema": _TRADES}, CSV: {"schema": _FILE}},
    }
}

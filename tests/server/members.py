"""The simulator inside this process, and a small clearing house with two members."""

import asyncio

import httpx
import pandas as pd

import tasks
from riskcube.margin.totals import AMOUNTS
from tasks.server.app import create_app
from tasks.server.runs import Runs
from tasks.server.tokens import Tokens
from tests.markets import CLOSES, DAYS, TODAY, YESTERDAY

KEYS = ["account", "section"]


class Site:
    def __init__(self, run, tokens=None, members=("M", "RIVAL"), rate=1e6):
        self.file, self.runs = tokens, run if isinstance(run, Runs) else Runs(run)
        self.tokens = {m: tasks.token(member=m, tokens=tokens) for m in members if tokens}
        self.app = create_app(self.runs, tokens and Tokens(tokens), rate=rate)

    async def send(self, member, route, headers=(), **options):
        """A member that has no token is sent as the token itself."""
        token = {"Authorization": f"Bearer {self.tokens.get(member, member)}"} if member else {}
        method = "POST" if options.keys() & {"json", "content"} else "GET"
        path = route if route.startswith("/") else f"/api/v1/{route}"
        transport = httpx.ASGITransport(self.app)
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            return await client.request(method, path, headers=token | dict(headers), **options)

    def ask(self, member, route, **options):
        return asyncio.run(self.send(member, route, **options))

    def answer(self, member, route, **options):
        response = self.ask(member, route, **options)
        assert response.status_code == 200, response.text
        return response.json()


def csv(content):
    content = content if isinstance(content, (str, bytes)) else content.to_csv(index=False)
    return {"content": content, "headers": {"Content-Type": "text/csv"}}


def trade(instrument="S", long=10, **cells):
    return {"account": "A", "instrument": instrument, "long": long, "short": 0} | {
        "trade_price": 100,
        **cells,
    }


def bond_trade(instrument="BOND", **cells):
    terms = {"side": "long", "nominal": 1e6, "settlement_date": "2024-06-25", "price": 99}
    return {"account": "A", "instrument": instrument} | terms | cells


def assert_margins(rows, expected):
    """To far better than the cent."""
    found, expected = (
        pd.DataFrame(own).set_index(KEYS).sort_index()[list(AMOUNTS)].astype(float)
        for own in (rows, expected)
    )
    pd.testing.assert_frame_equal(found, expected, rtol=1e-11, atol=1e-5, check_index_type=False)


def untidy_house(tiny):
    """A of member M holds S and a bond; B of RIVAL, as yet, only S. Much of the rest is odd."""
    tiny.model += "[fixed_income]\ninitial_margin = true\n"
    tiny.add("accounts", account="A", member="M")
    tiny.add("accounts", account="EMPTY", member="M")
    tiny.add("accounts", account="B", member="RIVAL")
    tiny.stock("FLAT", [100.0] * 16)
    tiny.stock("YOUNG", CLOSES[-6:], benchmark="S")
    tiny.stock("STALE", [*CLOSES[:-1], None])
    tiny.stock("BARE", [100])
    tiny.instrument("UNQUOTED", "stock")
    tiny.stock("DOLLAR", CLOSES, currency="USD")
    tiny.series("fx", "rate", [1.1] * 7 + [None] + [1.2] * 8, base="EUR", quote="USD")
    tiny.stock("CHARGED", [100])
    tiny.add("overrides", instrument="CHARGED", margin_pct=30, reason="RIVAL is cornering it")
    tiny.option("CALL", close=8.0)
    tiny.option("LAPSED", expiry=YESTERDAY, vol=None, strike=90)
    tiny.instrument("F", "future", CLOSES, underlying="S", expiry="2024-09-20", multiplier=10)
    tiny.instrument("NEW", "future", [100], underlying="S", expiry="2024-12-20", multiplier=10)
    tiny.series("prices", "close", [101, 102], instrument="S", market="XMIL")
    terms = {"currency": "EUR", "coupon_pct": 3, "frequency": 1, "issue_date": "2020-07-01"}
    for name, curve in (("BOND", "GOV"), ("OTHER", "GOV"), ("CURVELESS", None)):
        tiny.add("bonds", instrument=name, maturity="2030-07-01", curve=curve, **terms)
        tiny.series("prices", "close", [99.0], instrument=name)
    moving = [3 + 0.01 * (day % 5) for day in range(len(DAYS))]
    tiny.curve("GOV", {365: moving, 3650: moving[::-1]})
    tiny.curve("EUR-OIS", {1: moving[::-1], 365: moving})
    tiny.hold("S", 10)
    tiny.hold("S", -7, account="B")
    tiny.add("bond_trades", **bond_trade(trade="T1", trade_date=TODAY))


def rival_buys_everything(tiny):
    for name in ("FLAT", "YOUNG", "STALE", "DOLLAR", "CHARGED", "CALL", "F"):
        tiny.hold(name, 777, account="B")
    tiny.hold("S", 777, account="B", trade_price=1, market="SECRET")
    tiny.hold("LAPSED", 777, account="B", status="exercised")
    tiny.hold("S", 777, account="B", trade_date="2024-06-24")
    tiny.hold("S", 777, account="UNLISTED")
    tiny.add("accounts", account="B2", member="RIVAL", clearing_currency="USD")
    tiny.hold("S", 777, account="B2")
    for cells in (
        {"trade": "T1", "price": 50},
        {"trade": "SETTLED", "settlement_date": TODAY},
        {"trade": "REPO", "term_date": "2024-07-19", "repo_rate_pct": 3},  # over a coupon
        {"trade": "T2", "instrument": "OTHER"},
    ):
        tiny.add("bond_trades", **bond_trade(account="B", trade_date=YESTERDAY, **cells))

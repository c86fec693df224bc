"""The tables of an input folder."""

from dataclasses import replace

from riskcube.inputs.schema import Table, choice, date, flag, month, number, quantity, text

CASH_KINDS = (
    "stock",
    "index",
    "etp",
    "fund",
    "bond",
    "convertible",
    "warrant",
    "certificate",
    "right",
)
FUTURE_KINDS = ("future", "total_return_future", "dividend_future")
KINDS = (*CASH_KINDS, *FUTURE_KINDS, "option")
SECTIONS = ("equity", "commodity", "fixed_income")

INSTRUMENTS = Table(
    "instruments",
    (
        text("instrument", required=True),
        choice("kind", *KINDS, required=True),
        text("currency", required=True),
        number("multiplier", above=0),
        text("underlying"),
        date("expiry"),
        number("strike"),
        choice("right", "call", "put"),
        choice("style", "european", "american"),
        choice("settlement", "cash", "physical"),
        text("benchmark"),
        number("benchmark_beta"),
        text("market_index"),
        text("group"),
        choice("section", "equity", "commodity", default="equity"),
        text("market"),
        number("delivery_price"),
        number("exchange_ratio", above=0),
        date("period_start"),
        number("dividend_index"),
        number("funding_index"),
        number("spread"),
        text("previous_id"),
    ),
    key=("instrument",),
)
POSITIONS = Table(
    "positions",
    (
        text("account", required=True),
        text("instrument", required=True),
        quantity("long"),
        quantity("short"),
        number("trade_price"),
        date("trade_date"),
        choice("status", "open", "exercised", default="open"),
        flag("fail"),
        text("market"),
    ),
)
DATED_POSITIONS = Table("positions", (date("date", required=True), *POSITIONS.columns))
ACCOUNTS = Table(
    "accounts",
    (
        text("account", required=True),
        text("member"),
        text("parent"),
        text("clearing_currency"),
        flag("separate"),
    ),
    key=("account",),
)
PRICES = Table(
    "prices",
    (
        date("date", required=True),
        text("instrument", required=True),
        number("close", required=True),
        text("market"),
        number("accrued"),
    ),
    key=("date", "instrument", "market"),
)
OPTION_QUOTES = Table(
    "option_quotes",
    (
        date("date", required=True),
        text("option", required=True),
        text("underlying", required=True),
        date("expiry", required=True),
        number("strike", required=True),  # above 0 but for commodities, which the history checks
        number("implied_vol_pct", required=True, gaps=True, placeholders=True, suspect_below=2),
    ),
    key=("date", "option"),
)
RATES = Table(
    "rates",
    (
        date("date", required=True),
        text("curve", required=True),
        number("tenor_days", required=True, minimum=0),
        number("rate_pct", required=True, above=-100, suspect_below=0.1),
    ),
    key=("date", "curve", "tenor_days"),
)
FX = Table(
    "fx",
    (
        date("date", required=True),
        text("base", required=True),
        text("quote", required=True),
        number("rate", required=True, above=0),
    ),
    key=("date", "base", "quote"),
)
DIVIDENDS = Table(
    "dividends",
    (
        text("underlying", required=True),
        date("ex_date", required=True),
        number("amount", required=True, minimum=0),
        date("pay_date"),
    ),
    key=("underlying", "ex_date"),
    remedy="if both are due, give one row with their sum",
)
BORROW = Table(
    "borrow",
    (
        text("underlying", required=True),
        number("tenor_days", required=True, minimum=0),
        number("rate_pct", required=True),
    ),
    key=("underlying", "tenor_days"),
)
SPLITS = Table(
    "splits",
    (
        text("instrument", required=True),
        date("ex_date", required=True),
        number("ratio", required=True, above=0),
        choice("closes", "raw", "adjusted"),
    ),
    key=("instrument", "ex_date"),
)
CORPORATE_ACTIONS = Table(
    "corporate_actions",
    (
        text("instrument", required=True),
        date("ex_date", required=True),
        number("ratio", above=0, default=1.0),
        number("cash", minimum=0, default=0.0),
        number("factor", above=0),
        choice("closes", "raw", "adjusted"),
    ),
    key=("instrument", "ex_date"),
    remedy="give all that happens on one day in one row",
)
HOLIDAYS = Table(
    "holidays",
    (date("date", required=True), choice("section", *SECTIONS)),
    key=("date", "section"),
)
DAY_COUNTS = (
    "ACT/ACT-ICMA",
    "30E/360",
    "ACT/360",
    "ACT/365",
    "30/360",
    "30/360-US",
    "30E/360-ISDA",
    "ACT/ACT-ISDA",
)
BONDS = Table(
    "bonds",
    (
        text("instrument", required=True),
        text("currency", required=True),
        number("coupon_pct", required=True, minimum=0, suspect_below=0.1),
        number("frequency", required=True, minimum=0, whole=True),
        date("issue_date", required=True),
        date("maturity", required=True),
        date("first_coupon"),
        choice("day_count", *DAY_COUNTS, default="ACT/ACT-ICMA"),
        text("curve"),
        text("inflation_index"),
        choice("inflation_base", "issue", "last_coupon", default="issue"),
        number("base_index", above=0),
        number("ex_dividend_days", minimum=0, whole=True),
        date("dated_date"),
        text("issuer"),
        choice("coupon_type", "fixed", "floating", default="fixed"),
        number("pool_factor", above=0, maximum=1, default=1.0),
    ),
    key=("instrument",),
)
BOND_TRADES = Table(
    "bond_trades",
    (
        text("trade", required=True),
        text("account", required=True),
        text("instrument", required=True),
        choice("side", "long", "short", required=True),
        number("nominal", required=True, above=0, quantity=True),
        date("trade_date", required=True),
        date("settlement_date", required=True),
        number("price", above=0),
        number("dirty_price", above=0),
        date("term_date"),
        number("repo_rate_pct"),
        number("term_amount", above=0),
        number("accrued"),
        flag("fail"),
    ),
    key=("trade", "account"),
)
INFLATION = Table(
    "inflation",
    (
        text("index", required=True),
        month("month", required=True),
        number("value", required=True, above=0),
        date("published"),
    ),
    key=("index", "month"),
)

OVERRIDES = Table(
    "overrides",
    (
        text("instrument", required=True),
        number("close"),
        number("implied_vol_pct", minimum=1, maximum=998),
        number("margin_pct", minimum=0, suspect_below=1),
        number("margin_per_unit", minimum=0),
        date("date"),
        text("reason", required=True),
    ),
    key=("instrument", "date"),
)
DECISIONS = ("close", "implied_vol_pct", "margin_pct", "margin_per_unit")  # of an override
CHARGES = DECISIONS[2:]
ACKNOWLEDGED = Table(
    "acknowledged",
    (
        text("check", required=True),
        text("subject", required=True),
        date("date", any_day=True),
        text("reason", required=True),
    ),
)

HISTORY_TABLES = (PRICES, OPTION_QUOTES, RATES, FX)
REFERENCE_TABLES = (
    INSTRUMENTS,
    ACCOUNTS,
    DIVIDENDS,
    BORROW,
    SPLITS,
    HOLIDAYS,
    BONDS,
    INFLATION,
    OVERRIDES,
    CORPORATE_ACTIONS,
    ACKNOWLEDGED,
)


def reference_tables(kinds: tuple[str, ...]) -> tuple[Table, ...]:
    """REFERENCE_TABLES, for instruments that may also be of other products' `kinds`."""
    kind = choice("kind", *dict.fromkeys([*KINDS, *kinds]), required=True)
    columns = tuple(kind if column.name == "kind" else column for column in INSTRUMENTS.columns)
    return (replace(INSTRUMENTS, columns=columns), *REFERENCE_TABLES[1:])
